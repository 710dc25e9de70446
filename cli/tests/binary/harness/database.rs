//! Empty databases of each kind, and their own clients.

use std::ops::Deref;
use std::process::Command;

use super::{Output, Sandbox, is_started, postgres_database};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Sqlite,
    Postgres,
    MySql,
}

/// With a sandbox, in which the scripts are in `db/`.
pub struct Database {
    pub kind: Kind,
    pub url: String,
    sandbox: Sandbox,
}

impl Deref for Database {
    type Target = Sandbox;

    fn deref(&self) -> &Sandbox {
        &self.sandbox
    }
}

impl Database {
    pub fn new(kind: Kind) -> Self {
        let sandbox = Sandbox::new();
        std::fs::create_dir(sandbox.path("db")).unwrap();
        let url = match kind {
            Kind::Sqlite => "sqlite://app.db".into(),
            Kind::Postgres => postgres_database(),
            Kind::MySql => {
                let server = std::env::var("PIPELINE_TEST_MYSQL").expect("scripts/test should have started MariaDB");
                let name = format!("test_{}", fastrand::u64(..));
                let bare = Self { kind, url: format!("{server}/mysql"), sandbox: Sandbox::new() };
                bare.sql(&format!("CREATE DATABASE {name}"));
                format!("{server}/{name}")
            }
        };
        Self { kind, url, sandbox }
    }

    pub fn of_each_kind() -> impl Iterator<Item = Self> {
        let servers = [(Kind::Postgres, "PIPELINE_TEST_POSTGRES"), (Kind::MySql, "PIPELINE_TEST_MYSQL")];
        let started = servers.into_iter().filter(|(_, variable)| is_started(variable)).map(|(kind, _)| kind);
        [Kind::Sqlite].into_iter().chain(started).map(Self::new).inspect(|db| eprintln!("on {:?}", db.kind))
    }

    pub fn scripts(&self, scripts: &[(&str, &str)]) {
        scripts.iter().for_each(|(name, text)| drop(self.write(&format!("db/{name}"), text)));
    }

    pub fn db_command(&self, line: &str) -> Command {
        let mut command = self.pipeline(&["db"]);
        command.args(line.split(' ')).args(["--url", &self.url, "--path", "db"]);
        command
    }

    #[track_caller]
    pub fn db(&self, line: &str) -> Output {
        self.run(&mut self.db_command(line))
    }

    /// `1 applied, 2 pending`
    #[track_caller]
    pub fn states(&self) -> String {
        let schema: pipeline_core::migrations::Schema = serde_json::from_str(&self.db("status --json").stdout).unwrap();
        schema
            .scripts
            .iter()
            .map(|script| format!("{} {}", script.id, script.state.as_str()))
            .collect::<Vec<_>>()
            .join(", ")
    }

    pub fn try_sql(&self, sql: &str) -> Output {
        let (server, name) = self.url.rsplit_once('/').unwrap();
        let (program, arguments) = match self.kind {
            Kind::Sqlite => ("sqlite3", vec!["-bail", "-cmd", ".timeout 60000", name]),
            Kind::Postgres => ("psql", vec!["-qAt", "--set=ON_ERROR_STOP=1", &self.url]),
            Kind::MySql => (
                "mariadb",
                vec![
                    "--no-defaults",
                    "-NBr",
                    "--default-character-set=utf8mb4",
                    "-uroot",
                    "-h127.0.0.1",
                    "-P",
                    server.rsplit(':').next().unwrap(),
                    name,
                ],
            ),
        };
        self.run_with_input(self.command(program).args(arguments), sql)
    }

    /// Through the database's own client. The rows come on one line.
    #[track_caller]
    pub fn sql(&self, sql: &str) -> String {
        self.try_sql(sql).success().lines().collect::<Vec<_>>().join(" ").replace('\t', "|")
    }

    pub fn has_table(&self, name: &str) -> bool {
        self.try_sql(&format!("SELECT count(*) FROM {name}")).stderr.is_empty()
    }
}
