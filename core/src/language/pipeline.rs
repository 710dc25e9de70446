//! The top level of a pipeline file.

use super::reader::Reader;
use super::yaml::{Node, Value};
use super::{stage, wiring};
use crate::definition::{Definition, Source, glob};
use crate::git::GitUrl;
use crate::names;

const KEYS: [&str; 5] = ["name", "source", "params", "env", "stages"];
const EXAMPLE: &str = "stages: { build: { run: make } }";

pub fn read(reader: &mut Reader, root: &Node, default_name: &str) -> Definition {
    let fields = reader.fields(root, &KEYS, EXAMPLE);
    let name = fields.get("name").and_then(|node| reader.word(node, "a name"));
    if let Some(name) = &name {
        reader.check(&name.span, names::check_name("a pipeline", &name.text));
    }

    let declared = fields.get("stages");
    let entries = declared.map(|node| reader.entries(node, "stage", EXAMPLE)).unwrap_or_default();
    let is_mapping = |node: &Node| node.is_null() || matches!(node.value, Value::Map(_));
    let already_reported = !is_mapping(declared.unwrap_or(root)) || (declared.is_none() && fields.mentions("stages"));
    if entries.is_empty() && !already_reported {
        reader.report(&declared.unwrap_or(root).span, "the pipeline has no stages", format!("add one: `{EXAMPLE}`"));
    }
    let (stages, mentions): (Vec<_>, Vec<_>) = entries.into_iter().map(|entry| stage::read(reader, entry)).unzip();
    wiring::check(reader, &stages, &mentions);

    Definition {
        name: name.map_or_else(|| default_name.into(), |name| name.text),
        source: fields.get("source").and_then(|node| source(reader, node)),
        params: reader.variables(fields.get("params")),
        env: reader.variables(fields.get("env")),
        stages,
    }
}

fn source(reader: &mut Reader, node: &Node) -> Option<Source> {
    const EXAMPLE: &str = "git: https://example.org/shop.git";
    let (git, branches) = match node.value {
        Value::Map(_) => {
            let fields = reader.fields(node, &["git", "branches"], EXAMPLE);
            if !fields.mentions("git") {
                reader.report(&node.span, "the source names no repository", format!("add `{EXAMPLE}`"));
            }
            (fields.get("git"), fields.get("branches"))
        }
        _ => (Some(node), None),
    };
    let branches = reader.words(branches, "a branch");
    for branch in &branches {
        if let Err(error) = glob(&branch.text) {
            reader.report(&branch.span, format!("invalid pattern: {}", error.kind()), "write it like `release/*`");
        }
    }
    let git = reader.word(git?, "the address of a git repository")?;
    let url = GitUrl::new(git.text);
    reader.check(&git.span, url.check());
    Some(Source { git: url, branches: branches.into_iter().map(|branch| branch.text).collect() })
}
