//! How a status is shown to people. A warning has no status word of its own in the API.

use std::fmt;

use super::{Run, Stage};
use crate::run::Status;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Appearance {
    Plain(Status),
    /// A stage that has failed with `allow_failure`.
    AllowedFailure,
    /// A run that has passed with such a stage.
    PassedWithWarning,
    /// A manual stage that can be started.
    Manual,
}

impl Appearance {
    pub fn of_run(status: Status, has_allowed_failure: bool) -> Self {
        if status == Status::Passed && has_allowed_failure { Self::PassedWithWarning } else { Self::Plain(status) }
    }

    pub fn of_stage(status: Status, is_allowed_failure: bool) -> Self {
        if is_allowed_failure { Self::AllowedFailure } else { Self::Plain(status) }
    }

    /// The class that gives it its colour on a page.
    pub fn class(self) -> &'static str {
        match self {
            Self::Plain(status) => status.as_str(),
            Self::AllowedFailure | Self::PassedWithWarning => "warning",
            Self::Manual => "skipped",
        }
    }

    pub fn mark(self) -> char {
        match self {
            Self::Plain(status) => status.mark(),
            Self::AllowedFailure | Self::PassedWithWarning => '△',
            Self::Manual => '▷',
        }
    }
}

impl From<Status> for Appearance {
    fn from(status: Status) -> Self {
        Self::Plain(status)
    }
}

impl fmt::Display for Appearance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Plain(status) => status.as_str(),
            Self::AllowedFailure => "failed (allowed)",
            Self::PassedWithWarning => "passed with a warning",
            Self::Manual => "manual",
        })
    }
}

impl Run {
    pub fn appearance(&self) -> Appearance {
        Appearance::of_run(self.status, !self.allowed_failures.is_empty())
    }
}

impl Stage {
    pub fn appearance(&self) -> Appearance {
        if self.can_be_started { Appearance::Manual } else { Appearance::of_stage(self.status, self.allowed_failure) }
    }

    /// Whether it has failed or errored, and that counts against the run.
    pub fn is_red(&self) -> bool {
        self.status.is_red() && !self.allowed_failure
    }
}
