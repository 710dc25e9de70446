//! Apache Whirr's cluster files, read as a fleet's recipe.

mod literal;
mod nodes;
mod properties;
mod puppet;
mod templates;

use std::io::Read;
use std::path::{Path, PathBuf};

use pipeline_core::diagnostic::{Diagnostics, Problem};
use pipeline_core::fleet::ProviderKind;
use pipeline_core::text::wording::shortened;
use pipeline_core::{Variables, language, names};
use serde::Serialize;

use self::properties::Properties;
use crate::error::{Error, Result};
use crate::recipe::Recipe;

pub struct Cluster {
    pub name: String,
    pub recipe: Recipe,
    /// For each group of the recipe. The recipe's own are the Puppet classes among them.
    pub written_roles: Vec<Vec<String>>,
    pub unsupported: Vec<Unsupported>,
}

/// Something in the file that is not run here.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Unsupported {
    /// `role`, `provider` or `setting`.
    pub kind: &'static str,
    pub name: String,
    pub help: String,
    /// Whether `provision` refuses the file for it.
    pub is_fatal: bool,
}

impl std::fmt::Display for Unsupported {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "the {} `{}` is not supported: {}", self.kind, self.name, self.help)
    }
}

/// The file, and what has been found in it so far.
struct Reading<'a> {
    file: &'a Path,
    properties: Properties,
    problems: Vec<Problem>,
    unsupported: Vec<Unsupported>,
}

impl Reading<'_> {
    fn problem(&mut self, key: &str, message: impl Into<String>, help: &str) {
        self.problems.push(Problem { span: self.properties.span(key), message: message.into(), help: help.into() });
    }

    fn lacks(&mut self, kind: &'static str, name: &str, help: &str, is_fatal: bool) {
        let unsupported = Unsupported { kind, name: shortened(name), help: help.into(), is_fatal };
        if !self.unsupported.contains(&unsupported) {
            self.unsupported.push(unsupported);
        }
    }

    /// A `file://` URL or a path. One inside the current folder is made relative to it, because a
    /// later stage has the same files in another workspace.
    fn path(&self, written: &str) -> PathBuf {
        let path = self.file.parent().unwrap_or(Path::new("")).join(written.strip_prefix("file://").unwrap_or(written));
        let here = std::env::current_dir().unwrap_or_default();
        path.strip_prefix(here).map_or_else(|_| path.clone(), |inside| Path::new(".").join(inside))
    }
}

