//! How names, counts and causes appear in messages.

/// In characters. Any valid name fits.
const MAX_QUOTED: usize = 100;

/// Outside text made fit to quote in a one-line message.
pub fn shortened(text: &str) -> String {
    let mut short: String = text.chars().take(MAX_QUOTED).map(|c| if c.is_control() { ' ' } else { c }).collect();
    if text.chars().nth(MAX_QUOTED).is_some() {
        short.push('…');
    }
    short
}

/// At most so many characters, the last of them `…` if some are left out.
pub fn cut(text: &str, limit: usize) -> String {
    if text.chars().count() > limit { text.chars().take(limit - 1).chain(['…']).collect() } else { text.into() }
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

/// What lies at the bottom of an error, which is what people can act on.
pub fn root_cause(error: &dyn std::error::Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// Outside text without escape sequences or other control characters, which could steer a terminal.
/// Line ends and tabs stay.
pub fn printable(text: &str) -> String {
    // Line by line, so that a sequence that never ends hides no later line.
    let lines = text.split('\n').map(|line| {
        let plain = anstream::adapter::strip_str(line).flat_map(str::chars);
        plain.filter(|c| !c.is_control() || *c == '\t').collect::<String>()
    });
    lines.collect::<Vec<_>>().join("\n")
}
