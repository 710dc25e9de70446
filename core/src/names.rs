//! What may be a name, and the names of the pipelines that the server makes.

use crate::text::wording::shortened;

pub const MAX_NAME: usize = 100;

/// The kernel refuses an argument or a variable of 128 KiB; this leaves room for its name.
pub const MAX_VALUE: usize = 120 * 1024;

/// Names the file to which a step adds its outputs.
pub const OUTPUT_VARIABLE: &str = "PIPELINE_OUTPUT";

/// The variables that steps are given, which nothing else may set.
pub const BUILT_IN_VARIABLES: [&str; 9] = [
    "PIPELINE_NAME",
    "PIPELINE_RUN",
    "PIPELINE_STAGE",
    "PIPELINE_ATTEMPT",
    "PIPELINE_COMMIT",
    "PIPELINE_REF",
    OUTPUT_VARIABLE,
    "PIPELINE_ENVIRONMENT",
    "PIPELINE_ROLLBACK",
];

pub const RUN_URL_VARIABLE: &str = "PIPELINE_RUN_URL";
pub const WORKSPACE_VARIABLE: &str = "PIPELINE_WORKSPACE";

/// Further variables that steps are given. A pipeline may set these itself, since version 0.1.0 allowed that.
pub const RUN_VARIABLES: [&str; 11] = [
    "PIPELINE_EVENT",
    "PIPELINE_BRANCH",
    "PIPELINE_TAG",
    "PIPELINE_COMMIT_SHORT",
    "PIPELINE_PULL_REQUEST",
    "PIPELINE_BASE_BRANCH",
    "PIPELINE_BASE_COMMIT",
    RUN_URL_VARIABLE,
    WORKSPACE_VARIABLE,
    "PIPELINE_SHARD",
    "PIPELINE_SHARDS",
];

/// A name or value that cannot be used, and what to do about it.
#[derive(Debug, thiserror::Error)]
#[error("{problem}; {help}")]
pub struct Unusable {
    pub problem: String,
    pub help: String,
}

fn unusable(problem: String, help: impl Into<String>) -> Result<(), Unusable> {
    Err(Unusable { problem, help: help.into() })
}

/// Accents may be saved as combining marks, which are not alphanumeric themselves.
fn is_name_character(c: char) -> bool {
    c.is_alphanumeric() || "_-.".contains(c) || ('\u{300}'..='\u{36f}').contains(&c)
}

fn check_word(what: &str, name: &str, also: &str) -> Result<(), Unusable> {
    let problem = format!("`{}` cannot be the name of {what}", shortened(name));
    if name.chars().count() > MAX_NAME {
        return unusable(problem, format!("use at most {MAX_NAME} characters"));
    }
    let well_formed = name.chars().all(|c| is_name_character(c) || also.contains(c));
    if name.is_empty() || name.starts_with(['.', '-']) || !well_formed {
        let example = name_from(name);
        return unusable(problem, format!("use letters, digits, `_`, `-` and `.`, as in `{example}`"));
    }
    Ok(())
}

/// Checks the name of a pipeline, stage, artifact or the like; `what` is "a stage".
pub fn check_name(what: &str, name: &str) -> Result<(), Unusable> {
    check_word(what, name, "")
}

/// Checks the name of a user, token or runner, which may look like a mail address.
pub fn check_identity(what: &str, name: &str) -> Result<(), Unusable> {
    check_word(what, name, "@+'’")
}

pub fn check_label(label: &str) -> Result<(), Unusable> {
    check_word("a label", label, ":=/+")
}

/// No name that a file can give holds `~`.
const CLEANUP: &str = "~cleanup";
const TRIALS: &str = "~bisect";
const COMMANDS: &str = "~commands";

/// The pipeline in which the server runs commands on another's topologies.
pub fn commands_of(pipeline: &str) -> String {
    format!("{pipeline}{COMMANDS}")
}

/// The pipeline whose environments and kept fleets a run may use.
pub fn deployer(pipeline: &str) -> &str {
    pipeline.trim_end_matches(COMMANDS)
}

/// Whether it is of interest only while it runs, or after it has failed.
pub fn is_short_lived(pipeline: &str) -> bool {
    is_cleanup(pipeline) || pipeline.ends_with(COMMANDS)
}

/// The pipeline in which the server tries another's commits.
pub fn trials_of(pipeline: &str) -> String {
    format!("{pipeline}{TRIALS}")
}

pub fn is_trials(pipeline: &str) -> bool {
    pipeline.ends_with(TRIALS)
}

/// Whether the server has made it, and alone starts its runs.
pub fn is_internal(pipeline: &str) -> bool {
    owner(pipeline) != pipeline
}

/// The pipeline in which the server destroys another's fleets.
pub fn cleanup_of(pipeline: &str) -> String {
    format!("{pipeline}{CLEANUP}")
}

pub fn is_cleanup(pipeline: &str) -> bool {
    pipeline.ends_with(CLEANUP)
}

/// The pipeline whose roles and secrets apply: for one of the server's own, the one that it serves.
pub fn owner(pipeline: &str) -> &str {
    pipeline.split_once('~').map_or(pipeline, |(owner, _)| owner)
}

/// The nearest valid name to any text, such as a file's stem.
pub fn name_from(text: &str) -> String {
    let name: String = text.chars().map(|c| if is_name_character(c) { c } else { '-' }).take(MAX_NAME).collect();
    match name.trim_matches(['.', '-']) {
        "" => "pipeline".into(),
        name => name.into(),
    }
}

pub fn check_variable_name(name: &str) -> Result<(), Unusable> {
    let well_formed = name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
    if name.is_empty() || name.len() > 255 || name.starts_with(|c: char| c.is_ascii_digit()) || !well_formed {
        let problem = format!("`{}` cannot be the name of a variable", shortened(name));
        return unusable(problem, "use A-Z, a-z, 0-9 and `_`, and do not start with a digit");
    }
    if BUILT_IN_VARIABLES.contains(&name) {
        return unusable(format!("`{name}` is set by the runner"), "choose another name");
    }
    Ok(())
}

/// Checks text that will be handed to a process; `what` is "the value of `X`".
pub fn check_value(what: &str, value: &str) -> Result<(), Unusable> {
    if value.contains('\0') {
        return unusable(format!("{what} holds a NUL character"), "remove it, or encode the text as base64");
    }
    if value.len() > MAX_VALUE {
        return unusable(format!("{what} is longer than {} KiB", MAX_VALUE / 1024), "put it in a file");
    }
    Ok(())
}

pub fn is_image_name(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-/:@".contains(&byte))
}
