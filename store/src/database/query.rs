//! Declares queries, and runs them on either database.
//!
//! The text of a query is a constant, so nothing that a user wrote can become SQL. A test prepares every query that
//! `query!` or `statement!` declares on both databases, and compares it with its parameters and its row type. A text
//! that starts with `/* SQLite */` or `/* PostgreSQL */` is prepared on that database only.

use std::borrow::Cow;
use std::marker::PhantomData;
use std::time::Duration;

use sqlx::{PgConnection, Postgres};

use super::row::{FromRow, Row};
use super::value::Value;
use super::{Db, Handle};
use crate::error::{Error, Result};

/// A connection to PostgreSQL that is silent for this long counts as dead.
const QUERY_TIMEOUT: Duration = Duration::from_secs(60);

/// `query!(RowType, "SELECT … WHERE a = $1 AND b = $2", a, b)`
macro_rules! query {
    ($row:ty, $text:expr $(, $parameter:expr)* $(,)?) => {{
        const TEXT: &str = $text;
        #[cfg(test)]
        inventory::submit!($crate::database::Declared {
            place: concat!(file!(), ":", line!()),
            text: TEXT,
            parameters: &[$(stringify!($parameter)),*],
            columns: <$row as $crate::database::FromRow>::columns,
        });
        $crate::database::Query::<$row>::new(TEXT, vec![$($crate::database::ToValue::to_value(&$parameter)),*])
    }};
}

/// A query whose rows, if it has any, are not read.
macro_rules! statement {
    ($text:expr $(, $parameter:expr)* $(,)?) => { query!((), $text $(, $parameter)*) };
}

#[cfg(test)]
pub struct Declared {
    pub place: &'static str,
    pub text: &'static str,
    pub parameters: &'static [&'static str],
    pub columns: fn() -> Vec<super::ExpectedColumn>,
}

#[cfg(test)]
inventory::collect!(Declared);

#[must_use]
pub struct Query<R> {
    request: Request,
    row: PhantomData<fn() -> R>,
}

struct Request {
    text: Cow<'static, str>,
    values: Vec<Value>,
    is_long_running: bool,
}

#[derive(Default)]
pub(super) struct Response {
    pub rows: Vec<Row>,
    pub has_changed_rows: bool,
}

/// Refuses a name that could not be one of our tables or columns.
pub(super) fn identifier(name: &str) -> Result<&str> {
    let is_plain = name.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_');
    if is_plain { Ok(name) } else { Err(Error::internal(format!("`{name}` is none of our tables or columns"))) }
}

impl<R: FromRow> Query<R> {
    /// For `query!`.
    pub fn new(text: &'static str, values: Vec<Value>) -> Self {
        Self::unchecked(text.into(), values)
    }

    /// For copying whole tables, whose names are known only at run time. Each name must have passed [`identifier`].
    pub(super) fn unchecked(text: Cow<'static, str>, values: Vec<Value>) -> Self {
        Self { request: Request { text, values, is_long_running: false }, row: PhantomData }
    }

    /// For a query whose time grows with the history of a pipeline. SQLite then runs it on a blocking thread.
    pub fn long_running(mut self) -> Self {
        self.request.is_long_running = true;
        self
    }

    pub async fn all(self, db: &mut Db) -> Result<Vec<R>> {
        self.untyped_rows(db).await?.iter().map(R::from_row).collect()
    }

    pub async fn optional(self, db: &mut Db) -> Result<Option<R>> {
        self.untyped_rows(db).await?.last().map(R::from_row).transpose()
    }

    pub async fn one(self, db: &mut Db) -> Result<R> {
        self.optional(db).await?.ok_or_else(|| Error::internal("a row that must exist is missing"))
    }

    pub(super) async fn untyped_rows(self, db: &mut Db) -> Result<Vec<Row>> {
        Ok(self.request.send(db, true).await?.rows)
    }
}

impl Query<()> {
    pub async fn execute(self, db: &mut Db) -> Result<()> {
        self.request.send(db, false).await.map(drop)
    }

    /// Executes the statement, and returns whether it changed any row.
    pub async fn changes_rows(self, db: &mut Db) -> Result<bool> {
        Ok(self.request.send(db, false).await?.has_changed_rows)
    }

    pub async fn finds_rows(self, db: &mut Db) -> Result<bool> {
        Ok(!self.untyped_rows(db).await?.is_empty())
    }
}

type Pending<'a> = std::pin::Pin<Box<dyn Future<Output = Result<Response>> + Send + 'a>>;

impl Request {
    /// The future is boxed, so that its code is compiled once and not into every caller.
    #[inline(never)]
    fn send(self, db: &mut Db, wants_rows: bool) -> Pending<'_> {
        Box::pin(async move {
            match &mut db.handle {
                Handle::Plain(connection) => self.send_to_postgres(connection, wants_rows).await,
                Handle::Transaction(transaction) => self.send_to_postgres(transaction, wants_rows).await,
                Handle::Sqlite(connection) if self.is_long_running => {
                    connection.query_on_blocking_thread(self.text, self.values).await
                }
                Handle::Sqlite(connection) => {
                    // Nothing else here would ever yield to other tasks.
                    tokio::task::coop::consume_budget().await;
                    connection.query(&self.text, &self.values)
                }
            }
        })
    }

    async fn send_to_postgres(self, connection: &mut PgConnection, wants_rows: bool) -> Result<Response> {
        let mut query = sqlx::query::<Postgres>(sqlx::AssertSqlSafe(&*self.text));
        for value in self.values {
            query = match value {
                Value::Bigint(number) => query.bind(number),
                Value::Text(text) => query.bind(text),
            };
        }
        let exchange = async {
            let mut response = Response::default();
            if wants_rows {
                response.rows = query.fetch_all(connection).await?.into_iter().map(Row::Postgres).collect();
            } else {
                response.has_changed_rows = query.execute(connection).await?.rows_affected() > 0;
            }
            Ok(response)
        };
        tokio::time::timeout(QUERY_TIMEOUT, Box::pin(exchange)).await.map_err(Error::unavailable)?
    }
}
