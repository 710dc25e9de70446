//! The instances that the files declare.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::text::wording::{listed, suggest};

use crate::findings::{Findings, Word};
use crate::graph::{Component, Graph};
use crate::lists::{self, split};
use crate::state::{Goal, Instance};
use crate::syntax::{Block, is_identifier, without_quotes};
use crate::values;

const MAX_INSTANCES: usize = 10_000;

pub const NAME_HELP: &str = "use A-Z, a-z, digits, spaces, `_`, `-` and `.`, and start with a letter";

pub fn is_name(text: &str) -> bool {
    is_identifier(text, ". ")
}

/// By their paths from some parent.
type Tree = BTreeMap<String, Instance>;

struct Reader<'a> {
    graph: &'a Graph,
    findings: &'a mut Findings,
    is_past_limit: bool,
}

pub fn read(blocks: &[Block], graph: &Graph, findings: &mut Findings) -> Tree {
    Reader { graph, findings, is_past_limit: false }.siblings(blocks, None)
}

impl<'a> Reader<'a> {
    fn siblings(&mut self, blocks: &[Block], parent: Option<&Word>) -> Tree {
        let mut tree = Tree::new();
        let mut taken = BTreeMap::<String, (&Word, bool)>::new();
        for block in blocks {
            let instance = self.instance(block, parent);
            let inner = self.siblings(&block.children, Some(&block.name));
            let get = |key: &str| block.properties.iter().find(|(it, _)| it.text == key).map(|(_, value)| value);
            let count = get("count").map_or(1, |count| self.count(count));
            let Some(name) = self.name(block, get("name")).filter(|_| !self.is_past_limit) else { continue };
            if count.saturating_mul(inner.len() + 1).saturating_add(tree.len()) > MAX_INSTANCES {
                let message = format!("a model has at most {MAX_INSTANCES} instances");
                self.findings.error("limit", get("count").unwrap_or(name), message, "lower some `count`");
                self.is_past_limit = true;
                continue;
            }
            let stem = without_quotes(&name.text).unwrap_or(&name.text);
            let width = count.to_string().len();
            for number in 1..=count {
                let own = if count == 1 { stem.trim().into() } else { format!("{stem}{number:0width$}") };
                if let Some((first, was_counted)) = taken.insert(own.clone(), (name, count > 1)) {
                    let check = if was_counted || count > 1 { "count-clash" } else { "duplicate-name" };
                    let help = format!("rename this, or the one at {}", first.place());
                    self.findings.error(check, name, format!("two instances here are named `{own}`"), help);
                }
                tree.extend(inner.iter().map(|(path, it)| (format!("/{own}{path}"), it.clone())));
                tree.insert(format!("/{own}"), instance.clone());
            }
        }
        tree
    }

    fn name<'b>(&mut self, block: &Block, name: Option<&'b Word>) -> Option<&'b Word> {
        match name {
            None if block.is_damaged => {}
            None => self.findings.error("missing-name", &block.name, "this instance has no name", "add `name: …;`"),
            Some(name) if is_name(without_quotes(&name.text).unwrap_or(&name.text)) => return Some(name),
            Some(name) => {
                let message = format!("{} cannot be the name of an instance", name.quoted());
                self.findings.error("bad-name", name, message, NAME_HELP);
            }
        }
        None
    }

    fn count(&mut self, count: &Word) -> usize {
        match count.text.trim().parse() {
            Ok(number @ 2..) => return number,
            Ok(1) => self.findings.warn("bad-count", count, "a `count` of 1 changes nothing", "remove it"),
            _ => {
                self.findings.error("bad-count", count, format!("{} is not a count", count.quoted()), "give 1 or more")
            }
        }
        1
    }

    fn instance(&mut self, block: &Block, parent: Option<&Word>) -> Instance {
        let mut it = Instance { is_declared: true, goal: Goal::Started, ..Instance::of(&block.name.text) };
        let component = self.component(&block.name, parent);
        for (key, value) in &block.properties {
            let text = without_quotes(&value.text).unwrap_or(&value.text);
            match key.text.as_str() {
                "name" | "count" | "channels" => {}
                "instance-state" => {
                    it.goal = Goal::from_words(text).unwrap_or_else(|| {
                        let message = format!("{} is not a state, and counts as NOT_DEPLOYED", value.quoted());
                        self.findings.warn("unknown-state", value, message, Goal::HELP);
                        Goal::NotDeployed
                    })
                }
                "instance-data" => {
                    let pairs = text.split(',').filter_map(|pair| pair.split_once('='));
                    it.target = pairs
                        .filter(|(key, _)| key.trim() == "target")
                        .map(|it| it.1.trim().into())
                        .next()
                        .or(it.target);
                }
                "data.target" => it.target = Some(text.trim().into()),
                data if data.starts_with("data.") => {}
                name if !is_identifier(name, ".") => {
                    let message = format!("{} cannot be the name of a variable", key.quoted());
                    self.findings.error("bad-name", key, message, "use A-Z, a-z, digits, `_`, `-` and `.`");
                }
                name => {
                    component.into_iter().for_each(|component| self.check_override(component, key, text));
                    it.overrides.insert(name.into(), text.into());
                }
            }
        }
        let lacking = component.map(|component| values::lacking(component, &it.overrides)).unwrap_or_default();
        if let Some(first) = lacking.first().filter(|_| !block.is_damaged) {
            let message = format!("this instance has no value for {}", listed(&lacking));
            self.findings.error(
                "missing-value",
                &block.name,
                message,
                format!("add `{first}: …;`, or a default in the graph"),
            );
        }
        it
    }

    fn component(&mut self, name: &Word, parent: Option<&Word>) -> Option<&'a Component> {
        let components = &self.graph.components;
        if !components.contains_key(&name.text) {
            if lists::check_type_name(name, "a component", self.findings) {
                self.findings.unknown("unknown-component", name, "component", components.keys());
            }
        } else if parent.is_none_or(|parent| components.contains_key(&parent.text))
            && let Some((message, help)) = self.graph.misplacement(&name.text, parent.map(|it| it.text.as_str()))
            && !self.findings.has_gaps
        {
            self.findings.error("misplaced-instance", name, message, help);
        }
        components.get(&name.text)
    }

    fn check_override(&mut self, component: &Component, key: &Word, value: &str) {
        let matches: Vec<_> =
            component.exports.iter().filter(|(full, _)| values::overrides(component, &key.text, full)).collect();
        if matches.iter().any(|(_, export)| export.is_random_port) && !matches!(value.trim().parse(), Ok(1..=u16::MAX))
        {
            self.findings.error("random-value", key, format!("{} must be a port", key.quoted()), "give 1 to 65535");
        } else if matches.is_empty() {
            let locals: BTreeSet<&str> = component.exports.keys().map(|full| split(full).1).collect();
            let message = format!("the component exports no {}, so only its own recipe sees this", key.quoted());
            self.findings.warn("unknown-override", key, message, suggest(&key.text, "exports", locals));
        } else if matches.len() > 1 {
            let message = format!("this sets {}", listed(matches.iter().map(|(full, _)| full)));
            self.findings.warn("ambiguous-override", key, message, "give a full name to set only one");
        }
    }
}
