//! Why a request was not carried out.

use pipeline_core::dag::UnknownStage;
use pipeline_core::diagnostic::Diagnostics;
use pipeline_core::names::Unusable;
use pipeline_core::run::{Expired, Refusal};

pub type Result<T, E = Error> = std::result::Result<T, E>;

type Cause = Box<dyn std::error::Error + Send + Sync>;

/// The text is meant for the caller. A source is for the server's own log.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    Invalid(String),
    #[error("the pipeline file is invalid")]
    InvalidPipeline(#[from] Diagnostics),
    /// The repository was read, and lacks what was asked of it or holds something unusable.
    #[error("{0}")]
    Source(String),
    /// The repository could not be fetched from. That says nothing about any of its commits.
    #[error("{0}")]
    Unreachable(String),
    /// Git failed in the server's own copy of a repository.
    #[error("{0}")]
    Mirror(String),
    #[error("{0}")]
    Unauthenticated(&'static str),
    #[error("{0}")]
    Forbidden(String),
    #[error("{0}")]
    NotFound(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("{0}")]
    Conflict(String),
    #[error("too many failed logins; try again in {} minutes", seconds.div_ceil(60))]
    TooManyTries { seconds: u64 },
    #[error("this attempt has lost its lease")]
    LeaseLost,
    #[error("{0}")]
    TooLarge(String),
    /// An outage. A statement that the database refuses is [`Self::Internal`].
    #[error("the server cannot use its database at the moment; try again")]
    Database(#[source] Cause),
    #[error("the server cannot use its blob store at the moment; try again")]
    BlobStore(#[source] Cause),
    #[error("the server is stopping; try again")]
    Stopping,
    #[error("the server could not store it: {cause}")]
    Storage { cause: String, source: Cause },
    #[error("{0} is missing or damaged in the server's blob store")]
    Damaged(String),
    #[error("{0}")]
    Expired(String),
    /// The provider of OpenID Connect did not answer as it should.
    #[error("{0}")]
    Provider(String),
    #[error("the server failed; its log has the details")]
    Internal(#[source] Cause),
}

impl Error {
    /// Whether the same call may succeed later, with nothing else changed.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Unreachable(_)
                | Self::Mirror(_)
                | Self::Database(_)
                | Self::BlobStore(_)
                | Self::Storage { .. }
                | Self::Stopping
        )
    }

    pub(crate) fn invalid(cause: impl std::fmt::Display) -> Self {
        Self::Invalid(cause.to_string())
    }

    pub(crate) fn internal(cause: impl Into<Cause>) -> Self {
        Self::Internal(cause.into())
    }

    pub(crate) fn unreadable(error: object_store::Error) -> Self {
        if is_of_bucket(&error) { Self::BlobStore(error.into()) } else { Self::internal(error) }
    }

    /// Tells the caller the kind of failure, such as a full disk, but none of the server's paths.
    pub(crate) fn storage(error: impl std::error::Error + Send + Sync + 'static) -> Self {
        if (&error as &dyn std::error::Error).downcast_ref().is_some_and(is_of_bucket) {
            return Self::BlobStore(error.into());
        }
        let mut causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
        let cause = match causes.find_map(|cause| cause.downcast_ref::<std::io::Error>()).map(std::io::Error::kind) {
            Some(std::io::ErrorKind::StorageFull) => "its disk is full".into(),
            Some(kind) => kind.to_string(),
            None => "its blob store failed".into(),
        };
        Self::Storage { cause, source: error.into() }
    }

    /// The most that is known of the cause, for the operator.
    pub fn detail(&self) -> String {
        match self {
            Self::InvalidPipeline(diagnostics) => format!("{self}:\n{diagnostics}"),
            _ => std::error::Error::source(self).map_or_else(|| self.to_string(), ToString::to_string),
        }
    }
}

/// A bucket that fails is likely to be back soon, also one whose credentials have expired. A disk is not.
fn is_of_bucket(error: &object_store::Error) -> bool {
    use object_store::Error::{Generic, PermissionDenied, Unauthenticated};
    matches!(error, Generic { store: "S3", .. } | PermissionDenied { .. } | Unauthenticated { .. })
}

impl From<pipeline_store::Error> for Error {
    fn from(error: pipeline_store::Error) -> Self {
        match error {
            pipeline_store::Error::Unavailable(cause) => Self::Database(cause),
            pipeline_store::Error::Closed => Self::Stopping,
            pipeline_store::Error::LeaseLost => Self::LeaseLost,
            pipeline_store::Error::Internal(cause) => Self::Internal(cause),
        }
    }
}

impl From<Expired> for Error {
    fn from(error: Expired) -> Self {
        Self::Expired(error.to_string())
    }
}

impl From<Unusable> for Error {
    fn from(error: Unusable) -> Self {
        Self::Invalid(error.to_string())
    }
}

impl From<UnknownStage> for Error {
    fn from(error: UnknownStage) -> Self {
        Self::NotFound(error.to_string())
    }
}
