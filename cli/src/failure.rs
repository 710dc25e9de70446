//! How a command ends when it does not succeed.

use std::fmt::Display;
use std::process::ExitCode;

use console::style;
use pipeline_core::diagnostic::Diagnostics;
use pipeline_core::text::wording::counted;
use pipeline_runner::http::CallError;

pub type Result<T = (), E = Failure> = std::result::Result<T, E>;

/// The exit code when the run or the check did not pass.
pub const NOT_PASSED: u8 = 1;
/// The one for a bad call, an invalid file, a refusal by the server, or no server.
pub const REFUSED: u8 = 2;

pub enum Failure {
    Say(u8, String),
    /// The output has said all that there is to say.
    Exit(u8),
}

impl Failure {
    pub fn new(message: impl Display) -> Self {
        Self::Say(REFUSED, message.to_string())
    }

    /// For `map_err`; `what` is "read shop.yml".
    pub fn cannot<E: Display>(what: impl Display) -> impl FnOnce(E) -> Self {
        move |error| Self::new(format!("cannot {what}: {error}"))
    }

    pub fn report(self) -> ExitCode {
        if let Self::Say(_, message) = &self {
            tell!("{} {message}", style("error:").red().bold().for_stderr());
        }
        let (Self::Say(code, _) | Self::Exit(code)) = self;
        code.into()
    }
}

impl From<pipeline_steps::Error> for Failure {
    fn from(error: pipeline_steps::Error) -> Self {
        match error {
            pipeline_steps::Error::Invalid(diagnostics) => diagnostics.into(),
            pipeline_steps::Error::Refused(message) => Self::Say(REFUSED, message),
            error => Self::Say(NOT_PASSED, error.to_string()),
        }
    }
}

impl From<Diagnostics> for Failure {
    fn from(Diagnostics(diagnostics): Diagnostics) -> Self {
        for diagnostic in &diagnostics {
            let rest = diagnostic.rendered.strip_prefix("error:").unwrap_or(&diagnostic.rendered);
            tell!("{}{rest}\n", style("error:").red().bold().for_stderr());
        }
        let file = diagnostics.first().map_or("", |first| &first.file);
        tell!("{file} has {}", counted(diagnostics.len(), "problem"));
        Self::Exit(REFUSED)
    }
}

impl From<CallError> for Failure {
    fn from(error: CallError) -> Self {
        match error {
            CallError::Refused { body, .. } if !body.diagnostics.is_empty() => Diagnostics(body.diagnostics).into(),
            CallError::Refused { status, body } if status.as_u16() == 401 => {
                Self::new(format!("{}; set PIPELINE_TOKEN, or run `pipeline login`", body.error))
            }
            error => Self::new(error),
        }
    }
}

macro_rules! refusals {
    ($($error:ty),*) => {$(
        impl From<$error> for Failure {
            fn from(error: $error) -> Self {
                Self::new(error)
            }
        }
    )*};
}

refusals!(
    std::io::Error,
    serde_json::Error,
    pipeline_core::names::Unusable,
    pipeline_runner::RunnerError,
    pipeline_runner::http::BadConnection,
    pipeline_server::StartError,
    pipeline_server::config::BadConfig
);
