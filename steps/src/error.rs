use std::fmt::Display;

use pipeline_core::diagnostic::Diagnostics;
use pipeline_core::migrations::ScriptError;
use pipeline_core::settings::SettingError;

pub type Result<T = (), E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The work was tried and did not pass. Exit code 1.
    #[error("{0}")]
    Failed(String),
    /// As `Failed`, but an outside service is the cause. In a pipeline the stage is errored, and blames no commit.
    #[error("{0}")]
    Outage(String),
    /// It could not be tried as asked: a bad argument, a missing tool. Exit code 2.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Invalid(#[from] Diagnostics),
    /// As `Failed`, for a migration script.
    #[error(transparent)]
    Script(#[from] ScriptError),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    pub(crate) fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    pub(crate) fn refused(cause: impl Display) -> Self {
        Self::Refused(cause.to_string())
    }

    /// For `map_err`; `what` is "start the container".
    pub(crate) fn cannot<E: Display>(what: impl Display) -> impl FnOnce(E) -> Self {
        move |error| Self::Failed(format!("cannot {what}: {error}"))
    }

    /// The same error, said of something: "host `web-1`".
    pub(crate) fn of(self, subject: impl Display) -> Self {
        match self {
            Self::Failed(text) => Self::Failed(format!("{subject}: {text}")),
            Self::Outage(text) => Self::Outage(format!("{subject}: {text}")),
            Self::Refused(text) => Self::Refused(format!("{subject}: {text}")),
            Self::Script(error) => Self::Failed(format!("{subject}: {error}")),
            other => other,
        }
    }
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<SettingError> for Error {
    fn from(error: SettingError) -> Self {
        Self::Failed(error.to_string())
    }
}
