use pipeline_store::Store;
use sqlx::{AnyConnection, Connection, Executor};

/// A new, empty database.
pub struct Database {
    pub url: String,
    _folder: Option<tempfile::TempDir>,
}

impl Database {
    pub fn sqlite() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { url: format!("sqlite://{}/test.db", folder.path().display()), _folder: Some(folder) }
    }

    pub async fn postgres(test: &str) -> Self {
        let server = std::env::var("PIPELINE_TEST_POSTGRES").expect("scripts/test should have started PostgreSQL");
        let name = format!("store_{}_{}", std::process::id(), pipeline_core::ids::Digest::of(test).short());
        execute(&format!("{server}/postgres"), format!("CREATE DATABASE {name}")).await;
        Self { url: format!("{server}/{name}"), _folder: None }
    }

    /// Each call stands for another server, or the same one after a restart.
    pub async fn open(&self) -> Store {
        Store::open(&self.url).await.unwrap()
    }
}

pub async fn execute(url: &str, statement: String) {
    sqlx::any::install_default_drivers();
    AnyConnection::connect(url).await.unwrap().execute(sqlx::AssertSqlSafe(statement)).await.unwrap();
}

/// Makes two tests of each function that takes a [`Database`].
#[macro_export]
macro_rules! on_both_databases {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[tokio::test(flavor = "multi_thread")]
            async fn sqlite() {
                super::$test(&$crate::harness::Database::sqlite()).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs PostgreSQL; run scripts/test"]
            async fn postgres() {
                super::$test(&$crate::harness::Database::postgres(stringify!($test)).await).await;
            }
        }
    )*};
}
