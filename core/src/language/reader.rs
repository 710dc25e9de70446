//! Reads typed values from the YAML tree. A faulty value is recorded and passed over, so that one
//! problem hides no other.

use std::collections::HashSet;
use std::marker::PhantomData;
use std::time::Duration;

use super::foreign_keys;
use super::grammar::{self, Key, KeyName, MappingKey};
use super::yaml::{Entry, Node, Value};
use crate::Variables;
use crate::definition::When;
use crate::diagnostic::{MAX_PROBLEMS, Problem, Span};
use crate::names::{self, Unusable};
use crate::text::wording::{closest, listed, shortened};

/// Text with its place, for the checks that need the whole file.
pub struct SpannedText {
    pub text: String,
    pub span: Span,
}

#[derive(Default)]
pub struct Reader {
    pub problems: Vec<Problem>,
    /// What is valid, and probably not what was meant.
    pub warnings: Vec<Problem>,
}

/// The entries of a mapping whose keys are fixed.
pub struct Fields<'a, K> {
    entries: Vec<&'a Entry>,
    keys: PhantomData<K>,
}

impl<'a, K: KeyName> Fields<'a, K> {
    pub fn of(entries: Vec<&'a Entry>) -> Self {
        Self { entries, keys: PhantomData }
    }

    pub fn entry(&self, key: K) -> Option<&'a Entry> {
        self.entries.iter().copied().find(|entry| &*entry.key == key.name())
    }

    pub fn get(&self, key: K) -> Option<&'a Node> {
        self.entry(key).map(|entry| &entry.value)
    }

    /// Whether `key` is there, or a slip for it that has been reported already.
    pub fn mentions(&self, key: K) -> bool {
        self.entries.iter().any(|entry| meant(&entry.key, &[key.name()]).is_some())
    }
}

fn meant<'k>(typed: &str, keys: &[&'k str]) -> Option<&'k str> {
    foreign_keys::synonym(typed, keys).or_else(|| closest(typed, keys))
}

impl Reader {
    pub fn report(&mut self, span: &Span, message: impl Into<String>, help: impl Into<String>) {
        self.problems.push(Problem { span: span.clone(), message: message.into(), help: help.into() });
    }

    pub fn warn(&mut self, span: &Span, message: impl Into<String>, help: impl Into<String>) {
        if self.warnings.len() <= 2 * MAX_PROBLEMS && self.warnings.iter().all(|known| known.span != *span) {
            self.warnings.push(Problem { span: span.clone(), message: message.into(), help: help.into() });
        }
    }

    /// Whether more problems would go unseen, so that costly suggestions can be spared.
    pub fn is_full(&self) -> bool {
        self.problems.len() > 2 * MAX_PROBLEMS
    }

    pub fn check(&mut self, span: &Span, checked: Result<(), Unusable>) {
        if let Err(Unusable { problem, help }) = checked {
            self.report(span, problem, help);
        }
    }

    pub fn mismatch(&mut self, node: &Node, expected: &str, help: &str) {
        let found = match &node.value {
            Value::List(_) => "a list",
            Value::Map(_) => "a mapping",
            _ if node.is_null() => "nothing",
            _ => "text",
        };
        self.report(&node.span, format!("expected {expected}, found {found}"), help);
    }

