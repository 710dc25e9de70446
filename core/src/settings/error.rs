use crate::diagnostic::Diagnostics;
use crate::names::{MAX_VALUE, Unusable};
use crate::text::placeholders::Unclosed;

pub(super) const MAX_DEPTH: usize = 16;
pub(super) const MAX_REFERENCES: usize = 1000;

/// Why a setting, or a placeholder of a template, has no value.
#[derive(Debug, thiserror::Error)]
pub enum SettingError {
    #[error("{first} and {second} are the same layer; keep one")]
    SameLayer { first: String, second: String },
    #[error("`settings` names the folder `{path}`, which the run's commit does not have")]
    NoFolder { path: String },
    #[error("{0}")]
    InvalidLayer(Diagnostics),
    #[error("`{key}` is required, and no layer above this one sets it")]
    Required { key: String },
    #[error("`{key}` needs the secret `{secret}`, which this stage does not have")]
    MissingSecret { key: String, secret: String },
    #[error("`{key}` refers to `{name}`, which no layer sets; write `$${{` to keep `${{` as it is")]
    UnknownReference { key: String, name: String },
    #[error("no layer sets `{name}`; write `$${{` to keep `${{` as it is")]
    Unknown { name: String },
    #[error("there is no filter `{name}`; the filters are `json`, `xml`, `shell`, `url` and `properties`")]
    UnknownFilter { name: String },
    #[error("`{key}` refers to itself, or through more than {MAX_DEPTH} others")]
    TooDeep { key: String },
    #[error("`{key}` leads to more than {MAX_REFERENCES} references")]
    TooManyReferences { key: String },
    #[error("`{key}` grows past {} KiB", MAX_VALUE >> 10)]
    TooLarge { key: String },
    #[error(transparent)]
    Unusable(#[from] Unusable),
    #[error(transparent)]
    Unclosed(#[from] Unclosed),
    #[error("{file}:{line}: {error}")]
    At { file: String, line: usize, error: Box<Self> },
}
