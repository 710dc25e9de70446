//! The values of an instance's variables, and the names under which a script gets them.

use std::collections::BTreeSet;

use pipeline_core::Variables;

use crate::executor::Task;
use crate::graph::Component;
use crate::lists::split;
use crate::state::{Instance, Topology, parent_of};

/// Whether an instance's key sets the variable with this full name.
pub fn overrides(component: &Component, key: &str, full: &str) -> bool {
    key == full || (!component.exports.contains_key(key) && split(full).1 == key)
}

/// A full name wins over a local one.
pub fn given<'a>(overrides: &'a Variables, component: &Component, full: &str) -> Option<&'a String> {
    overrides
        .get(full)
        .or_else(|| overrides.get(split(full).1).filter(|_| self::overrides(component, split(full).1, full)))
}

fn is_address(local: &str) -> bool {
    local.eq_ignore_ascii_case("ip")
}

/// The local names of the variables that have no value, and are given none later.
pub fn lacking<'a>(component: &'a Component, overrides: &Variables) -> BTreeSet<&'a str> {
    let blank = component.exports.iter().filter(|(_, export)| export.value.is_none() && !export.is_random_port);
    let unset = blank.filter(|(full, _)| given(overrides, component, full).is_none());
    unset.map(|(full, _)| split(full).1).filter(|local| !is_address(local)).collect()
}

fn built_in(path: &str, component: &str) -> [(&'static str, String); 5] {
    let names: Vec<&str> = path.split('/').skip(1).collect();
    let clean = |names: &[&str]| names.join("/").replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    [
        ("ROBOCONF_INSTANCE_NAME", names.last().copied().unwrap_or_default().into()),
        ("ROBOCONF_INSTANCE_PATH", path.into()),
        ("ROBOCONF_COMPONENT_NAME", component.into()),
        ("ROBOCONF_CLEAN_INSTANCE_PATH", clean(&names)),
        ("ROBOCONF_CLEAN_REVERSED_INSTANCE_PATH", clean(&Vec::from_iter(names.iter().rev().copied()))),
    ]
}

/// What it exports, by full names; and what its own recipe sees, by local ones. Addresses come later.
pub fn resolve(path: &str, instance: &Instance, component: &Component) -> (Variables, Variables) {
    let built_in = built_in(path, &instance.component);
    let fill =
        |text: &str| built_in.iter().fold(text.to_owned(), |text, (name, it)| text.replace(&format!("$({name})"), it));
    let value = |(full, export): (&String, &crate::lists::Export)| {
        let port = instance.ports.get(split(full).1).filter(|_| export.is_random_port).map(u16::to_string);
        let text = given(&instance.overrides, component, full).or(export.value.as_ref());
        (full.clone(), port.or(text.map(|text| fill(text))).unwrap_or_default())
    };
    let exports: Variables = component.exports.iter().map(value).collect();
    let is_extra = |key: &String| !exports.keys().any(|full| overrides(component, key, full));
    let extras =
        instance.overrides.iter().filter(|(key, _)| is_extra(key)).map(|(key, it)| (split(key).1.into(), fill(it)));
    let own = exports.iter().filter(|(full, _)| split(full).0 == instance.component);
    let own = extras.chain(own.map(|(full, value)| (split(full).1.into(), value.clone()))).collect();
    (exports, own)
}

impl Topology {
    /// A variable named `ip` has the address of the instance's host, whatever else it was given.
    pub(super) fn with_address(&self, path: &str, local: &str, value: &str) -> String {
        is_address(local).then(|| self.host_of(path)).flatten().map_or(value, |host| &host.private_address).into()
    }

    /// As it is deployed, by local names.
    pub fn own_values(&self, path: &str) -> Variables {
        let own = self.instances.get(path).and_then(|it| it.deployed.as_ref()).into_iter().flat_map(|it| &it.own);
        own.map(|(local, value)| (local.clone(), self.with_address(path, local, value))).collect()
    }

    /// No shell can read a name with `-` or `.`, so such a one comes with `_` as well.
    pub fn script_variables(&self, task: &Task) -> Variables {
        let mut variables = self.own_values(&task.path);
        for ancestor in std::iter::successors(parent_of(&task.path), |path| parent_of(path)) {
            let component = self.instances.get(ancestor).map_or("", |it| &it.component);
            let values = self.own_values(ancestor).into_iter();
            variables.extend(values.map(|(local, value)| (format!("ANCESTOR_{component}_{local}"), value)));
        }
        for (prefix, exporters) in &task.imports {
            variables.insert(format!("{prefix}_size"), exporters.len().to_string());
            for (index, (path, values)) in exporters.iter().enumerate() {
                variables.insert(format!("{prefix}_{index}_name"), path.clone());
                variables.extend(values.iter().map(|(local, it)| (format!("{prefix}_{index}_{local}"), it.clone())));
            }
        }
        if let Some(change) = &task.change {
            let status = if change.has_come { "DEPLOYED_STARTED" } else { "DEPLOYED_STOPPED" };
            variables.insert("ROBOCONF_UPDATE_STATUS".into(), status.into());
            let about = [("INSTANCE_PATH", &change.path), ("COMPONENT", &change.prefix)];
            let all = change.values.iter().map(|(local, value)| (local.as_str(), value)).chain(about);
            variables.extend(all.map(|(name, value)| (format!("ROBOCONF_IMPORT_CHANGED_{name}"), value.clone())));
        }
        variables.extend(built_in(&task.path, &task.spec.component).map(|(name, value)| (name.into(), value)));
        for (name, value) in variables.clone() {
            let words: Vec<&str> = name.split(['-', '.']).filter(|word| !word.is_empty()).collect();
            variables.entry(words.join("_")).or_insert(value);
        }
        variables
    }
}
