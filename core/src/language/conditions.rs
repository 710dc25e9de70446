//! The keys `only` and `except`.

use std::collections::BTreeMap;

use super::grammar::ConditionKey;
use super::reader::{Reader, items};
use super::stage::StageReferences;
use super::triggers::patterns;
use super::yaml::{Entry, Node, Value};
use crate::definition::{Condition, Definition, Stage, TriggerEvent, When};
use crate::names;
use crate::text::paths::path_within;
use crate::text::patterns::{self, split_sign};
use crate::text::wording::{shortened, suggest};

/// These have no value until the stage starts.
const UNKNOWN_BEFORE_START: [&str; 5] =
    ["PIPELINE_RUN", "PIPELINE_ATTEMPT", names::OUTPUT_VARIABLE, names::RUN_URL_VARIABLE, names::WORKSPACE_VARIABLE];

/// `key` is `only` or `except`. The paths are from `folder`.
pub fn read(reader: &mut Reader, key: &str, node: Option<&Node>, folder: &str) -> Vec<Condition> {
    if let Some(empty) = node.filter(|node| key == "only" && items(Some(node)).is_empty()) {
        reader.report(&empty.span, "this stage would never run", "give a condition, or remove the key");
    }
    items(node).iter().map(|item| condition(reader, key, item, folder)).collect()
}

fn condition(reader: &mut Reader, key: &str, node: &Node, folder: &str) -> Condition {
    let problems = reader.problems.len();
    let fields = reader.fields::<ConditionKey>(node, &format!("{key}: {{ branches: [main] }}"));
    let from_top = |pattern: String| {
        let (sign, path) = split_sign(&pattern);
        path_within(folder, path).filter(|_| !folder.is_empty()).map_or(pattern.clone(), |path| format!("{sign}{path}"))
    };
    let condition = Condition {
        branches: patterns(reader, fields.get(ConditionKey::Branches)),
        tags: patterns(reader, fields.get(ConditionKey::Tags)),
        events: items(fields.get(ConditionKey::Events)).iter().filter_map(|item| event(reader, item)).collect(),
        paths: Vec::from_iter(patterns(reader, fields.get(ConditionKey::Paths)).into_iter().map(from_top)),
        variables: fields.get(ConditionKey::Variables).map(|node| variables(reader, node)).unwrap_or_default(),
    };
    if let Some(list) = fields.get(ConditionKey::Paths) {
        condition.paths.iter().for_each(|path| super::paths::check_path(reader, &list.span, split_sign(path).1));
        if condition.paths.iter().any(|path| crate::variables::has_placeholder(path)) {
            reader.report(&list.span, "the `paths` of a condition take no variables", "write the paths out");
        }
    }
    if reader.problems.len() > problems {
        return condition;
    }
    let lists = [ConditionKey::Events, ConditionKey::Paths].map(|key| fields.get(key));
    if condition == Condition::default() {
        let message = if key == "only" { "this stage would never run" } else { "this condition is empty" };
        reader.report(&node.span, message, "give `branches`, `tags`, `events`, `paths` or `variables`");
    } else if let Some(empty) = lists.into_iter().flatten().find(|list| items(Some(list)).is_empty()) {
        reader.report(&empty.span, "this list is empty", "give at least one item, or remove the key");
    } else if condition.names_refs() && condition.events == [TriggerEvent::PullRequest] {
        let help = "a pull request is on no branch; for its target write `variables: { PIPELINE_BASE_BRANCH: main }`";
        reader.warn(&node.span, "this condition never holds", help);
    }
    condition
}

fn event(reader: &mut Reader, node: &Node) -> Option<TriggerEvent> {
    let help = suggest(node.text().unwrap_or_default(), "events", TriggerEvent::NAMES);
    reader.parsed(Some(node), "an event", &help, |text| text.parse().ok())
}

