//! The variables of a commands file, and the built-in ones.

use std::collections::BTreeMap;

use pipeline_core::ids::Digest;
use pipeline_core::names::MAX_VALUE;
use pipeline_core::text::wording::{shortened, suggest};

use super::syntax::around;
use super::{CommandContext, Fault, fault};
use crate::state::{Topology, parent_of};
use crate::syntax::after;

/// Stands for an index until that is known. No file can hold it.
const INDEX: char = '\0';

/// `None` for one that was to have an existing index, and found none.
#[derive(Default)]
pub struct Scope(BTreeMap<String, Option<String>>);

fn replace(
    mut text: &str,
    mut value: impl FnMut(&str) -> Result<Option<String>, Fault>,
) -> Result<Option<String>, Fault> {
    let mut filled = String::new();
    let mut is_whole = true;
    while let Some((before, (name, rest))) = text.split_once("$(").and_then(|(a, b)| Some((a, b.split_once(')')?))) {
        let value = value(name.trim())?;
        is_whole &= value.is_some();
        filled.extend([before, &value.unwrap_or_default()]);
        if filled.len() > MAX_VALUE {
            return fault(format!("this line grows past {} KiB", MAX_VALUE >> 10), "use shorter values");
        }
        text = rest;
    }
    Ok(is_whole.then(|| filled + text))
}

impl Scope {
    /// `line` counts those that have been run, so that no two get the same built-in value.
    fn value(&self, name: &str, around: &CommandContext, line: usize) -> Result<Option<String>, Fault> {
        if let Some(value) = self.0.get(name) {
            return Ok(value.clone());
        }
        Ok(Some(match (name, after(name, "FORMATTED_TIME")) {
            ("MILLI_TIME", _) => around.now.0.to_string(),
            ("NANO_TIME", _) => (around.now.0 * 1_000_000 + line as i64).to_string(),
            ("UUID", _) => {
                let hex = Digest::of(format!("{} {line}", around.seed)).to_string();
                format!("{}-{}-4{}-a{}-{}", &hex[..8], &hex[8..12], &hex[12..15], &hex[15..18], &hex[18..30])
            }
            (_, Some(pattern)) => formatted(pattern, around)?,
            _ if name == "SMART_INDEX" || after(name, "EXISTING_INDEX").is_some() => {
                return fault(format!("`$({name})` works only in `define`"), "define a variable with it, and use that");
            }
            _ => {
                let help = suggest(name, "variables", self.0.keys().map(String::as_str));
                return fault(format!("`{}` is not defined", shortened(name)), help);
            }
        }))
    }

    pub fn fill(&self, text: &str, around: &CommandContext, line: usize) -> Result<Option<String>, Fault> {
        replace(text, |name| self.value(name, around, line))
    }

    pub fn define(
        &mut self,
        text: &str,
        topology: &Topology,
        context: &CommandContext,
        line: usize,
    ) -> Result<(), Fault> {
        let pair = text.split_once('=').map(|(name, value)| (name.trim(), value.trim()));
        let Some((name, value)) = pair.filter(|(name, _)| !name.is_empty() && !name.contains(['(', ')'])) else {
            return fault("this `define` cannot be read", "write `define NAME = TEXT [under /PATH]`");
        };
        let mut index = None;
        let filled = replace(value, |name| match name == "SMART_INDEX" || after(name, "EXISTING_INDEX").is_some() {
            true if index.replace(name.to_owned()).is_some() => {
                fault("a value can have one index", "use two variables")
            }
            true => Ok(Some(INDEX.into())),
            false => self.value(name, context, line),
        })?;
        let value = filled.map(|filled| {
            let under = around(&filled, "under").next_back().filter(|(_, path)| path.starts_with('/'));
            let (value, parent) = under.map_or((&*filled, None), |(value, parent)| (value, Some(parent)));
            parent.map(|path| topology.find(path)).transpose()?;
            let Some((index, stem)) = index.as_deref().zip(value.split_once(INDEX)) else {
                return Ok(Some(value.replace(INDEX, "")));
            };
            let siblings = topology.instances.keys().filter(|path| parent_of(path) == parent);
            with_index(index, stem, &siblings.filter_map(|path| path.rsplit('/').next()).collect::<Vec<_>>())
        });
        self.0.insert(name.into(), value.transpose()?.flatten());
        Ok(())
    }
}

fn with_index(index: &str, (before, behind): (&str, &str), names: &[&str]) -> Result<Option<String>, Fault> {
    let Some(query) = after(index, "EXISTING_INDEX") else {
        return Ok((1..)
            .map(|number| format!("{before}{number}{behind}"))
            .find(|name| !names.contains(&name.as_str())));
    };
    let query = query.replace(char::is_whitespace, "").to_lowercase();
    let bound = |sign: char| query.get(3..)?.strip_prefix(sign)?.parse::<u64>().ok();
    let below = bound('<');
    let above = bound('>');
    if !matches!(query.get(..3), Some("min" | "max")) || (query.len() > 3 && below.or(above).is_none()) {
        return fault(
            "this `EXISTING_INDEX` cannot be read",
            "write it like `$(EXISTING_INDEX MAX)` or `$(EXISTING_INDEX MIN > 2)`",
        );
    }
    let number = |name: &str| name.strip_prefix(before)?.strip_suffix(behind)?.parse::<u64>().ok();
    let numbered = names.iter().filter_map(|name| Some((number(name)?, *name)));
    let fitting =
        numbered.filter(|(it, _)| below.is_none_or(|bound| *it < bound) && above.is_none_or(|bound| *it > bound));
    Ok(if query.starts_with("min") { fitting.min() } else { fitting.max() }.map(|(_, name)| name.into()))
}

/// By a pattern of Java's, in UTC.
fn formatted(mut pattern: &str, around: &CommandContext) -> Result<String, Fault> {
    let time = chrono::DateTime::from_timestamp_millis(around.now.0).unwrap_or_default();
    let mut text = String::new();
    while let Some(letter) = pattern.chars().next() {
        if letter == '\'' {
            let (quoted, rest) = pattern[1..].split_once('\'').unwrap_or((&pattern[1..], ""));
            text += if quoted.is_empty() { "'" } else { quoted };
            pattern = rest;
            continue;
        }
        let (run, rest) = pattern.split_at(pattern.find(|c| c != letter).unwrap_or(pattern.len()));
        pattern = rest;
        let field = match (letter, run.len()) {
            ('y', 2) => "%y",
            ('y', _) => "%Y",
            ('M', 3) => "%b",
            ('M', 4..) => "%B",
            ('M', _) => "%-m",
            ('E', ..=3) => "%a",
            ('E', _) => "%A",
            ('d', _) => "%-d",
            ('D', _) => "%-j",
            ('H', _) => "%-H",
            ('h', _) => "%-I",
            ('m', _) => "%-M",
            ('s', _) => "%-S",
            ('S', _) => "%3f",
            ('a', _) => "%p",
            ('Z', _) => "%z",
            _ if letter.is_ascii_alphabetic() => {
                return fault(
                    format!("`{run}` is not known in a time's pattern"),
                    "use y, M, d, D, E, H, h, m, s, S, a and Z",
                );
            }
            _ => {
                text += run;
                continue;
            }
        };
        text += &format!("{:0>1$}", time.format(field).to_string(), if field.contains('-') { run.len() } else { 0 });
    }
    Ok(text)
}
