//! What a component's recipe folder does at each step of an instance's life.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::Variables;
use pipeline_core::ids::Digest;
use pipeline_core::text::wording::{listed, suggest};
use serde::{Deserialize, Serialize};

use crate::findings::Word;
use crate::graph::{Component, Graph};
use crate::sources::Project;
use crate::template;

const INSTALLERS: [&str; 5] = ["target", "script", "puppet", "file", "logger"];

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Deploy,
    Start,
    Update,
    Stop,
    Undeploy,
}

impl Action {
    pub const ALL: [Self; 5] = [Self::Deploy, Self::Start, Self::Update, Self::Stop, Self::Undeploy];
}

impl std::fmt::Display for Action {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(["deploy", "start", "update", "stop", "undeploy"][*self as usize])
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Installer {
    Target,
    Script,
    Puppet,
    File,
    Logger,
}

/// With the copy on the host, all that it takes to stop and undeploy once the model has moved on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Recipe {
    pub installer: Installer,
    /// From the project's top.
    pub folder: Option<String>,
    pub digest: Digest,
    pub entries: BTreeMap<Action, Entry>,
    /// Forge modules, each with its version or none.
    pub modules: Variables,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    /// Its path in the recipe.
    Script(String),
    Template(String),
    Class {
        name: String,
        parameters: BTreeSet<String>,
    },
    Files(Vec<FileAction>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FileAction {
    Download(String),
    Copy(String, String),
    Move(String, String),
    Delete(String),
}

/// Those whose installers are known.
pub fn read(graph: &Graph, project: &mut Project<'_>) -> BTreeMap<String, Recipe> {
    let mut recipes = BTreeMap::new();
    for (name, component) in &graph.components {
        let Some(at) = &component.installer else { continue };
        let Ok(installer) = serde_json::from_value(component.installer().into()) else {
            let message = format!("`{name}` cannot be deployed: there is no installer {}", at.quoted());
            project.findings.warn("unknown-installer", at, message, suggest(&at.text, "installers", INSTALLERS));
            continue;
        };
        let is_bare = matches!(installer, Installer::Target | Installer::Logger);
        let folder = folder_of(graph, component, project).filter(|_| !is_bare);
        let files = folder.iter().flat_map(|folder| project.within(folder).map(move |path| (folder, path)));
        let digests =
            files.map(|(folder, path)| format!("{path}\0{}\n", project.files[&format!("{folder}/{path}")].digest));
        let digest = Digest::of(digests.collect::<String>());
        let entries = BTreeMap::new();
        let modules = Variables::new();
        let mut recipe = Recipe { installer, folder: folder.clone(), digest, entries, modules };
        let at = &graph.declared[name].name;
        match (installer, folder.as_deref()) {
            (Installer::Puppet, folder) => {
                puppet(&mut recipe, folder.unwrap_or(&format!("graph/{name}")), component, at, project)
            }
            (Installer::Script, Some(folder)) => recipe.entries = scripts(folder, at, project),
            (Installer::File, Some(folder)) => recipe.entries = instructions(folder, project),
            _ if is_bare => {}
            _ => project.findings.warn(
                "missing-recipe",
                at,
                format!("`{name}` has no recipe, and does nothing"),
                format!("add graph/{name}/"),
            ),
        }
        recipes.insert(name.clone(), recipe);
    }
    recipes
}

/// In `graph/`, or beside the file that declares it; else that of the nearest component that it extends.
fn folder_of(graph: &Graph, component: &Component, project: &Project<'_>) -> Option<String> {
    let mut candidates = component.lineage.iter().flat_map(|name| {
        let file = &graph.declared[name].name.source.path;
        file.match_indices('/').map(move |(at, _)| format!("{}/{name}", &file[..at]))
    });
    // A recipe's namespace may be named as its component is.
    candidates
        .find(|folder| project.within(folder).any(|_| true) && !project.within(folder).any(|it| it.ends_with(".graph")))
}

fn scripts(folder: &str, at: &Word, project: &mut Project<'_>) -> BTreeMap<Action, Entry> {
    let names: Vec<&str> = project.within(&format!("{folder}/scripts")).filter(|name| !name.contains('/')).collect();
    let mut entry = |action: Action| {
        let fitting = names.iter().filter(|name| name.starts_with(&action.to_string()));
        if let Some(name) = fitting.min_by_key(|name| **name != format!("{action}.sh")) {
            return Some(Entry::Script(format!("scripts/{name}")));
        }
        let templates =
            [action.to_string(), "default".into()].map(|name| format!("{folder}/roboconf-templates/{name}.template"));
        let source = project.source(templates.iter().find(|path| project.files.contains_key(*path))?)?;
        if let Err((place, problem)) = template::check(&source.text) {
            let message = format!("this template cannot be used: {problem}");
            project.findings.error("bad-template", &source.word(place), message, "correct it");
        }
        Some(Entry::Template(source.text.clone()))
    };
    let entries: BTreeMap<_, _> = Action::ALL.into_iter().filter_map(|action| Some((action, entry(action)?))).collect();
    if entries.is_empty() {
        let message = format!("{folder} has no script for any step");
        project.findings.error("missing-recipe", at, message, "add scripts/deploy.sh, scripts/start.sh or the like");
    }
    entries
}

fn instructions(folder: &str, project: &mut Project<'_>) -> BTreeMap<Action, Entry> {
    let path = format!("{folder}/instructions.properties");
    let mut found = BTreeMap::<Action, BTreeMap<u32, _>>::new();
    if !project.files.contains_key(&path) {
        project.findings.error(
            "missing-recipe",
            &project.whole(&path),
            "the `file` installer needs this file",
            "add it",
        );
    }
    for (key, value) in project.properties(&path).unwrap_or_default() {
        let key = key.to_lowercase();
        let text = value.text.clone();
        let ends = || text.split_once("->").map(|(from, to)| (from.trim().to_owned(), to.trim().to_owned()));
        let read = || {
            let [step, number, kind] = key.split('.').collect::<Vec<_>>()[..] else { return None };
            let action = match kind {
                "download" => FileAction::Download(text.clone()),
                "delete" => FileAction::Delete(text.clone()),
                "copy" => ends().map(|(from, to)| FileAction::Copy(from, to))?,
                "move" => ends().map(|(from, to)| FileAction::Move(from, to))?,
                _ => return None,
            };
            Some((Action::ALL.into_iter().find(|it| it.to_string() == step)?, number.parse().ok()?, action))
        };
        let added = read()
            .filter(|_| !text.is_empty())
            .map(|(step, number, it)| found.entry(step).or_default().insert(number, it));
        if !matches!(added, Some(None)) {
            let help =
                "write `deploy.1.copy = FROM -> TO`, or `move`, `delete` or `download`, each with its own number";
            project.findings.error("bad-instruction", &value, "this instruction cannot be used", help);
        }
    }
    found.into_iter().map(|(step, actions)| (step, Entry::Files(actions.into_values().collect()))).collect()
}

fn puppet(recipe: &mut Recipe, folder: &str, component: &Component, at: &Word, project: &mut Project<'_>) {
    let folders = project.within(folder).filter_map(|path| Some(path.split_once('/')?.0));
    let modules: BTreeSet<&str> = folders.filter(|name| name.starts_with("roboconf_")).collect();
    let (Some(module), 1) = (modules.first(), modules.len()) else {
        let message = format!("{folder} must have one module named `roboconf_…`, and has {}", listed(&modules));
        return project.findings.error("puppet-module", at, message, "lay it out as roboconf_NAME/manifests/init.pp");
    };
    if !module.chars().all(|c| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_') {
        let message = format!("`{module}` cannot be the name of a Puppet module");
        return project.findings.error("puppet-module", at, message, "use a-z, digits and `_`");
    }
    for action in Action::ALL {
        let own = format!("{folder}/{module}/manifests/{action}.pp");
        let (path, name) = match project.files.contains_key(&own) {
            true => (own, format!("{module}::{action}")),
            false => (format!("{folder}/{module}/manifests/init.pp"), (*module).into()),
        };
        let Some(source) = project.source(&path) else { continue };
        let Some((class, parameters)) = crate::manifest::class(&source.text, &name) else {
            let help = format!("start it with `class {name} (…) {{`");
            project.findings.error("puppet-class", &source.start(), format!("this does not define `{name}`"), help);
            continue;
        };
        let class = source.word(class);
        let lacks = |name: &str| parameters.as_ref().is_some_and(|it| !it.contains(name));
        for needed in ["runningState", "importDiff"].into_iter().take(1 + usize::from(action == Action::Update)) {
            if lacks(needed) {
                project.findings.error(
                    "puppet-parameter",
                    &class,
                    format!("`{name}` has no `${needed}`"),
                    format!("add `${needed} = undef`"),
                );
            }
        }
        for wanted in
            component.wants().keys().map(|prefix| crate::manifest::parameter_name(prefix)).filter(|it| lacks(it))
        {
            let message = format!("`{name}` has no `${wanted}`, so it does not get that import");
            project.findings.warn("puppet-parameter", &class, message, format!("add `${wanted} = undef`"));
        }
        recipe.entries.insert(action, Entry::Class { name, parameters: parameters.unwrap_or_default() });
    }
    let lists = [format!("{folder}/modules.properties"), format!("{folder}/{module}/modules.properties")];
    for (name, version) in lists.iter().flat_map(|path| project.properties(path)).flatten().collect::<Vec<_>>() {
        if !name.starts_with(|c: char| c.is_ascii_alphanumeric()) || !name.contains(['-', '/']) {
            project.findings.error(
                "puppet-module",
                &version,
                "this names no module",
                "write it like `author-module = 1.2.0`",
            );
        }
        recipe.modules.insert(name, version.text);
    }
}