fn variables(reader: &mut Reader, node: &Node) -> BTreeMap<String, Vec<String>> {
    let mut variables = BTreeMap::new();
    for Entry { key, key_span, value } in reader.entries(node, "variable", "variables: { DEPTH: full }") {
        if UNKNOWN_BEFORE_START.contains(&&**key) {
            reader.report(key_span, format!("`{key}` has no value until the stage starts"), "test it in a script");
        } else if !names::BUILT_IN_VARIABLES.contains(&&**key) {
            reader.check(key_span, names::check_variable_name(key));
        }
        let values = if let Value::List(values) = &value.value { values } else { std::slice::from_ref(value) };
        if values.is_empty() {
            reader.report(&value.span, "this list is empty", "give at least one value");
        }
        let mut accepted = Vec::new();
        for item in values {
            match item.text().map(|text| (text, patterns::check(text))) {
                Some((text, Err(problem))) if !text.is_empty() => {
                    reader.report(&item.span, format!("invalid pattern: {problem}"), "write it like `full` or `v*`");
                }
                Some((text, _)) => accepted.push(text.to_owned()),
                None => reader.mismatch(item, "a value", "give a value, a pattern, or a list of them"),
            }
        }
        variables.insert(key.to_string(), accepted);
    }
    variables
}

/// What only the whole file shows.
pub fn check(reader: &mut Reader, definition: &Definition, mentions: &[StageReferences]) {
    let by_name = BTreeMap::from_iter(definition.stages.iter().map(|stage| (&stage.name, stage)));
    for (stage, mentions) in definition.stages.iter().zip(mentions) {
        for name in stage.conditions().flat_map(|condition| condition.variables.keys()) {
            check_variable(reader, definition, stage, mentions, name);
        }
        for need in mentions.needs.iter().filter(|need| !stage.optional_needs.contains(&need.text)) {
            if stage.when == When::Passed && by_name.get(&need.text).is_some_and(|it| may_be_skipped_alone(it, stage)) {
                let needed = crate::definition::matrix::group_of(&need.text);
                let own = crate::definition::matrix::group_of(&stage.name);
                let message = format!("`{own}` is skipped whenever a condition skips `{needed}`");
                let help = format!(
                    "to go on without it, write `{{ stage: {needed}, optional: true }}`; if the skip is meant, \
                     give `{own}` the same condition"
                );
                reader.warn(&need.span, message, help);
            }
        }
    }
}

/// Whether the conditions of the need can skip it in a run in which those of the stage hold.
fn may_be_skipped_alone(need: &Stage, stage: &Stage) -> bool {
    let implies_any = |one: &Condition, others: &[Condition]| others.iter().any(|other| one.implies(other));
    let shares_only =
        need.only.is_empty() || (!stage.only.is_empty() && stage.only.iter().all(|own| implies_any(own, &need.only)));
    !shares_only || !need.except.iter().all(|its| implies_any(its, &stage.except))
}

fn check_variable(reader: &mut Reader, definition: &Definition, stage: &Stage, mentions: &StageReferences, name: &str) {
    let about = format!("a condition of `{}` tests `{}`", stage.name, shortened(name));
    let is_own = stage.env.contains_key(name) && !stage.expansions.contains_key(name);
    let is_secret = stage.secret_variables.contains_key(name) || stage.secrets.iter().any(|secret| secret == name);
    let mut known = Vec::from_iter(definition.params.keys().chain(definition.env.keys()).map(String::as_str));
    known.extend(names::BUILT_IN_VARIABLES.into_iter().chain(names::RUN_VARIABLES).chain(["CI"]));
    if is_secret {
        reader.report(&mentions.place, format!("{about}, which is a secret"), "test it in a script");
    } else if !is_own && (stage.expansions.contains_key(name) || definition.expansions.contains_key(name)) {
        let help = "test the variables that it is built from";
        reader.report(&mentions.place, format!("{about}, which is built with `expand`"), help);
    } else if !is_own && !known.contains(&name) && definition.settings.is_none() {
        let is_written = |other: &Stage| other.steps.iter().any(|step| step.mentions(name));
        if stage.needs.is_empty() || !definition.stages.iter().any(is_written) {
            let help = format!("declare it in `params`, unless it is an output; {}", suggest(name, "variables", known));
            reader.warn(&mentions.place, format!("{about}, which this file does not set"), help);
        }
    }
}
