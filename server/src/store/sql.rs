//! Carries our types in and out of the two column types that both databases share: BIGINT and TEXT.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use pipeline_core::ids::{AttemptId, Digest, RunId};
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;
use rusqlite::types::{FromSql, Value};
use serde::Serialize;
use serde::de::DeserializeOwned;
use sqlx::any::AnyRow;
use sqlx::{Any, AnyConnection, Row as _};

use super::{Db, Handle};
use crate::error::{Error, Result};

/// Past this the link to PostgreSQL is taken for dead.
const QUERY_TIMEOUT: Duration = Duration::from_secs(60);

/// Text is always `'static`, so nothing that a user wrote can become SQL.
pub fn sql(text: &'static str) -> Query {
    Query { text: text.into(), values: Vec::new() }
}

pub struct Query {
    text: Cow<'static, str>,
    values: Vec<Bound>,
}

/// PostgreSQL needs the type of a null too.
pub enum Bound {
    Number(Option<i64>),
    Text(Option<String>),
}

fn identifier(name: &str) -> Result<&str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    if is_plain { Ok(name) } else { Err(Error::internal(format!("`{name}` is none of our tables or columns"))) }
}

impl Query {
    /// With the name of a table for each `{}`.
    pub fn about(table: &str, text: &'static str) -> Result<Self> {
        Ok(Self { text: text.replace("{}", identifier(table)?).into(), values: Vec::new() })
    }

    /// For SQLite. `$1` is a JSON list of rows.
    pub fn inserting_json(table: &str, columns: &[String]) -> Result<Self> {
        let values = columns.iter().map(|name| Ok(format!("value ->> '{}'", identifier(name)?)));
        let values = values.collect::<Result<Vec<_>>>()?.join(", ");
        Ok(Self {
            text: format!("INSERT INTO {} SELECT {values} FROM json_each($1)", identifier(table)?).into(),
            values: Vec::new(),
        })
    }

    /// Binds the next of `$1`, `$2`, ….
    pub fn with<T: Param>(self, value: T) -> Self {
        T::bind(Some(value), self)
    }

    fn bound(mut self, value: Bound) -> Self {
        self.values.push(value);
        self
    }

    /// Its rows if they are wanted, and else whether any row was changed.
    async fn send(self, db: &mut Db, wants_rows: bool) -> Result<(Vec<Row>, bool)> {
        let connection: &mut AnyConnection = match &mut db.handle {
            Handle::Plain(connection) => connection,
            Handle::Transaction(transaction) => transaction,
            Handle::Sqlite(lent) => {
                // Nothing else here would ever give the thread up.
                tokio::task::coop::consume_budget().await;
                let answer = lent.query(&self.text, &self.values)?;
                let rows = answer.rows.into_iter().map(|values| Row::Sqlite(answer.names.clone(), values));
                return Ok((rows.collect(), answer.has_changed));
            }
        };
        let query =
            self.values.into_iter().fold(sqlx::query::<Any>(sqlx::AssertSqlSafe(&*self.text)), |query, value| {
                match value {
                    Bound::Number(number) => query.bind(number),
                    Bound::Text(text) => query.bind(text),
                }
            });
        let ask = async {
            Ok(match wants_rows {
                true => (query.fetch_all(connection).await?.into_iter().map(Row::Postgres).collect(), false),
                false => (Vec::new(), query.execute(connection).await?.rows_affected() > 0),
            })
        };
        tokio::time::timeout(QUERY_TIMEOUT, Box::pin(ask)).await.map_err(Error::database)?
    }

    /// Returns whether any row was changed.
    pub async fn run(self, db: &mut Db) -> Result<bool> {
        Ok(self.send(db, false).await?.1)
    }

    pub async fn rows(self, db: &mut Db) -> Result<Vec<Row>> {
        Ok(self.send(db, true).await?.0)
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

pub enum Row {
    Sqlite(Arc<[String]>, Vec<Value>),
    Postgres(AnyRow),
}

impl Row {
    /// Of two columns with one name, the last counts.
    fn cell<T: FromSql + for<'r> sqlx::Decode<'r, Any> + sqlx::Type<Any>>(&self, name: &str) -> Result<Option<T>> {
        match self {
            Self::Postgres(row) => row.try_get(name).map_err(Error::internal),
            Self::Sqlite(names, values) => {
                let at = names
                    .iter()
                    .rposition(|it| it == name)
                    .ok_or_else(|| Error::internal(format!("there is no column `{name}`")))?;
                FromSql::column_result((&values[at]).into()).map_err(Error::internal)
            }
        }
    }

    /// For a row of SQLite.
    pub fn as_json(&self) -> serde_json::Value {
        let Self::Sqlite(names, values) = self else { return serde_json::Value::Null };
        let value = |value: &Value| match value {
            Value::Integer(number) => serde_json::Value::from(*number),
            Value::Text(text) => text.as_str().into(),
            _ => serde_json::Value::Null,
        };
        names.iter().cloned().zip(values.iter().map(value)).collect()
    }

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
        query.bound(Bound::Number(value))
    }
}

impl Param for &str {
    fn bind(value: Option<Self>, query: Query) -> Query {
        // PostgreSQL refuses NUL in text.
        query.bound(Bound::Text(value.map(|text| text.replace('\0', "\u{fffd}"))))
    }
}

impl Param for String {
    fn bind(value: Option<Self>, query: Query) -> Query {
        query.with(value.as_deref())
    }
}

impl Column for i64 {
    fn read(row: &Row, name: &str) -> Result<Option<Self>> {
        row.cell(name)
    }
}

impl Column for String {
    fn read(row: &Row, name: &str) -> Result<Option<Self>> {
        row.cell(name)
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