    /// The entries of a mapping from names to anything; `noun` is "stage".
    pub fn entries<'a>(&mut self, node: &'a Node, noun: &str, example: &str) -> Vec<&'a Entry> {
        let Value::Map(entries) = &node.value else {
            if !node.is_null() {
                self.mismatch(node, "a mapping", &format!("write it like `{example}`"));
            }
            return Vec::new();
        };
        let mut seen = HashSet::new();
        let (first, repeats): (Vec<_>, Vec<_>) = entries.iter().partition(|entry| seen.insert(&entry.key));
        for repeat in repeats {
            let message = format!("duplicate {noun} `{}`", shortened(&repeat.key));
            self.report(&repeat.key_span, message, "it also stands above; rename or remove one of the two");
        }
        first
    }

    pub fn fields<'a, K: MappingKey>(&mut self, node: &'a Node, example: &str) -> Fields<'a, K> {
        self.fields_among(node, K::ALL, example)
    }

    /// For a place where only some of the mapping's keys are allowed.
    pub fn fields_among<'a, K: MappingKey>(&mut self, node: &'a Node, allowed: &[Key], example: &str) -> Fields<'a, K> {
        Fields::of(self.fields_named(node, &grammar::names(allowed), example).entries)
    }

    /// A mapping with the given keys. Keys that start with `x-` are a place to keep anchors.
    pub fn fields_named<'a>(&mut self, node: &'a Node, keys: &[&str], example: &str) -> Fields<'a, &'static str> {
        let entries = self.entries(node, "key", example);
        for entry in entries.iter().filter(|entry| !keys.contains(&&*entry.key) && !entry.key.starts_with("x-")) {
            let help = match (foreign_keys::advice(&entry.key, keys), meant(&entry.key, keys)) {
                _ if entry.key.contains('\u{a0}') => "it holds a no-break space; use ordinary spaces".into(),
                (Some(advice), _) => advice.into(),
                (None, Some(key)) => format!("did you mean `{key}`?"),
                (None, None) => format!("the keys here are {}", listed(keys)),
            };
            self.report(&entry.key_span, format!("unknown key `{}`", shortened(&entry.key)), help);
        }
        Fields::of(entries)
    }

    /// Reads text that is not empty. `what` names the value in errors, such as "a command".
    pub fn text(&mut self, node: &Node, what: &str) -> Option<SpannedText> {
        match node.text() {
            Some(text) if !text.trim().is_empty() => {
                return Some(SpannedText { text: text.into(), span: node.span.clone() });
            }
            Some(_) => {
                self.report(&node.span, format!("expected {what}, found nothing"), "give a value, or remove the key")
            }
            None => self.mismatch(node, what, "put quotes around text that holds `: ` or starts with a bracket"),
        }
        None
    }

    /// `what` is "an environment".
    pub fn name(&mut self, node: Option<&Node>, what: &str) -> Option<String> {
        let name = self.text(node?, &format!("the name of {what}"))?;
        self.check(&name.span, names::check_name(what, &name.text));
        Some(name.text)
    }

    /// A list of words without repeats. One word stands for a list of one. Lists in it, such as aliases, are joined.
    pub fn texts(&mut self, node: Option<&Node>, what: &str) -> Vec<SpannedText> {
        let joined = items(node).iter().flat_map(|item| match &item.value {
            Value::List(inner) => inner,
            _ => std::slice::from_ref(item),
        });
        let mut words: Vec<SpannedText> = joined.filter_map(|item| self.text(item, what)).collect();
        let mut seen = HashSet::new();
        words.retain(|word| seen.insert(word.text.clone()));
        words
    }

    pub fn variables(&mut self, node: Option<&Node>) -> Variables {
        let entries = node.map(|node| self.entries(node, "variable", "NAME: value")).unwrap_or_default();
        let mut variables = Variables::new();
        for Entry { key, key_span, value } in entries {
            self.check(key_span, names::check_variable_name(key));
            let Some(text) = value.text() else {
                self.mismatch(value, "text", "a variable holds text; put quotes around the value");
                continue;
            };
            self.check(&value.span, names::check_value("this value", text));
            variables.insert(key.to_string(), text.into());
        }
        variables
    }

    /// A word that `parse` understands.
    pub fn parsed<T>(
        &mut self,
        node: Option<&Node>,
        what: &str,
        help: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Option<T> {
        let word = self.text(node?, what)?;
        let value = parse(&word.text);
        if value.is_none() {
            self.report(&word.span, format!("`{}` is not {what}", shortened(&word.text)), help);
        }
        value
    }

    /// Without one, `false`.
    pub fn flag(&mut self, node: Option<&Node>) -> bool {
        self.parsed(node, "true or false", "write `true` or `false`", |text| text.parse().ok()).unwrap_or(false)
    }

    /// `${secret:NAME}` gives the name. `what` is "a password".
    pub fn secret_name(&mut self, node: Option<&Node>, what: &str) -> Option<String> {
        let node = node?;
        let name = node.text().and_then(|text| text.strip_prefix("${secret:")?.strip_suffix('}'));
        let name = name.filter(|name| names::check_variable_name(name).is_ok());
        if name.is_none() {
            let message = format!("{what} must be one of the pipeline's secrets");
            self.report(&node.span, message, "write `\"${secret:NAME}\"`");
        }
        name.map(String::from)
    }

    pub fn when(&mut self, node: Option<&Node>) -> When {
        let help = match node.and_then(Node::text) {
            Some("manual") => "write `manual: true` on the stage",
            _ => "write `passed`, `failed` or `always`",
        };
        let when = self.parsed(node, "a value of `when`", help, |text| match text {
            "passed" => Some(When::Passed),
            "failed" => Some(When::Failed),
            "always" => Some(When::Always),
            _ => None,
        });
        when.unwrap_or_default()
    }

    pub fn duration(&mut self, node: Option<&Node>) -> Option<Duration> {
        let help = "give a number and a unit, such as `90s`, `15m` or `1h 30m`, above zero and up to a year";
        self.parsed(node, "a duration", help, crate::time::parse_duration)
    }
}

/// The items of a list. Nothing is an empty list, and anything else a list of one.
pub fn items(node: Option<&Node>) -> &[Node] {
    match node {
        Some(Node { value: Value::List(items), .. }) => items,
        Some(node) if !node.is_null() => std::slice::from_ref(node),
        _ => &[],
    }
}
