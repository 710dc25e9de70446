//! `application.properties`: the application's name, its entry points, and what it shows to others.

use std::collections::BTreeMap;

use pipeline_core::text::wording::suggest;

use crate::findings::{Findings, Word};
use crate::graph::Graph;
use crate::sources::Project;
use crate::syntax::is_identifier;

pub const DESCRIPTOR: &str = "descriptor/application.properties";

#[derive(Debug, Default)]
pub struct Descriptor {
    pub name: String,
    pub version: String,
    pub description: String,
    pub tags: Vec<String>,
    pub exports_prefix: Option<String>,
    /// Each alias, with the variable that it stands for.
    pub(super) exports: BTreeMap<String, Word>,
    pub(super) graph_entry: Option<Word>,
    pub(super) instance_entry: Option<Word>,
}

fn is_version(text: &str) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    text.split_once('.').is_some_and(|(major, rest)| {
        let qualifier = rest.trim_start_matches(is_digit);
        let is_qualified = qualifier.is_empty() || (qualifier.starts_with(['.', '-']) && qualifier.len() > 1);
        !major.is_empty() && major.chars().all(is_digit) && qualifier.len() < rest.len() && is_qualified
    })
}

fn is_name(text: &str) -> bool {
    let is_mark = |c: char| ('\u{300}'..='\u{36f}').contains(&c);
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_alphanumeric() || "_.() -".contains(c) || is_mark(c))
}

/// `None` if the project has none.
pub fn read(project: &mut Project<'_>) -> Option<Descriptor> {
    project.files.get(DESCRIPTOR)?;
    let Some(pairs) = project.properties(DESCRIPTOR) else { return Some(Descriptor::default()) };
    let whole = project.whole(DESCRIPTOR);
    let findings = &mut project.findings;
    let get = |key: &str| {
        let is_meant = |name: &str| name == key || name.strip_prefix("application-") == Some(key);
        pairs.iter().rev().find(|(name, value)| is_meant(name) && !value.text.is_empty()).map(|it| it.1.clone())
    };
    let mut required = |key: &str, example: &str| {
        let value = get(key);
        if value.is_none() {
            findings.error("descriptor", &whole, format!("`{key}` is missing"), format!("add `{key} = {example}`"));
        }
        value
    };
    let [name, version, graph_entry] = [("name", "shop"), ("version", "1.0"), ("graph-entry-point", "main.graph")]
        .map(|(key, example)| required(key, example));
    let prefix = get("exports").map_or_else(|| get("exports-prefix"), |_| required("exports-prefix", "Shop"));
    if let Some(name) = name.as_ref().filter(|name| !is_name(&name.text)) {
        let help = "start with a letter, and go on with letters, digits, spaces and `_.()-`";
        findings.error("descriptor", name, format!("{} cannot be an application's name", name.quoted()), help);
    }
    if let Some(version) = version.as_ref().filter(|version| !is_version(&version.text)) {
        let report = if version.text.contains("${") { Findings::warn } else { Findings::error };
        report(
            findings,
            "descriptor",
            version,
            format!("{} is not a version", version.quoted()),
            "write it like `1.2.0`",
        );
    }
    if get("dsl-id").is_none() {
        findings.warn("descriptor", &whole, "`dsl-id` is missing", "add `dsl-id = roboconf-1.0`");
    }
    if let Some(prefix) = prefix.as_ref().filter(|prefix| !is_identifier(&prefix.text, "")) {
        findings.error("bad-name", prefix, format!("{} cannot be a prefix", prefix.quoted()), "write it like `Shop`");
    }
    let text = |word: Option<Word>| word.map(|word| word.text).unwrap_or_default();
    Some(Descriptor {
        name: text(name),
        version: text(version),
        description: text(get("description")),
        tags: text(get("tags"))
            .split(',')
            .map(|tag| tag.trim().into())
            .filter(|tag: &String| !tag.is_empty())
            .collect(),
        exports_prefix: prefix.map(|prefix| prefix.text),
        exports: get("exports").map(|list| aliases(&list, findings)).unwrap_or_default(),
        graph_entry,
        instance_entry: get("instance-entry-point"),
    })
}

fn aliases(list: &Word, findings: &mut Findings) -> BTreeMap<String, Word> {
    let mut aliases = BTreeMap::new();
    for item in list.text.split(',').map(str::trim).filter(|item| !item.is_empty()) {
        match item.split_whitespace().collect::<Vec<_>>()[..] {
            [name, word, alias] if word.eq_ignore_ascii_case("as") && is_identifier(alias, ".") => {
                if aliases.insert(alias.into(), Word { text: name.into(), ..list.clone() }).is_some() {
                    findings.error("descriptor", list, format!("the alias `{alias}` is given twice"), "rename one");
                }
            }
            _ => findings.error("descriptor", list, "an export cannot be read", "write each like `Apache.ip as lb_ip`"),
        }
    }
    aliases
}

impl Descriptor {
    pub(super) fn check_exports(&self, graph: &Graph, findings: &mut Findings) {
        let known = || graph.components.values().flat_map(|component| component.exports.keys());
        for name in self.exports.values().filter(|name| known().all(|it| *it != name.text)) {
            let help = suggest(&name.text, "exports", known().map(String::as_str));
            findings.error("unresolved-import", name, format!("no component exports {}", name.quoted()), help);
        }
    }
}
