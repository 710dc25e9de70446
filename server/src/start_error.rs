//! Why the server, or a command that works on its data, could not start.

use std::path::PathBuf;

use crate::error::Error;

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot use the data folder {}: {cause}", path.display())]
    DataFolder { path: PathBuf, cause: std::io::Error },
    #[error("cannot {what}: {cause}")]
    File { what: String, cause: std::io::Error },
    #[error("cannot listen on {address}: {cause}; choose another address with --listen")]
    Listen { address: String, cause: std::io::Error },
    #[error("cannot read the pipelines folder {}: {cause}", path.display())]
    Pipelines { path: PathBuf, cause: std::io::Error },
    #[error("cannot use the secret key file {}: {cause}", path.display())]
    SecretKey { path: PathBuf, cause: std::io::Error },
    #[error("cannot use the blob store: {0}")]
    Blobs(std::io::Error),
    #[error("cannot set up TLS with {files}: {cause}")]
    Tls { files: String, cause: Box<dyn std::error::Error + Send + Sync> },
    #[error(transparent)]
    Database(#[from] pipeline_store::OpenError),
    #[error("{}", .0.detail())]
    Other(#[from] Error),
}

impl StartError {
    pub(crate) fn tls(files: impl ToString, cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        Self::Tls { files: files.to_string(), cause: Box::new(cause) }
    }

    /// For `map_err`; `verb` is "read".
    pub(crate) fn cannot(verb: &str, path: &std::path::Path) -> impl FnOnce(std::io::Error) -> Self {
        move |cause| Self::File { what: format!("{verb} {}", path.display()), cause }
    }
}

impl From<pipeline_store::Error> for StartError {
    fn from(error: pipeline_store::Error) -> Self {
        Self::Other(error.into())
    }
}
