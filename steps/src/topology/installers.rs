//! What each installer has a host run for one step.

use pipeline_core::text::quoting::in_shell;
use pipeline_core::{Variables, names};
use pipeline_topology::{Action, Entry, FileAction, Installer, Task, Topology, parameter_name, render};
use serde_json::{Map, Value, json};

use super::Rollout;
use crate::error::{Error, Result};
use crate::puppet::INSTALL;
use crate::site;

/// Where Roboconf's `file` installer leaves a download.
const DOWNLOADED: &str = "/tmp/roboconf_tmp_file";

#[derive(Default)]
pub struct Work {
    /// For `sh -e`, which starts in the copy of the recipe. `$1` is the folder with the `files` and `downloads`.
    pub script: String,
    pub files: Vec<(&'static str, String)>,
    /// They are named by their places here.
    pub downloads: Vec<String>,
}

/// `None` if the host need not hear of it.
pub fn work(rollout: &Rollout<'_>, topology: &Topology, task: &Task) -> Result<Option<Work>> {
    let recipe = &task.spec.recipe;
    let mut work = Work::default();
    let entry = recipe.entries.get(&task.action);
    let has_copy = recipe.folder.is_some() && matches!(task.action, Action::Deploy | Action::Undeploy);
    if entry.is_none() && !has_copy {
        return Ok(None);
    }
    let mut variables = rollout.options.variables.clone();
    if recipe.installer == Installer::Puppet {
        variables.extend(
            std::env::var("MODULEPATH")
                .ok()
                .filter(|_| !variables.contains_key("MODULEPATH"))
                .map(|it| ("MODULEPATH".into(), it)),
        );
    }
    for (name, value) in &variables {
        names::check_variable_name(name).map_err(Error::refused)?;
        work.script += &format!("export {name}={}\n", in_shell(value));
    }
    if recipe.installer == Installer::Puppet {
        work.script +=
            &format!("set -eu\n{INSTALL}\ninstall_puppet '' '' '' || exit\nexport LANG=C.UTF-8 LC_ALL=C.UTF-8\n");
        for (name, version) in recipe.modules.iter().filter(|_| task.action == Action::Deploy) {
            let version = if version.is_empty() { String::new() } else { format!("--version {}", in_shell(version)) };
            work.script += &format!(
                "puppet module install --color=false --modulepath \"$PWD\" --target-dir \"$PWD\" {version} {}\n",
                in_shell(name)
            );
        }
    }
    match entry {
        None => {}
        Some(Entry::Script(path)) => {
            work.script += &script(topology, task, &format!("\"$recipe\"/{}", in_shell(path)), "scripts")
        }
        Some(Entry::Template(template)) => {
            work.files
                .push(("script", render(template, &task.imports).map_err(Error::cannot("fill in the template"))?));
            work.script += &script(topology, task, "\"$work/script\"", ".");
        }
        Some(Entry::Class { name, parameters }) => {
            let mut given = puppet_parameters(topology, task);
            given.retain(|name, _| parameters.contains(name));
            let lines: String =
                given.iter().map(|(name, value)| format!("  {name} => {},\n", site::literal(value))).collect();
            work.files.push(("site.pp", format!("class {{ '{name}':\n{lines}}}\n")));
            work.script += PUPPET_APPLY;
        }
        Some(Entry::Files(actions)) => actions.iter().for_each(|action| file_action(&mut work, action)),
    }
    Ok(Some(work))
}

/// It shares the lock of `puppet_apply`. 2 means changes; 4 and 6, failed resources.
const PUPPET_APPLY: &str = r#"flock -o /opt/pipeline.lock puppet apply --detailed-exitcodes --color=false \
  --modulepath "${MODULEPATH:+$MODULEPATH:}$PWD" "$1/site.pp" || { code=$?; [ $code = 2 ] || exit $code; }
"#;

/// Through `env`, because some of the names are not a shell's.
fn script(topology: &Topology, task: &Task, program: &str, folder: &str) -> String {
    let variables =
        topology.script_variables(task).into_iter().map(|(name, value)| in_shell(&format!("{name}={value}")));
    let variables = variables.collect::<Vec<_>>().join(" ");
    format!("recipe=$PWD work=$1\ncd {folder}\nexec env {variables} ROBOCONF_FILES_DIR=\"$recipe/files\" {program}\n")
}

fn puppet_parameters(topology: &Topology, task: &Task) -> Map<String, Value> {
    let value = |text: &String| if text.trim().is_empty() { Value::Null } else { json!(text) };
    let hash = |values: &Variables| Map::from_iter(values.iter().map(|(name, it)| (parameter_name(name), value(it))));
    let mut parameters = hash(&topology.own_values(&task.path));
    for (prefix, exporters) in &task.imports {
        let all = Map::from_iter(exporters.iter().map(|(path, values)| (path.clone(), hash(values).into())));
        parameters.insert(parameter_name(prefix), if all.is_empty() { Value::Null } else { all.into() });
    }
    let state = match task.action {
        Action::Deploy | Action::Stop => json!("stopped"),
        Action::Start => json!("running"),
        Action::Update | Action::Undeploy => Value::Null,
    };
    parameters.insert("runningState".into(), state);
    if let Some(change) = &task.change {
        let side = |has_come| (change.has_come == has_come).then(|| json!({ &change.path: hash(&change.values) }));
        parameters.insert(
            "importDiff".into(),
            json!({ "added": side(true), "removed": side(false), "component": change.prefix }),
        );
    }
    parameters
}

fn file_action(work: &mut Work, action: &FileAction) {
    work.script += &match action {
        FileAction::Copy(from, to) => format!("cp -R -- {} {}\n", in_shell(from), in_shell(to)),
        FileAction::Move(from, to) => format!("mv -f -- {} {}\n", in_shell(from), in_shell(to)),
        FileAction::Delete(path) => format!("rm -rf -- {}\n", in_shell(path)),
        FileAction::Download(url) => {
            let from = url.strip_prefix("file:").map(in_shell).unwrap_or_else(|| {
                work.downloads.push(url.clone());
                format!("\"$1/{}\"", work.downloads.len() - 1)
            });
            // What another user has left under this name must not be written through.
            format!("cp -T --remove-destination -- {from} {DOWNLOADED}\n")
        }
    };
}
