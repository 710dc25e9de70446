use super::id::ScriptId;
use crate::diagnostic::LineError;
use crate::settings::SettingError;

/// Why one script cannot be run.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum ScriptError {
    #[error("{file}:{error}")]
    At { file: String, error: LineError },
    #[error("{file}:1: version {id} is written in {language}, and only SQL can be run")]
    NotSql { file: String, id: ScriptId, language: String },
    #[error("cannot read {file}: {cause}")]
    CannotRead { file: String, cause: String },
    #[error("{file} is larger than the limit of {} MiB; split it", limit >> 20)]
    TooLarge { file: String, limit: u64 },
}

impl ScriptError {
    pub fn at(file: &str, line: usize, problem: impl ToString) -> Self {
        Self::At { file: file.into(), error: LineError::new(line, problem) }
    }

    /// For `map_err`.
    pub fn in_file(file: &str) -> impl FnOnce(LineError) -> Self {
        move |error| Self::At { file: file.into(), error }
    }
}

/// Why a whole folder cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum FolderError {
    #[error(transparent)]
    Script(#[from] ScriptError),
    #[error("{first} and {second} are in the layouts of two tools; name one with `tool` (--tool)")]
    TwoLayouts { first: String, second: String },
    #[error("{}", .0.join("\n"))]
    Conflicts(Vec<String>),
}

/// Why a placeholder or a template's action has no text.
#[derive(Debug, thiserror::Error)]
pub enum PlaceholderError {
    #[error(
        "the placeholder `{0}` has no value; give it in `placeholders` (--placeholder NAME=VALUE) or as a \
         setting, or keep the text as it is with `placeholder_replacement: false` (--no-placeholders)"
    )]
    Unset(String),
    #[error(transparent)]
    Setting(#[from] SettingError),
    #[error(
        "`{{{{{0}}}}}` is not supported; of tern's templates only `{{{{.name}}}}` and \
         `{{{{ template \"file\" . }}}}` are"
    )]
    UnsupportedAction(String),
    #[error("there is no file {0}")]
    NoSnippet(String),
    #[error(transparent)]
    UnreadableSnippet(#[from] ScriptError),
    #[error("{}", .0.problem)]
    InSnippet(LineError),
    #[error("{file} is included more than {limit} deep")]
    TooDeep { file: String, limit: usize },
}
