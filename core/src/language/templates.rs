//! `extends` and `with`: merges a stage into what it extends, and fills in values.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::rc::Rc;

use super::grammar::{EnvValueKey, KeyName, ServiceKey, StageKey, StepKey, TemplateKey};
use super::reader::{Fields, Reader};
use super::references::spellings;
use super::yaml::{Entry, Node, Value};
use crate::text::wording::{shortened, suggest};
use crate::{Variables, names};

const MAX_DEPTH: usize = 16;

/// These are laid over what they extend key by key. Any other key replaces it whole.
const MERGED: &[StageKey] = &[StageKey::Env, StageKey::Artifacts, StageKey::Reports, StageKey::Services];

fn is_among(entry: &Entry, keys: &[impl KeyName]) -> bool {
    keys.iter().any(|key| key.name() == &*entry.key)
}

/// A template, or a stage as it is written.
#[derive(Clone)]
pub struct Part {
    /// What stands before the names of its file: `services/api:`, `acme/` or nothing.
    pub prefix: String,
    pub entry: Entry,
    pub is_template: bool,
}

impl Part {
    pub fn name(&self) -> String {
        format!("{}{}", self.prefix, self.entry.key)
    }
}

#[derive(Default)]
pub struct Catalogue {
    /// By whole name, and whether it is a template.
    pub parts: HashMap<(String, bool), Part>,
    /// Some file could not be read, and may have what is asked for.
    pub has_gaps: bool,
}

#[derive(Default)]
pub struct Flat {
    pub entries: Vec<Entry>,
    /// `None` for one that must still be given.
    pub params: BTreeMap<String, Option<String>>,
    pub library: Option<String>,
    /// The keys that were written, also those that were written only to take an inherited value away.
    written: HashSet<Rc<str>>,
}

impl Flat {
    /// Adds the keys of `defaults` that the stage does not set. A key without a value takes its default away.
    pub fn add_defaults(&mut self, defaults: &[&Entry]) {
        self.entries.retain(|own| !own.value.is_null() || defaults.iter().all(|default| default.key != own.key));
        let unset = defaults.iter().filter(|default| !self.written.contains(&default.key) && !default.value.is_null());
        self.entries.extend(unset.map(|default| (*default).clone()));
    }
}

fn own_entries(node: &Node) -> &[Entry] {
    if let Value::Map(entries) = &node.value { entries } else { &[] }
}

impl Catalogue {
    /// `None` if something that it extends is missing, which has then been reported.
    pub fn flatten(&self, reader: &mut Reader, part: &Part, depth: usize) -> Option<Flat> {
        let own = reader.entries(&part.entry.value, "key", "build: { run: make }");
        let fields = Fields::<StageKey>::of(own.clone());
        let mut flat = Flat::default();
        if let Some(node) = fields.get(StageKey::Extends) {
            let name = reader.text(node, "the name of a template or stage")?;
            let is_other = |key: &(String, bool)| *key != (part.name(), part.is_template);
            let keys =
                spellings(&part.prefix, &name.text).into_iter().flat_map(|name| [(name.clone(), true), (name, false)]);
            let Some(base) = keys.filter(is_other).find_map(|key| self.parts.get(&key)) else {
                if !self.has_gaps && !reader.is_full() {
                    let mut known: Vec<&str> = self
                        .parts
                        .keys()
                        .filter(|key| is_other(key))
                        .map(|(name, _)| name.trim_start_matches(&part.prefix))
                        .collect();
                    known.sort_unstable();
                    let message = format!("there is no other template or stage `{}`", shortened(&name.text));
                    reader.report(&name.span, message, suggest(&name.text, "templates and stages", known));
                }
                return None;
            };
            if depth == MAX_DEPTH {
                reader.report(
                    &name.span,
                    format!("`extends` goes round in a circle, or deeper than {MAX_DEPTH}"),
                    "remove one of them",
                );
                return None;
            }
            flat = self.flatten(reader, base, depth + 1)?;
        }
        let given = reader.variables(fields.get(StageKey::With));
        for Entry { key, key_span, .. } in fields.get(StageKey::With).map(own_entries).unwrap_or_default() {
            match flat.params.get_mut(&**key) {
                Some(value) => *value = given.get(&**key).cloned(),
                None => {
                    let help = suggest(key, "parameters", flat.params.keys().map(String::as_str));
                    reader.report(key_span, format!("what this extends has no parameter `{}`", shortened(key)), help);
                }
            }
        }
        if let Some(node) = Fields::of(own.clone()).get(TemplateKey::Params).filter(|_| part.is_template) {
            let defaults = reader.variables(Some(node));
            let default =
                |it: &Entry| (it.key.to_string(), defaults.get(&*it.key).cloned().filter(|_| !it.value.is_null()));
            flat.params.extend(own_entries(node).iter().map(default));
        }
        flat.library = part.prefix.strip_suffix('/').map(String::from).or(flat.library);
        let is_of_stage = |entry: &&Entry| {
            !is_among(entry, &[StageKey::Extends, StageKey::With])
                && (!part.is_template || !is_among(entry, &[TemplateKey::Params]))
        };
        if fields.get(StageKey::Run).or(fields.get(StageKey::Steps)).is_some() {
            flat.entries.retain(|entry| !is_among(entry, &[StageKey::Run, StageKey::Steps]));
        }
        flat.written.extend(own.iter().map(|entry| entry.key.clone()));
        own.into_iter()
            .filter(is_of_stage)
            .for_each(|entry| merge_over(&mut flat.entries, entry, is_among(entry, MERGED)));
        Some(flat)
    }
}

