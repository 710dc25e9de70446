//! Components and facets, with all that each inherits.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::text::wording::suggest;

use crate::findings::{Findings, Word};
use crate::lists::{self, Export, Imported, split};
use crate::state::Import;
use crate::syntax::{Block, Kind, is_identifier};

const MAX_TYPES: usize = 1000;
const MAX_ANCESTORS: usize = 50;

/// A component or a facet, as it is written.
#[derive(Debug)]
pub struct Declared {
    pub name: Word,
    pub description: String,
    pub is_damaged: bool,
    pub installer: Option<Word>,
    pub children: Vec<Word>,
    pub facets: Vec<Word>,
    pub extends: Vec<Word>,
    pub exports: Vec<(String, Export)>,
    pub imports: Vec<Imported>,
}

#[derive(Debug, Default)]
pub struct Component {
    /// Itself, then what it extends, nearest first.
    pub(super) lineage: Vec<String>,
    pub(super) installer: Option<Word>,
    pub(super) facets: BTreeSet<String>,
    /// By their full names.
    pub(super) exports: BTreeMap<String, Export>,
    pub(super) imports: BTreeMap<String, Imported>,
    pub(super) children: BTreeSet<String>,
    pub(super) parents: BTreeSet<String>,
}

#[derive(Debug, Default)]
pub struct Graph {
    pub components: BTreeMap<String, Component>,
    pub(super) declared: BTreeMap<String, Declared>,
    pub(super) facets: BTreeMap<String, Declared>,
}

fn declare(block: &Block, findings: &mut Findings) -> Declared {
    let name = block.name.clone();
    let description = block.description.clone();
    let is_damaged = block.is_damaged;
    let mut it = Declared {
        name,
        description,
        is_damaged,
        installer: Default::default(),
        children: Default::default(),
        facets: Default::default(),
        extends: Default::default(),
        exports: Default::default(),
        imports: Default::default(),
    };
    let keys: &[&str] = match block.kind {
        Kind::Facet => &["children", "exports", "extends"],
        _ => &["children", "exports", "extends", "facets", "imports", "installer"],
    };
    for (key, value) in &block.properties {
        match keys.contains(&key.text.as_str()).then_some(key.text.as_str()) {
            Some("children") => it.children = lists::names(value, "a child", findings),
            Some("facets") => it.facets = lists::names(value, "a facet", findings),
            Some("extends") => it.extends = lists::names(value, "what is extended", findings),
            Some("exports") => it.exports.extend(lists::exports(value, findings)),
            Some("imports") => it.imports.extend(lists::imports(value, findings)),
            Some(_) if is_identifier(value.text.trim(), ". ") => it.installer = Some(value.part(value.text.trim())),
            Some(_) => {
                it.is_damaged = true;
                let message = format!("{} cannot be the name of an installer", value.quoted());
                findings.error("bad-name", value, message, "write `target`, `script` or `puppet`, with no quotes");
            }
            None => {
                it.is_damaged = true;
                let help = suggest(&key.text, "keys here", keys.iter().copied());
                findings.error("unknown-property", key, format!("unknown key {}", key.quoted()), help);
            }
        }
    }
    if let (Some(second), Kind::Component) = (it.extends.get(1), block.kind) {
        findings.error("several-extended", second, "a component extends one other", "share the rest through facets");
        it.extends.truncate(1);
    }
    it
}

/// The names, and all that they extend, nearest first.
pub fn closure<'a>(types: &'a BTreeMap<String, Declared>, names: impl Iterator<Item = &'a Word>) -> Vec<&'a Declared> {
    let mut found = Vec::new();
    let mut seen = BTreeSet::new();
    let mut unseen = std::collections::VecDeque::from_iter(names);
    while let Some(name) = unseen.pop_front() {
        if let Some(it) = types.get(&name.text).filter(|_| seen.insert(&name.text)) {
            found.push(it);
            unseen.extend(&it.extends);
        }
    }
    found
}

fn full_name(owner: &str, key: &str) -> String {
    if split(key).0 == owner { key.into() } else { format!("{owner}.{key}") }
}

impl Graph {
    pub(super) fn of(blocks: &[Block], findings: &mut Findings) -> Self {
        let mut graph = Self::default();
        if let Some(block) = blocks.get(MAX_TYPES) {
            findings.error(
                "limit",
                &block.name,
                format!("a graph has at most {MAX_TYPES} types"),
                "split the application",
            );
            findings.has_gaps = true;
        }
        for block in blocks.iter().take(MAX_TYPES) {
            let it = declare(block, findings);
            let name = &block.name;
            let (own, other, what) = match block.kind {
                Kind::Facet => (&mut graph.facets, &graph.declared, "a facet"),
                _ => (&mut graph.declared, &graph.facets, "a component"),
            };
            if let Some(first) = other.get(&name.text) {
                let message = format!("{} names both a component and a facet", name.quoted());
                findings.error(
                    "conflicting-name",
                    name,
                    message,
                    format!("rename this, or the one at {}", first.name.place()),
                );
            }
            if let Some(first) = own.get(&name.text) {
                let help = format!("rename this, or the one at {}", first.name.place());
                findings.error("duplicate-name", name, format!("{} is defined twice", name.quoted()), help);
            } else if lists::check_type_name(name, what, findings) {
                own.insert(name.text.clone(), it);
            }
        }
        graph.components =
            graph.declared.iter().map(|(name, it)| (name.clone(), graph.inherit(it, findings))).collect();
        graph.nest();
        graph
    }

