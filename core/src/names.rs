//! What may be a name, and how names appear in messages.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

pub const MAX_NAME: usize = 100;

/// The kernel refuses an argument or a variable of 128 KiB; this leaves room for its name.
pub const MAX_VALUE: usize = 120 * 1024;

/// The variables that steps are given, which nothing else may set.
pub const BUILT_IN_VARIABLES: [&str; 9] = [
    "PIPELINE_NAME",
    "PIPELINE_RUN",
    "PIPELINE_STAGE",
    "PIPELINE_ATTEMPT",
    "PIPELINE_COMMIT",
    "PIPELINE_REF",
    "PIPELINE_OUTPUT",
    "PIPELINE_ENVIRONMENT",
    "PIPELINE_ROLLBACK",
];

/// Everything but the unreserved characters of RFC 3986.
pub const URL_RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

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
    check_word(what, name, "@+")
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
pub fn is_errand(pipeline: &str) -> bool {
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

/// Outside text made fit to quote in a one-line message.
pub fn shortened(text: &str) -> String {
    let mut short: String = text.chars().take(MAX_NAME).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if text.chars().nth(MAX_NAME).is_some() {
        short.push('…');
    }
    short
}

/// At most so many characters, the last of them `…` if some are left out.
pub fn cut(text: &str, limit: usize) -> String {
    if text.chars().count() > limit { text.chars().take(limit - 1).chain(['…']).collect() } else { text.into() }
}

/// One spelling for `./db/`, `db/.` and `db`.
pub fn folder_name(path: &str) -> String {
    let parts: Vec<&str> = path.split('/').filter(|part| !matches!(*part, "" | ".")).collect();
    format!("{}{}", if path.starts_with('/') { "/" } else { "" }, parts.join("/"))
}

/// From the top, for a path from the folder. `None` if it leads above the top.
pub fn path_within(folder: &str, path: &str) -> Option<String> {
    let mut parts: Vec<&str> = Vec::new();
    for part in folder.split('/').chain(path.split('/')).filter(|part| !matches!(*part, "" | ".")) {
        if part == ".." { parts.truncate(parts.len().checked_sub(1)?) } else { parts.push(part) }
    }
    let whole = if parts.is_empty() { ".".into() } else { parts.join("/") };
    (!path.starts_with('/')).then(|| whole + if path.ends_with('/') { "/" } else { "" })
}

/// A name as one segment of a URL's path.
pub fn in_url(name: &str) -> String {
    utf8_percent_encode(name, URL_RESERVED).to_string()
}

/// `` `a`, `b` and `c` ``, cut short after a dozen.
pub fn listed<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    const SHOWN: usize = 12;
    let mut names = names.into_iter();
    let mut words: Vec<String> = names.by_ref().take(SHOWN).map(|name| format!("`{}`", name.as_ref())).collect();
    match names.count() {
        0 => {}
        more => words.push(format!("{more} more")),
    }
    match words.pop() {
        None => "none".into(),
        Some(only) if words.is_empty() => only,
        Some(last) => format!("{} and {last}", words.join(", ")),
    }
}

/// The known name that `typed` is most likely a slip for.
pub fn closest<'a>(typed: &str, known: &[&'a str]) -> Option<&'a str> {
    let typed = shortened(typed).to_lowercase();
    let allowed = typed.chars().count().div_ceil(3).min(3);
    known
        .iter()
        .map(|name| (strsim::osa_distance(&typed, &name.to_lowercase()), *name))
        .filter(|(distance, _)| *distance <= allowed)
        .min_by_key(|(distance, _)| *distance)
        .map(|(_, name)| name)
}

/// "did you mean …?", or failing that what there is to choose from; `plural` is "stages".
pub fn suggest<'a>(typed: &str, plural: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<&str> = known.into_iter().collect();
    match closest(typed, &known) {
        Some(name) => format!("did you mean `{name}`?"),
        None if known.is_empty() => format!("there are no {plural}"),
        None => format!("the {plural} are {}", listed(known)),
    }
}

/// `1 host`, `2 hosts`.
pub fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