/// A key without a value takes away what was there.
fn merge_over(entries: &mut Vec<Entry>, over: &Entry, merges: bool) {
    let below = entries.iter().position(|entry| entry.key == over.key).map(|at| entries.remove(at));
    match (below, &over.value.value) {
        (Some(_), _) if over.value.is_null() => {}
        (Some(below), Value::Map(inner)) if merges => {
            let mut merged = own_entries(&below.value).to_vec();
            inner.iter().for_each(|entry| merge_over(&mut merged, entry, false));
            entries
                .push(Entry { value: Node { value: Value::Map(merged.into()), ..over.value.clone() }, ..over.clone() });
        }
        _ => entries.push(over.clone()),
    }
}

/// Any `${NAME}` that is not among the values stays as it is.
pub fn filled(text: &str, values: &Variables) -> String {
    let mut pieces = text.split("${");
    let mut whole = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let known = piece.split_once('}').and_then(|(name, rest)| Some([values.get(name)?.as_str(), rest]));
        let may_fill = !whole.ends_with('$') && whole.len() <= names::MAX_VALUE;
        whole.extend(known.filter(|_| may_fill).unwrap_or(["${", piece]));
    }
    whole
}

/// What a part of a stage is, as far as filling in values goes.
#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    /// Values are filled in.
    Setting,
    /// A list of steps, or one step.
    Step,
    /// A script, the arguments of a step, or an `expand` value. These get the values as variables.
    Script,
}

impl Place {
    fn of_value(self, entry: &Entry) -> Self {
        let is_step_option =
            is_among(entry, &[StepKey::Dir, StepKey::Image, StepKey::Shell, StepKey::Timeout, StepKey::When]);
        let is_expand = matches!(&entry.value.value, Value::Map(inner) if inner.iter().any(|it| is_among(it, &[EnvValueKey::Expand])))
            && !is_among(entry, &[StageKey::Env]);
        match self {
            _ if is_among(entry, &[ServiceKey::Health]) => Self::Script,
            Self::Setting if is_expand => Self::Script,
            Self::Setting if is_among(entry, &[StageKey::Run, StageKey::Steps]) => Self::Step,
            Self::Setting => Self::Setting,
            Self::Step if is_step_option => Self::Setting,
            _ if matches!(&*entry.key, "name" | "env" | "fleet") => Self::Setting,
            _ => Self::Script,
        }
    }
}

/// `room` is how much more text the pipeline may have.
pub fn fill(node: &Node, values: &Variables, place: Place, room: &mut usize) -> Node {
    *room = room.saturating_sub(16 + node.text().map_or(0, str::len));
    let value = match &node.value {
        _ if *room == 0 => return node.clone(),
        Value::Plain(text) | Value::Quoted(text) if place == Place::Setting && text.contains("${") => {
            let text: Rc<str> = filled(text, values).into();
            *room = room.saturating_sub(text.len());
            Value::Quoted(text)
        }
        Value::List(items) => Value::List(items.iter().map(|item| fill(item, values, place, room)).collect()),
        Value::Map(entries) => {
            let each = |entry: &Entry| Entry {
                value: fill(&entry.value, values, place.of_value(entry), room),
                ..entry.clone()
            };
            Value::Map(entries.iter().map(each).collect())
        }
        other => other.clone(),
    };
    Node { span: node.span.clone(), value }
}
