use pipeline_core::retention::BadLimit;

/// A setting that has the right type and a value that cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum InvalidSetting {
    #[error("`{key}` {problem}")]
    Value { key: &'static str, problem: &'static str },
    #[error("`{key}`: {problem}")]
    Entry { key: &'static str, problem: String },
    #[error(transparent)]
    Retention(#[from] BadLimit),
}
