//! A recipe's page, in Markdown.

use crate::graph::Declared;
use crate::lists::{Export, split};
use crate::model::Model;

/// Text that Markdown leaves as it is, on one line.
fn plain(text: &str) -> String {
    let escape = |c: char| if "\\`*_[]<>|#&~".contains(c) { format!("\\{c}") } else { c.to_string() };
    text.split_whitespace().collect::<Vec<_>>().join(" ").chars().map(escape).collect()
}

fn names<T: AsRef<str>>(names: impl IntoIterator<Item = T>) -> String {
    names.into_iter().map(|name| format!("`{}`", name.as_ref())).collect::<Vec<_>>().join(", ")
}

fn section<'a>(
    it: &Declared,
    facts: &[(&str, String)],
    exports: impl Iterator<Item = (&'a str, &'a Export)>,
) -> Vec<String> {
    let facts = facts.iter().filter(|(_, value)| !value.is_empty()).map(|(name, value)| format!("- {name}: {value}\n"));
    let row = |(name, export): (&str, &Export)| {
        let value = match &export.value {
            _ if name.eq_ignore_ascii_case("ip") => "*its host's address*".into(),
            _ if export.is_random_port => "*a free port*".into(),
            Some(value) => plain(value),
            None => "*each instance must give one*".into(),
        };
        format!("| `{name}` | {value} |\n")
    };
    let rows: String = exports.map(row).collect();
    let table = if rows.is_empty() { rows } else { format!("| Export | Default |\n|---|---|\n{rows}") };
    vec![format!("### {}", plain(&it.name.text)), plain(&it.description), facts.collect(), table]
}

impl Model {
    /// `namespace` is what it would be copied in under.
    pub fn page(&self, namespace: &str) -> String {
        let graph = &self.graph;
        let about = self.descriptor.as_ref();
        let mut parts = vec![format!("# {}", plain(about.map_or(namespace, |it| &it.name)))];
        if let Some(about) = about {
            let tags = if about.tags.is_empty() {
                String::new()
            } else {
                format!(" Tags: {}.", plain(&about.tags.join(", ")))
            };
            parts.extend([plain(&about.description), format!("Version {}.{tags}", plain(&about.version))]);
        }
        parts.push("## Using it".into());
        parts.push(format!(
            "Name it `{namespace}` under `recipes` in the pipeline file, run `pipeline vendor`, and add to a graph:"
        ));
        parts.push(format!("    import {namespace}/{};", self.entry_point));
        parts.extend((!graph.components.is_empty()).then(|| "## Components".into()));
        for (name, it) in &graph.components {
            let import = |it: &crate::lists::Imported| {
                let notes = [(it.is_optional, " (optional)"), (it.is_external, " (external)")];
                format!("`{}`{}", it.name.text, notes.iter().filter(|it| it.0).map(|it| it.1).collect::<String>())
            };
            let steps = self.recipes.get(name).into_iter().flat_map(|recipe| recipe.entries.keys());
            let facts = [
                ("Installer", names([it.installer()])),
                ("Steps", names(steps.map(ToString::to_string))),
                ("Extends", names(&it.lineage[1..])),
                ("Facets", names(&it.facets)),
                ("Stands in", names(&it.parents)),
                ("Holds", names(graph.declared[name].children.iter().map(|child| &child.text))),
                ("Imports", it.imports.values().map(import).collect::<Vec<_>>().join(", ")),
            ];
            let own = it.exports.iter().filter(|(full, _)| split(full).0 == name);
            parts.extend(section(&graph.declared[name], &facts, own.map(|(full, export)| (split(full).1, export))));
        }
        parts.extend((!graph.facets.is_empty()).then(|| "## Facets".into()));
        for it in graph.facets.values() {
            let facts = [("Extends", &it.extends), ("Holds", &it.children)]
                .map(|(fact, all)| (fact, names(all.iter().map(|it| &it.text))));
            parts.extend(section(it, &facts, it.exports.iter().map(|(name, export)| (name.as_str(), export))));
        }
        parts.iter().map(|part| part.trim_end()).filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n") + "\n"
    }
}