/// Reads no more than it takes to tell that a file is too large.
fn read_file(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)?.take(language::MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

impl Cluster {
    /// A recipe that needed no Whirr file.
    pub(crate) fn of(name: &str, recipe: Recipe) -> Self {
        let written_roles = recipe.hosts.iter().map(|group| group.roles.clone()).collect();
        Self { name: name.into(), recipe, written_roles, unsupported: Vec::new() }
    }

    /// What `given` sets wins over the file.
    pub fn read(file: &Path, overrides: &Variables, given: &Recipe) -> Result<Self> {
        let shown = file.display().to_string();
        let text = language::decode(
            &shown,
            &read_file(file).map_err(|error| Error::Refused(format!("cannot read {shown}: {error}")))?,
        )?;
        let mut problems = Vec::new();
        let properties = Properties::parse(&text, overrides, &mut problems);
        let mut reading = Reading { file, properties, problems, unsupported: Vec::new() };

        let name = reading.properties.text("whirr.cluster-name");
        if name.is_none() {
            reading.problem("", "the file has no `whirr.cluster-name`", "add `whirr.cluster-name=NAME`");
        }
        let mut recipe = settings(&mut reading, given);
        let mut templates = templates::read(&mut reading, &recipe);
        if recipe.provider == Some(ProviderKind::Ssh) && reading.problems.is_empty() {
            templates = nodes::assign(&mut reading, templates, &mut recipe)?;
        }
        recipe.puppet = puppet::read(&mut reading, &templates);
        if !reading.problems.is_empty() {
            return Err(Diagnostics::locate(&shown, &text, reading.problems).into());
        }
        let written_roles;
        (recipe.hosts, written_roles) = templates.into_iter().map(|template| (template.group, template.roles)).unzip();
        Ok(Self {
            name: names::name_from(&name.unwrap_or_default()),
            recipe,
            written_roles,
            unsupported: reading.unsupported,
        })
    }

    /// The recipe, unless hosts made from it would not be what the file means.
    pub(crate) fn runnable(&self) -> Result<Recipe> {
        let fatal: Vec<String> = self
            .unsupported
            .iter()
            .filter(|it| it.is_fatal)
            .map(|it| format!("the {} `{}`", it.kind, it.name))
            .collect();
        if fatal.is_empty() {
            return Ok(self.recipe.clone());
        }
        Err(Error::Refused(format!(
            "the cluster file needs what is not supported: {}; `pipeline hosts plan` says more",
            fatal.join(", ")
        )))
    }
}

/// Settings that change what Whirr would make, and have no effect here.
const IGNORED: [(&str, &str); 6] = [
    ("whirr.template", "name an image with `whirr.image-id`"),
    ("whirr.hardware-min-ram", "name a type with `whirr.hardware-id`"),
    ("whirr.aws-ec2-spot-price", "instances are on demand"),
    ("whirr.terminate-all-on-launch-failure", "a half-made fleet is always removed"),
    ("whirr.max-startup-retries", "use the stage's `retries`"),
    ("puppet.repourl", "Puppet comes from the host's own package sources"),
];

fn settings(reading: &mut Reading<'_>, given: &Recipe) -> Recipe {
    let mut recipe = given.clone();
    let text = |key| reading.properties.text(key);
    let written = text("whirr.provider").or_else(|| std::env::var("WHIRR_PROVIDER").ok());
    let is_byon = text("whirr.service-name").is_some_and(|service| service == "byon");
    let image = text("whirr.image-id");
    let location = text("whirr.location-id");
    if recipe.provider.is_none() {
        let help = "run it with the `provider` docker, ssh, ec2 or exec";
        match written.as_deref() {
            _ if is_byon => recipe.provider = Some(ProviderKind::Ssh),
            Some("byon") => recipe.provider = Some(ProviderKind::Ssh),
            Some("aws-ec2" | "ec2") => recipe.provider = Some(ProviderKind::Ec2),
            Some("docker") => recipe.provider = Some(ProviderKind::Docker),
            Some(other) => reading.lacks("provider", other, help, true),
            None => reading.lacks(
                "provider",
                "${env:WHIRR_PROVIDER}",
                &format!("the file names none and the variable is not set; {help}"),
                true,
            ),
        }
    }
    if recipe.provider == Some(ProviderKind::Ec2) {
        // An image is written `us-east-1/ami-…`, and a location may be a zone, `us-east-1a`.
        let of_image =
            image.as_deref().and_then(|image| image.split_once("/ami-")).map(|(region, _)| region.to_owned());
        let of_location = location.map(|place| place.trim_end_matches(|c: char| c.is_ascii_lowercase()).to_owned());
        recipe.region = recipe.region.or(of_location).or(of_image).or(Some("us-east-1".into()));
    }
    if recipe.allow_from.is_empty() {
        recipe.allow_from = reading.properties.list("whirr.client-cidrs");
    }
    recipe.ports.extend(templates::ports(reading, "whirr.firewall-rules"));
    for (key, help) in IGNORED.into_iter().filter(|(key, _)| reading.properties.text(key).is_some()).collect::<Vec<_>>()
    {
        reading.lacks("setting", key, help, false);
    }
    if reading.properties.text("include").is_some() {
        reading.lacks("setting", "include", "put the other file's keys in this one", true);
    }
    recipe
}
