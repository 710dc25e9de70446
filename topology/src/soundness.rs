//! What can be wrong with a graph as a whole.

use std::collections::{BTreeMap, BTreeSet};

use petgraph::algo::kosaraju_scc;
use petgraph::graph::{DiGraph, NodeIndex};
use pipeline_core::text::wording::{listed, suggest};

use crate::findings::{Findings, Word};
use crate::graph::{Component, Declared, Graph};
use crate::lists::split;

pub fn check(graph: &Graph, is_recipe: bool, entry: &Word, findings: &mut Findings) {
    check_names(graph, findings);
    check_cycles(graph, findings);
    check_imports(graph, is_recipe, findings);
    check_waiting(graph, findings);
    for (name, it) in &graph.components {
        let is_in_doubt = |name: &String| {
            let it = &graph.declared[name];
            it.is_damaged || it.extends.iter().any(|other| !graph.declared.contains_key(&other.text))
        };
        if it.installer.is_none() && !it.lineage.iter().any(is_in_doubt) {
            let help = "add `installer: script;` or `installer: puppet;`, or for a host `installer: target;`";
            findings.error("missing-installer", &graph.declared[name].name, format!("`{name}` has no installer"), help);
        }
    }
    if graph.declared.is_empty() && (!is_recipe || graph.facets.is_empty()) && !findings.has_errors() {
        findings.error("no-root", entry, "the graph has no component", "add one with `installer: target;`");
    }
    if !is_recipe && !findings.has_gaps {
        check_roots(graph, findings);
    }
}

fn check_names(graph: &Graph, findings: &mut Findings) {
    let components = &graph.declared;
    let facets = &graph.facets;
    let both = || components.keys().chain(facets.keys());
    for child in components.values().chain(facets.values()).flat_map(|it| &it.children) {
        if !components.contains_key(&child.text) && !facets.contains_key(&child.text) {
            findings.unknown("unknown-child", child, "type", both());
        }
    }
    for name in components.values().flat_map(|it| &it.extends).filter(|it| !components.contains_key(&it.text)) {
        findings.unknown("unknown-component", name, "component", components.keys());
    }
    let named = components.values().flat_map(|it| &it.facets).chain(facets.values().flat_map(|it| &it.extends));
    for name in named.filter(|it| !facets.contains_key(&it.text)) {
        findings.unknown("unknown-facet", name, "facet", facets.keys());
    }
}

/// The groups of names that lead to one another, each in order.
fn cycles<'a, I: Iterator<Item = &'a String>>(
    names: impl Iterator<Item = &'a String>,
    next: impl Fn(&'a String) -> I,
) -> Vec<Vec<&'a String>> {
    let mut graph = DiGraph::<&String, ()>::new();
    let nodes: BTreeMap<&String, NodeIndex> = names.map(|name| (name, graph.add_node(name))).collect();
    for (name, &from) in &nodes {
        for &to in next(name).filter_map(|to| nodes.get(to)) {
            graph.add_edge(from, to, ());
        }
    }
    let groups = kosaraju_scc(&graph).into_iter().filter(|it| it.len() > 1 || graph.contains_edge(it[0], it[0]));
    groups.map(|group| Vec::from_iter(BTreeSet::from_iter(group.into_iter().map(|node| graph[node])))).collect()
}

fn check_cycles(graph: &Graph, findings: &mut Findings) {
    let mut check_extends = |types: &BTreeMap<String, Declared>| {
        for cycle in cycles(types.keys(), |name| types[name].extends.iter().map(|it| &it.text)) {
            let message = format!("`extends` goes round in a circle: {}", listed(&cycle));
            findings.error("extends-cycle", &types[cycle[0]].name, message, "remove one of these `extends`");
        }
    };
    check_extends(&graph.declared);
    check_extends(&graph.facets);
    for cycle in cycles(graph.components.keys(), |name| graph.components[name].children.iter()) {
        let message = format!("`children` goes round in a circle: {}", listed(&cycle));
        findings.error("children-cycle", &graph.declared[cycle[0]].name, message, "remove one of these children");
    }
}

