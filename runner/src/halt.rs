//! Why an attempt stops short of passing.

use std::fmt::Display;

use pipeline_core::protocol::Verdict;

use crate::http::CallError;

#[derive(Debug, Clone)]
pub enum Halt {
    /// The user's step, or what it left, is at fault.
    Failed {
        reason: String,
        exit_code: Option<i32>,
    },
    /// The machinery is.
    Errored(String),
    /// The same, and another attempt would end in the same way.
    Permanent(String),
    Cancelled {
        by: String,
    },
    /// The lease is gone or about to go, so the processes get less time to end.
    CutOff(String),
}

impl Halt {
    pub fn failed(reason: impl Display) -> Self {
        Self::Failed { reason: reason.to_string(), exit_code: None }
    }

    /// For `map_err`; `what` is "write the log".
    pub fn cannot<E: Display>(what: impl Display) -> impl FnOnce(E) -> Self {
        move |error| Self::Errored(format!("the runner cannot {what}: {error}"))
    }

    /// The same for a call to the server, which may have been refused for good.
    pub fn call_failed(what: impl Display) -> impl FnOnce(CallError) -> Self {
        move |error| match (error.is_permanent(), Self::cannot(what)(error)) {
            (true, Self::Errored(reason)) => Self::Permanent(reason),
            (_, halt) => halt,
        }
    }

    pub fn reworded(mut self, change: impl FnOnce(&str) -> String) -> Self {
        if let Self::Failed { reason, .. } | Self::Errored(reason) | Self::Permanent(reason) | Self::CutOff(reason) =
            &mut self
        {
            *reason = change(reason);
        }
        self
    }

    /// The last line of the log.
    pub fn note(&self) -> String {
        match self {
            Self::Failed { reason, .. } => format!("Failed: {reason}"),
            Self::Errored(reason) | Self::Permanent(reason) | Self::CutOff(reason) => format!("Errored: {reason}"),
            Self::Cancelled { by } => format!("Cancelled by {by}"),
        }
    }

    pub fn verdict(self) -> Verdict {
        match self {
            Self::Failed { reason, exit_code } => Verdict::Failed { reason, exit_code },
            Self::Errored(reason) | Self::CutOff(reason) => Verdict::Errored { reason, is_permanent: false },
            Self::Permanent(reason) => Verdict::Errored { reason, is_permanent: true },
            Self::Cancelled { .. } => Verdict::Cancelled,
        }
    }
}

/// Runs file work that may take long, off the threads that keep leases alive.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, Halt> + Send + 'static) -> Result<T, Halt> {
    tokio::task::spawn_blocking(work).await.map_err(Halt::cannot("finish its own work"))?
}
