//! Carries our types in and out of the two column types that both databases share: BIGINT and TEXT.

use pipeline_core::ids::{AttemptId, Digest, RunId};
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::any::{AnyArguments, AnyRow};
use sqlx::{Any, Row as _};

use super::Db;
use crate::error::{Error, Result};

/// Text is always `'static`, so nothing that a user wrote can become SQL.
pub fn sql(text: &'static str) -> Query {
    Query(sqlx::query(text))
}

pub struct Query(sqlx::query::Query<'static, Any, AnyArguments>);

impl Query {
    /// Binds the next of `$1`, `$2`, ….
    pub fn with<T: Param>(self, value: T) -> Self {
        T::bind(Some(value), self)
    }

    /// Returns whether any row was changed.
    pub async fn run(self, db: &mut Db) -> Result<bool> {
        Ok(self.0.execute(db.connection()).await?.rows_affected() > 0)
    }

    pub async fn rows(self, db: &mut Db) -> Result<Vec<Row>> {
        Ok(self.0.fetch_all(db.connection()).await?.into_iter().map(Row).collect())
    }

    pub async fn all<T>(self, db: &mut Db, read: impl Fn(&Row) -> Result<T>) -> Result<Vec<T>> {
        self.rows(db).await?.iter().map(read).collect()
    }

    pub async fn optional<T>(self, db: &mut Db, read: impl Fn(&Row) -> Result<T>) -> Result<Option<T>> {
        Ok(self.all(db, read).await?.pop())
    }

    pub async fn one<T>(self, db: &mut Db, read: impl Fn(&Row) -> Result<T>) -> Result<T> {
        self.optional(db, read).await?.ok_or_else(|| Error::internal("a row that must exist is missing"))
    }
}

pub struct Row(AnyRow);

impl Row {
    pub fn optional<T: Column>(&self, name: &str) -> Result<Option<T>> {
        T::read(self, name)
    }

    pub fn get<T: Column>(&self, name: &str) -> Result<T> {
        self.optional(name)?.ok_or_else(|| Error::internal(format!("column `{name}` is null")))
    }

    pub fn json<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        let text: Option<String> = self.optional(name)?;
        serde_json::from_str(text.as_deref().unwrap_or("null")).map_err(Error::internal)
    }
}

pub fn json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(Error::internal)
}

pub trait Param: Sized {
    /// PostgreSQL needs the type of a null too.
    fn bind(value: Option<Self>, query: Query) -> Query;
}

pub trait Column: Sized {
    fn read(row: &Row, name: &str) -> Result<Option<Self>>;
}

impl<T: Param> Param for Option<T> {
    fn bind(value: Option<Self>, query: Query) -> Query {
        T::bind(value.flatten(), query)
    }
}

impl Param for i64 {
    fn bind(value: Option<Self>, query: Query) -> Query {
        Query(query.0.bind(value))
    }
}

impl Param for &str {
    fn bind(value: Option<Self>, query: Query) -> Query {
        // PostgreSQL refuses NUL in text.
        Query(query.0.bind(value.map(|text| text.replace('\0', "\u{fffd}"))))
    }
}

impl Param for String {
    fn bind(value: Option<Self>, query: Query) -> Query {
        query.with(value.as_deref())
    }
}

impl Column for i64 {
    fn read(row: &Row, name: &str) -> Result<Option<Self>> {
        row.0.try_get(name).map_err(Error::internal)
    }
}

impl Column for String {
    fn read(row: &Row, name: &str) -> Result<Option<Self>> {
        row.0.try_get(name).map_err(Error::internal)
    }
}

/// Each line: a type, how it is stored, the way there, and the way back.
macro_rules! stored_as {
    ($($type:ty: $raw:ty, $store:expr, $load:expr;)*) => {$(
        impl Param for $type {
            fn bind(value: Option<Self>, query: Query) -> Query {
                query.with::<Option<$raw>>(value.map($store))
            }
        }

        impl Column for $type {
            fn read(row: &Row, name: &str) -> Result<Option<Self>> {
                let damaged = || Error::internal(format!("column `{name}` holds a value that is not valid"));
                row.optional::<$raw>(name)?.map($load).map(|value| value.ok_or_else(damaged)).transpose()
            }
        }
    )*};
}

stored_as! {
    bool: i64, i64::from, |raw| Some(raw != 0);
    i32: i64, i64::from, |raw| raw.try_into().ok();
    u32: i64, i64::from, |raw| raw.try_into().ok();
    u64: i64, |n| n.try_into().unwrap_or(i64::MAX), |raw| raw.try_into().ok();
    usize: i64, |n| n.try_into().unwrap_or(i64::MAX), |raw| raw.try_into().ok();
    RunId: i64, |id| id.0, |raw| Some(RunId(raw));
    AttemptId: i64, |id| id.0, |raw| Some(AttemptId(raw));
    Timestamp: i64, |time| time.0, |raw| Some(Timestamp(raw));
    Digest: String, String::from, |raw| raw.try_into().ok();
    Status: String, |status| status.as_str().into(), |raw| raw.parse().ok();
}
