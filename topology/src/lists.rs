//! The values of a type's properties: lists of names, of exports and of imports.

use crate::findings::{Findings, Word};
use crate::syntax::{after, is_identifier, unquoted, without_quotes};

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Export {
    pub value: Option<String>,
    pub is_random_port: bool,
}

#[derive(Debug, Clone)]
pub struct Imported {
    /// `Prefix.name`, or `Prefix.*`.
    pub name: Word,
    pub is_optional: bool,
    pub is_external: bool,
}

/// A full name is split at its first dot.
pub fn split(name: &str) -> (&str, &str) {
    name.split_once('.').unwrap_or(("", name))
}

fn items(list: &Word) -> Vec<&str> {
    let mut start = 0;
    let ends = unquoted(&list.text, ',').chain([list.text.len()]);
    let all = ends.map(|end| list.text[std::mem::replace(&mut start, end + 1)..end].trim());
    all.filter(|item| !item.is_empty()).collect()
}

/// `what` is "a facet".
pub fn check_type_name(name: &Word, what: &str, findings: &mut Findings) -> bool {
    let is_sound = is_identifier(&name.text, "");
    if !is_sound {
        let help = "use A-Z, a-z, digits, `_` and `-`, with no quotes, and start with a letter";
        findings.error("bad-name", name, format!("{} cannot be the name of {what}", name.quoted()), help);
    }
    is_sound
}

pub fn names(list: &Word, what: &str, findings: &mut Findings) -> Vec<Word> {
    items(list).into_iter().map(|item| list.part(item)).filter(|name| check_type_name(name, what, findings)).collect()
}

pub fn exports(list: &Word, findings: &mut Findings) -> Vec<(String, Export)> {
    items(list).into_iter().filter_map(|item| export(&list.part(item), findings)).collect()
}

fn export(item: &Word, findings: &mut Findings) -> Option<(String, Export)> {
    let (head, value) = item.text.split_once('=').map_or((&*item.text, ""), |(head, value)| (head, value.trim()));
    let bracket = head.split_once('[').filter(|(word, _)| word.eq_ignore_ascii_case("random"));
    let random = bracket.and_then(|(_, rest)| rest.split_once(']'));
    let name = item.part(random.map_or(head, |(_, name)| name).trim());
    if after(&name.text, "external").is_some_and(|rest| !rest.is_empty()) {
        findings.error(
            "external-export",
            &name,
            "`external` is for imports",
            "the descriptor's `exports` shows a variable to others",
        );
        return None;
    } else if !is_identifier(&name.text, ".") {
        let help = "use A-Z, a-z, digits, `_`, `-` and `.`; put a value with commas in double quotes";
        findings.error("bad-name", &name, format!("{} cannot be the name of a variable", name.quoted()), help);
        return None;
    }
    if let Some((kind, _)) = random.filter(|(kind, _)| !kind.trim().eq_ignore_ascii_case("port")) {
        findings.error("random-kind", &item.part(kind), "only a port can be random", "write `random[port]`");
    } else if random.is_some() && !value.is_empty() {
        let help = "remove the value, or force it in an instance";
        findings.error("random-value", &item.part(value), "a random port has no value in the graph", help);
    }
    let text = without_quotes(value).unwrap_or(value);
    if text.contains('"') {
        findings.error("bad-quotes", &item.part(value), "quotes must enclose the whole value", "there are no escapes");
    }
    Some((name.text, Export { value: (!value.is_empty()).then(|| text.into()), is_random_port: random.is_some() }))
}

pub fn imports(list: &Word, findings: &mut Findings) -> Vec<Imported> {
    let import = |item: &str| {
        let external = after(item, "external");
        let rest = external.unwrap_or(item);
        let optional = rest.split_once('(').filter(|(_, flag)| flag.eq_ignore_ascii_case("optional)"));
        let name = list.part(optional.map_or(rest, |(name, _)| name.trim()));
        let (prefix, local) = split(&name.text);
        if !is_identifier(prefix, "") || (local != "*" && !is_identifier(local, ".")) {
            let help = "write it like `MySQL.port`, `MySQL.* (optional)` or `external Shop.ip`";
            findings.error("bad-name", &name, format!("{} cannot be imported", name.quoted()), help);
            return None;
        }
        Some(Imported { name, is_optional: optional.is_some(), is_external: external.is_some() })
    };
    items(list).into_iter().filter_map(import).collect()
}
