//! Why a message was not delivered, and whether to try again.

use std::time::Duration;

use crate::error::Error;

/// Why a message was not delivered.
pub struct DeliveryError {
    pub error: String,
    /// The same message would be refused again.
    pub is_final: bool,
    /// What the service asks for.
    pub wait: Duration,
    /// The HTTP status, if the service has answered.
    pub status: Option<u16>,
}

impl DeliveryError {
    pub fn passing(error: impl ToString) -> Self {
        Self { error: error.to_string(), is_final: false, wait: Duration::ZERO, status: None }
    }

    /// Whether the service has turned down the credentials, or their rights.
    pub fn is_about_credentials(&self) -> bool {
        self.status == Some(401) || (self.status == Some(403) && self.is_final)
    }

    pub fn lasting(error: impl ToString) -> Self {
        Self { is_final: true, ..Self::passing(error) }
    }
}

impl From<Error> for DeliveryError {
    fn from(error: Error) -> Self {
        match error {
            // Someone may yet push the missing branch, or repair the server.
            Error::Source(_) | Error::Internal(_) => Self::passing(error),
            _ if error.is_transient() => Self::passing(error),
            _ => Self::lasting(error),
        }
    }
}

impl From<pipeline_store::Error> for DeliveryError {
    fn from(error: pipeline_store::Error) -> Self {
        Error::from(error).into()
    }
}