    fn inherit(&self, declared: &Declared, findings: &mut Findings) -> Component {
        let mut it = Component::default();
        let mut lineage = closure(&self.declared, [&declared.name].into_iter());
        if lineage.len() > MAX_ANCESTORS {
            findings.error(
                "limit",
                &declared.name,
                format!("`extends` goes at most {MAX_ANCESTORS} deep"),
                "use facets",
            );
            lineage.truncate(1);
        }
        for step in lineage.into_iter().rev() {
            let name = &step.name.text;
            for facet in closure(&self.facets, step.facets.iter()) {
                it.facets.insert(facet.name.text.clone());
                for (key, export) in &facet.exports {
                    it.exports.entry(full_name(&facet.name.text, key)).or_insert_with(|| export.clone());
                }
            }
            for (key, export) in &step.exports {
                let is_full = it.exports.contains_key(key) || split(key).0 == name;
                let alike = it.exports.iter_mut().filter(|(other, _)| !is_full && split(other).1 == key);
                alike.for_each(|(_, inherited)| *inherited = export.clone());
                it.exports.insert(if is_full { key.clone() } else { full_name(name, key) }, export.clone());
            }
            // Where inherited names differ in their values, that of the nearest component counts.
            let mut inherited = Vec::from_iter(it.exports.clone());
            inherited.sort_by_key(|(full, _)| it.lineage.first().is_none_or(|nearest| nearest != split(full).0));
            for (full, export) in inherited {
                it.exports.entry(format!("{name}.{}", split(&full).1)).or_insert(export);
            }
            it.imports.extend(step.imports.iter().map(|import| (import.name.text.clone(), import.clone())));
            it.installer = step.installer.clone().or(it.installer);
            it.lineage.insert(0, name.clone());
        }
        it
    }

    /// The children that it names itself, by what it extends, and by its facets.
    fn named_children<'a>(&'a self, component: &'a Component) -> impl Iterator<Item = &'a Word> {
        let own = component.lineage.iter().filter_map(|name| self.declared.get(name));
        own.chain(component.facets.iter().filter_map(|name| self.facets.get(name))).flat_map(|it| &it.children)
    }

    fn nest(&mut self) {
        let mut stand_for: BTreeMap<&str, Vec<&String>> = BTreeMap::new();
        for (name, it) in &self.components {
            it.lineage.iter().chain(&it.facets).for_each(|kind| stand_for.entry(kind).or_default().push(name));
        }
        let mut pairs = Vec::new();
        for (name, it) in &self.components {
            let named: BTreeSet<&str> = self.named_children(it).map(|child| child.text.as_str()).collect();
            let children: BTreeSet<_> = named.into_iter().filter_map(|it| stand_for.get(it)).flatten().collect();
            pairs.extend(children.into_iter().map(|child| (name.clone(), (*child).clone())));
        }
        for (parent, child) in pairs {
            self.components.entry(parent.clone()).or_default().children.insert(child.clone());
            self.components.entry(child).or_default().parents.insert(parent);
        }
    }

    /// Why an instance of the component cannot stand in one of `parent`, and what to do.
    pub(super) fn misplacement(&self, component: &str, parent: Option<&str>) -> Option<(String, String)> {
        let parents = &self.components.get(component)?.parents;
        let help = match parents.is_empty() {
            true => "it is a root; put it at the top, or add it to some `children`".into(),
            false => format!("it can stand in {}", pipeline_core::text::wording::listed(parents)),
        };
        match parent {
            None if !parents.is_empty() => Some((format!("`{component}` cannot stand at the top"), help)),
            Some(parent) if !parents.contains(parent) => {
                Some((format!("`{component}` cannot stand in `{parent}`"), help))
            }
            _ => None,
        }
    }
}

impl Component {
    /// `bash` is the older name of `script`.
    pub fn installer(&self) -> &str {
        match self.installer.as_ref().map_or("", |name| name.text.as_str()) {
            "bash" => "script",
            name => name,
        }
    }

    pub fn is_host(&self) -> bool {
        self.installer() == "target"
    }

    pub(super) fn prefixes(&self) -> BTreeSet<&str> {
        self.exports.keys().map(|name| split(name).0).collect()
    }

    /// By prefix. One is mandatory if any of its variables is.
    pub(super) fn wants(&self) -> BTreeMap<String, Import> {
        let mut wants: BTreeMap<String, Import> = BTreeMap::new();
        for (name, import) in &self.imports {
            let (prefix, local) = split(name);
            let want = wants.entry(prefix.into()).or_insert_with(|| Import { is_optional: true, ..Import::default() });
            want.names.insert(local.into());
            want.is_optional &= import.is_optional;
            want.is_external |= import.is_external;
        }
        wants
    }
}
