//! Carries our types in and out of the two column types that both databases share: BIGINT and TEXT.

use pipeline_core::ids::{AttemptId, Digest, RunId};
use pipeline_core::run::Status;
use pipeline_core::secret::Secret;
use pipeline_core::time::Timestamp;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ColumnType {
    Bigint,
    Text,
}

/// A parameter or a cell. A null has a type too, because PostgreSQL needs the type of every parameter.
#[derive(Debug, Clone)]
pub enum Value {
    Bigint(Option<i64>),
    Text(Option<String>),
}

impl Value {
    fn null(column_type: ColumnType) -> Self {
        match column_type {
            ColumnType::Bigint => Self::Bigint(None),
            ColumnType::Text => Self::Text(None),
        }
    }

    fn is_null(&self) -> bool {
        matches!(self, Self::Bigint(None) | Self::Text(None))
    }
}

/// A type that can be bound to a parameter.
pub trait ToValue {
    const TYPE: ColumnType;

    fn to_value(&self) -> Value;
}

#[derive(Debug, thiserror::Error)]
pub enum BadValue {
    #[error("is null")]
    Null,
    #[error("holds a value that is not valid")]
    Invalid,
    #[error("holds JSON that cannot be read: {0}")]
    Json(#[from] serde_json::Error),
}

/// A type that can be read from one column.
pub trait FromValue: Sized {
    const TYPE: ColumnType;

    fn from_value(value: Value) -> Result<Self, BadValue>;
}

impl<T: ToValue + ?Sized> ToValue for &T {
    const TYPE: ColumnType = T::TYPE;

    fn to_value(&self) -> Value {
        T::to_value(self)
    }
}

impl<T: ToValue> ToValue for Option<T> {
    const TYPE: ColumnType = T::TYPE;

    fn to_value(&self) -> Value {
        self.as_ref().map_or(Value::null(T::TYPE), T::to_value)
    }
}

impl<T: FromValue> FromValue for Option<T> {
    const TYPE: ColumnType = T::TYPE;

    fn from_value(value: Value) -> Result<Self, BadValue> {
        if value.is_null() { Ok(None) } else { T::from_value(value).map(Some) }
    }
}

impl ToValue for i64 {
    const TYPE: ColumnType = ColumnType::Bigint;

    fn to_value(&self) -> Value {
        Value::Bigint(Some(*self))
    }
}

impl FromValue for i64 {
    const TYPE: ColumnType = ColumnType::Bigint;

    fn from_value(value: Value) -> Result<Self, BadValue> {
        match value {
            Value::Bigint(number) => number.ok_or(BadValue::Null),
            Value::Text(_) => Err(BadValue::Invalid),
        }
    }
}

impl ToValue for str {
    const TYPE: ColumnType = ColumnType::Text;

    fn to_value(&self) -> Value {
        // PostgreSQL refuses NUL in text.
        Value::Text(Some(self.replace('\0', "\u{fffd}")))
    }
}

impl ToValue for String {
    const TYPE: ColumnType = ColumnType::Text;

    fn to_value(&self) -> Value {
        self.as_str().to_value()
    }
}

impl FromValue for String {
    const TYPE: ColumnType = ColumnType::Text;

    fn from_value(value: Value) -> Result<Self, BadValue> {
        match value {
            Value::Text(text) => text.ok_or(BadValue::Null),
            Value::Bigint(_) => Err(BadValue::Invalid),
        }
    }
}

/// Each line has a type, the type that it is stored as, the conversion to that type, and the conversion back.
macro_rules! stored_as {
    ($($type:ty: $raw:ty, $store:expr, $load:expr;)*) => {$(
        impl ToValue for $type {
            const TYPE: ColumnType = <$raw as ToValue>::TYPE;

            fn to_value(&self) -> Value {
                let store: fn(&Self) -> $raw = $store;
                store(self).to_value()
            }
        }

        impl FromValue for $type {
            const TYPE: ColumnType = <$raw as FromValue>::TYPE;

            fn from_value(value: Value) -> Result<Self, BadValue> {
                let load: fn($raw) -> Option<Self> = $load;
                load(<$raw>::from_value(value)?).ok_or(BadValue::Invalid)
            }
        }
    )*};
}

stored_as! {
    bool: i64, |flag| i64::from(*flag), |raw| Some(raw != 0);
    i32: i64, |number| i64::from(*number), |raw| raw.try_into().ok();
    u32: i64, |number| i64::from(*number), |raw| raw.try_into().ok();
    u64: i64, |number| i64::try_from(*number).unwrap_or(i64::MAX), |raw| raw.try_into().ok();
    usize: i64, |number| i64::try_from(*number).unwrap_or(i64::MAX), |raw| raw.try_into().ok();
    RunId: i64, |id| id.0, |raw| Some(RunId(raw));
    AttemptId: i64, |id| id.0, |raw| Some(AttemptId(raw));
    Timestamp: i64, |time| time.0, |raw| Some(Timestamp(raw));
    Digest: String, Digest::to_string, |raw| raw.try_into().ok();
    Status: String, |status| status.as_str().into(), |raw| raw.parse().ok();
    Secret: String, |secret| secret.expose().into(), |raw| Some(raw.into());
}

/// A column that holds JSON. A null column reads as JSON's `null`.
pub struct Json<T>(pub T);

impl<T> Json<T> {
    pub fn unwrap_all(rows: Vec<Self>) -> Vec<T> {
        rows.into_iter().map(|Self(value)| value).collect()
    }
}

impl<T: DeserializeOwned> FromValue for Json<T> {
    const TYPE: ColumnType = ColumnType::Text;

    fn from_value(value: Value) -> Result<Self, BadValue> {
        let text = Option::<String>::from_value(value)?;
        Ok(Self(serde_json::from_str(text.as_deref().unwrap_or("null"))?))
    }
}

pub fn to_json(value: &impl Serialize) -> Result<String> {
    serde_json::to_string(value).map_err(Error::internal)
}