fn check_imports(graph: &Graph, is_recipe: bool, findings: &mut Findings) {
    let exported: BTreeSet<&str> =
        graph.components.values().flat_map(|it| it.exports.keys()).map(String::as_str).collect();
    let prefixes: BTreeSet<&str> = exported.iter().map(|name| split(name).0).collect();
    for (name, it) in &graph.components {
        let own = it.prefixes();
        for (full, import) in it.imports.iter().filter(|(_, import)| !import.is_external) {
            let (prefix, local) = split(full);
            let facet = graph.facets.get(prefix);
            let is_of_facet = facet.is_some_and(|it| {
                it.exports.iter().any(|(key, _)| local == "*" || [local, full].contains(&key.as_str()))
            });
            let is_there = if local == "*" { prefixes.contains(prefix) } else { exported.contains(full.as_str()) };
            if own.contains(prefix) && !import.is_optional {
                let message = format!("`{name}` exports `{prefix}` itself, so it would wait for itself");
                findings.error("imports-itself", &import.name, message, "add `(optional)`");
            } else if !(is_there || (is_recipe && is_of_facet) || findings.has_gaps || findings.is_full()) {
                let help = match (is_of_facet, local) {
                    (true, _) => format!("give some component `facets: {prefix};`"),
                    (_, "*") => suggest(prefix, "prefixes", prefixes.iter().copied()),
                    _ => suggest(full, "exports", exported.iter().copied()),
                };
                findings.error("unresolved-import", &import.name, format!("no component exports `{full}`"), help);
            }
        }
    }
}

/// Takes away all that could ever start. What is left in a circle waits for ever.
fn check_waiting(graph: &Graph, findings: &mut Findings) {
    let mut exporters: BTreeMap<&str, Vec<&String>> = BTreeMap::new();
    for (name, it) in &graph.components {
        it.prefixes().into_iter().for_each(|prefix| exporters.entry(prefix).or_default().push(name));
    }
    let mandatory = |it: &'_ Component| -> Vec<(Word, &Vec<&String>)> {
        let own = it.prefixes();
        let imports = it.imports.values().filter(|it| !it.is_optional && !it.is_external);
        let others = imports.filter(|import| !own.contains(split(&import.name.text).0));
        others.filter_map(|it| Some((it.name.clone(), exporters.get(split(&it.name.text).0)?))).collect()
    };
    let mut waiting: BTreeMap<&String, _> = graph.components.iter().map(|(name, it)| (name, mandatory(it))).collect();
    loop {
        let is_stuck = |name: &&String| waiting.contains_key(*name);
        let can_start = |name: &&String| {
            let parents = &graph.components[*name].parents;
            (parents.is_empty() || !parents.iter().all(|it| is_stuck(&it)))
                && !waiting[*name].iter().any(|(_, exporters)| exporters.iter().all(is_stuck))
        };
        let free: BTreeSet<&String> = waiting.keys().copied().filter(can_start).collect();
        if free.is_empty() {
            break;
        }
        waiting.retain(|name, _| !free.contains(name));
    }
    let awaited = |name: &String| waiting[name].iter().flat_map(|(_, exporters)| exporters.iter().copied());
    for cycle in cycles(waiting.keys().copied(), |name| awaited(name).chain(&graph.components[name].parents)) {
        let mut imports = cycle.iter().flat_map(|name| &waiting[*name]);
        if let Some((import, _)) = imports.find(|(_, exporters)| exporters.iter().any(|it| cycle.contains(it))) {
            let message = format!("{} would wait for each other for ever", listed(&cycle));
            findings.error("mutual-wait", import, message, "make the imports of one of them `(optional)`");
        }
    }
}

fn check_roots(graph: &Graph, findings: &mut Findings) {
    let is_used = |facet: &String| graph.components.values().any(|it| it.facets.contains(facet));
    let orphans: Vec<&Declared> = graph.facets.iter().filter(|(name, _)| !is_used(name)).map(|it| it.1).collect();
    for facet in &orphans {
        let message = format!("no component has the facet {}", facet.name.quoted());
        let help = "add it to some `facets`";
        findings.warn("orphan-facet", &facet.name, message, help);
    }
    for (name, it) in graph.components.iter().filter(|(_, it)| it.parents.is_empty()) {
        let at = &graph.declared[name].name;
        if let Some(facet) = orphans.iter().find(|facet| facet.children.iter().any(|child| child.text == *name)) {
            let message =
                format!("`{name}` can stand only in the facet {}, which no component has", facet.name.quoted());
            findings.error("unreachable-component", at, message, "give some component that facet");
        }
        if it.installer.is_some() && !it.is_host() {
            let help = "add it to the `children` of a host, or give it `installer: target;`";
            findings.error("root-installer", at, format!("`{name}` is a root, and a root must be a host"), help);
        }
    }
}
