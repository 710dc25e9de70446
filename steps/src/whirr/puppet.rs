//! The keys of Whirr's Puppet service: modules, class parameters and variables.

use pipeline_core::git::GitUrl;
use pipeline_core::names;

use super::templates::Template;
use super::{Reading, literal};
use crate::recipe::Puppet;
use crate::recipe::Source;
use crate::site::{self, Parameters, Style};

pub fn read(reading: &mut Reading<'_>, templates: &[Template]) -> Puppet {
    let in_hiera =
        reading.properties.text("puppet.hiera_classes").is_some_and(|flag| flag.eq_ignore_ascii_case("true"));
    let mut puppet = Puppet { style: if in_hiera { Style::Included } else { Style::Declared }, ..Puppet::default() };

    let declared = reading
        .properties
        .under("puppet.")
        .filter_map(|(key, rest)| Some((key.to_owned(), rest.strip_suffix(".module")?.to_owned())));
    for (key, name) in declared.collect::<Vec<_>>() {
        puppet.modules.extend(source(reading, &key).map(|source| (name, source)));
    }
    for class in templates.iter().flat_map(|template| &template.group.roles) {
        let prefix = format!("{}.", class.replace("::", "."));
        // A key with a further dot is a sub-class's.
        let keys = reading.properties.under(&prefix).filter(|(_, name)| !name.contains('.'));
        for (key, name) in keys.map(|(key, name)| (key.to_owned(), name.to_owned())).collect::<Vec<_>>() {
            let value = literal::read(&reading.properties.list(&key).join(", "));
            match site::check(&Parameters::from([(class.clone(), [(name.clone(), value.clone())].into())])) {
                Ok(()) => drop(puppet.parameters.entry(class.clone()).or_default().insert(name, value)),
                Err(error) => reading.problem(&key, error.to_string(), "use letters, digits and `_`"),
            }
        }
    }
    for (key, name) in reading
        .properties
        .under("whirr.env.")
        .map(|(key, name)| (key.to_owned(), name.to_uppercase()))
        .collect::<Vec<_>>()
    {
        match names::check_variable_name(&name) {
            Ok(()) => drop(puppet.variables.insert(name, reading.properties.list(&key).join(","))),
            Err(unusable) => reading.problem(&key, unusable.problem, &unusable.help),
        }
    }
    puppet
}

/// Whirr clones only `git://`. Any address that can only mean a repository is cloned here.
fn source(reading: &mut Reading<'_>, key: &str) -> Option<Source> {
    let place = reading.properties.text(key)?;
    let revision = reading.properties.text(&format!("{key}.branch"));
    let is_git = revision.is_some()
        || place.ends_with(".git")
        || ["git://", "ssh://", "git@"].iter().any(|start| place.starts_with(start));
    let is_local = place.starts_with("file://") || !place.contains(':');
    if place.starts_with("remote://") {
        reading.lacks(
            "setting",
            key,
            "a module that is already on the hosts needs no key, if it is on Puppet's module path",
            true,
        );
        return None;
    }
    let path = reading.path(&place);
    let place = if is_local { path.display().to_string() } else { place };
    Some(match () {
        () if is_git => Source::Git { git: GitUrl::new(place), revision },
        () if is_local && path.is_dir() => Source::Folder { path },
        () => Source::Tarball { tarball: place },
    })
}
