//! Reads the rows of a result into types.

use std::sync::Arc;

use sqlx::postgres::PgRow;
use sqlx::{Column as _, Row as _};

use super::value::{ColumnType, FromValue, Value};
use crate::error::{Error, Result};

pub enum Row {
    /// With the names of its columns.
    Sqlite(Arc<[String]>, Vec<rusqlite::types::Value>),
    Postgres(PgRow),
}

impl Row {
    /// If two columns have the name, the last one counts.
    pub fn named<T: FromValue>(&self, name: &str) -> Result<T> {
        let position = match self {
            Self::Sqlite(names, _) => names.iter().rposition(|column| column == name),
            Self::Postgres(row) => row.columns().iter().rposition(|column| column.name() == name),
        };
        let position = position.ok_or_else(|| Error::internal(format!("there is no column `{name}`")))?;
        self.at(position)
    }

    fn at<T: FromValue>(&self, position: usize) -> Result<T> {
        let value = self.value(position, T::TYPE)?;
        T::from_value(value).map_err(|bad| Error::internal(format!("column `{}` {bad}", self.name_at(position))))
    }

    fn name_at(&self, position: usize) -> &str {
        match self {
            Self::Sqlite(names, _) => &names[position],
            Self::Postgres(row) => row.columns()[position].name(),
        }
    }

    fn value(&self, position: usize, column_type: ColumnType) -> Result<Value> {
        use rusqlite::types::FromSql;
        match self {
            Self::Postgres(row) => match column_type {
                // An expression such as a literal is a narrower integer, which the unchecked read widens.
                ColumnType::Bigint => row.try_get_unchecked(position).map(Value::Bigint),
                ColumnType::Text => row.try_get(position).map(Value::Text),
            }
            .map_err(Error::internal),
            Self::Sqlite(_, values) => {
                let cell = values.get(position).ok_or_else(|| Error::internal("the row has too few columns"))?;
                match column_type {
                    ColumnType::Bigint => FromSql::column_result(cell.into()).map(Value::Bigint),
                    ColumnType::Text => FromSql::column_result(cell.into()).map(Value::Text),
                }
                .map_err(Error::internal)
            }
        }
    }

    /// Returns null for a row of PostgreSQL, which can do this itself.
    pub fn as_json(&self) -> serde_json::Value {
        let Self::Sqlite(names, values) = self else { return serde_json::Value::Null };
        let as_json = |value: &rusqlite::types::Value| match value {
            rusqlite::types::Value::Integer(number) => serde_json::Value::from(*number),
            rusqlite::types::Value::Text(text) => text.as_str().into(),
            _ => serde_json::Value::Null,
        };
        names.iter().cloned().zip(values.iter().map(as_json)).collect()
    }
}

/// What a query returns for each row: one value or a tuple, read by position, or a struct declared with `row!`.
pub trait FromRow: Sized {
    fn from_row(row: &Row) -> Result<Self>;

    #[cfg(test)]
    fn columns() -> Vec<ExpectedColumn>;
}

/// A column that a row type reads. Without a name, it is read by its position.
#[cfg(test)]
#[derive(Debug)]
pub struct ExpectedColumn {
    pub name: Option<&'static str>,
    pub column_type: ColumnType,
}

#[cfg(test)]
impl ExpectedColumn {
    pub fn new<T: FromValue>(name: Option<&'static str>) -> Self {
        Self { name, column_type: T::TYPE }
    }

    pub fn of_field<R, T: FromValue>(name: &'static str, _field: fn(R) -> T) -> Self {
        Self::new::<T>(Some(name))
    }
}

impl<T: FromValue> FromRow for T {
    fn from_row(row: &Row) -> Result<Self> {
        row.at(0)
    }

    #[cfg(test)]
    fn columns() -> Vec<ExpectedColumn> {
        vec![ExpectedColumn::new::<T>(None)]
    }
}

macro_rules! tuples {
    ($(($($position:literal $type:ident),*))*) => {$(
        impl<$($type: FromValue),*> FromRow for ($($type,)*) {
            fn from_row(_row: &Row) -> Result<Self> {
                Ok(($(_row.at::<$type>($position)?,)*))
            }

            #[cfg(test)]
            fn columns() -> Vec<ExpectedColumn> {
                vec![$(ExpectedColumn::new::<$type>(None)),*]
            }
        }
    )*};
}

tuples!(() (0 A, 1 B) (0 A, 1 B, 2 C) (0 A, 1 B, 2 C, 3 D));

/// Lets a query return a struct: `row!(Token { id, rights as Json, run = "run_id" })`.
///
/// Each field is read from the column of its own name, or from the column named after `=`.
/// `as Json` parses the column, and `as JsonOrDefault` also allows it to be null.
macro_rules! row {
    ($type:ty { $($field:ident $(as $wrapper:ident)? $(= $column:literal)?),* $(,)? }) => {
        impl $crate::database::FromRow for $type {
            fn from_row(row: &$crate::database::Row) -> $crate::error::Result<Self> {
                Ok(Self { $($field: row!(@read row, row!(@name $field $($column)?), $($wrapper)?)),* })
            }

            #[cfg(test)]
            fn columns() -> Vec<$crate::database::ExpectedColumn> {
                vec![$($crate::database::ExpectedColumn::of_field(
                    row!(@name $field $($column)?),
                    |record: Self| row!(@wrap record.$field, $($wrapper)?),
                )),*]
            }
        }
    };
    (@name $field:ident) => { stringify!($field) };
    (@name $field:ident $column:literal) => { $column };
    (@read $row:ident, $name:expr,) => { $row.named($name)? };
    (@read $row:ident, $name:expr, Json) => { $row.named::<$crate::database::Json<_>>($name)?.0 };
    (@read $row:ident, $name:expr, JsonOrDefault) => {
        $row.named::<$crate::database::Json<Option<_>>>($name)?.0.unwrap_or_default()
    };
    (@wrap $value:expr,) => { $value };
    (@wrap $value:expr, $json:ident) => { $crate::database::Json($value) };
}
