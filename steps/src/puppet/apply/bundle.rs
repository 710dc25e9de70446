//! All that is sent to a host, as it will lie under [`ROOT`].

use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use pipeline_core::fleet::ProviderKind;
use pipeline_core::fleet::{Fleet, FleetAccess, Host};
use pipeline_core::protocol::step_socket;
use pipeline_core::secret::Secret;
use pipeline_core::text::quoting::in_shell;
use serde_json::{Value, json};
use tar::{Builder, HeaderMode};
use tempfile::TempDir;

use super::Options;
use crate::archive;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::puppet::deployment::{Deployment, Origin, ROOT, has_manifests};
use crate::puppet::modules::Fetcher;
use crate::puppet::puppetfile::UseInstalled;
use crate::puppet::{Code, hiera, ruby, secrets};
use crate::recipe::{Identity, Puppet, Recipe, Record};
use crate::site::{self, Style};
use crate::whirr::Cluster;

pub struct Bundle {
    pub environment: String,
    pub warnings: Vec<String>,
    pub eyaml_key: Secret,
    /// The archive of what all hosts get.
    pub common: PathBuf,
    pub hosts: BTreeMap<String, HostPart>,
    _scratch: TempDir,
}

pub struct HostPart {
    pub identity: Identity,
    /// For `puppet apply`.
    pub arguments: Vec<String>,
    /// The entries that go before the common archive.
    pub entries: Vec<u8>,
}

impl Bundle {
    pub async fn make(context: &Context, options: &Options, access: &FleetAccess, hosts: &[&Host]) -> Result<Self> {
        let record = Record::of(access)?;
        let mut declared = from_whirr(context, &record)?;
        declared.modules.extend(options.code.modules.clone());
        for (class, parameters) in &options.code.parameters {
            declared.parameters.entry(class.clone()).or_default().extend(parameters.clone());
        }
        let code =
            Code { modules: declared.modules.clone(), parameters: declared.parameters.clone(), ..options.code.clone() };
        code.check()?;
        let eyaml_key = code.encoded_eyaml_key()?;

        let wanted = record.recipe.wanted(&access.fleet.name).into_iter();
        let identities: BTreeMap<String, Identity> = wanted.map(|host| (host.name, host.group.identity)).collect();
        let mut parts = BTreeMap::new();
        for host in hosts {
            let identity = identities.get(&host.name).cloned().unwrap_or_default();
            let mut part = HostPart::make(context, &code, &declared, &access.fleet, host, identity).await?;
            part.arguments.extend(options.noop.iter().flat_map(|noop| match noop {
                true => vec!["--noop".into(), "--show_diff".into()],
                false => vec!["--no-noop".into()],
            }));
            parts.insert(host.name.clone(), part);
        }

        let scratch = context.scratch()?;
        let fetcher = Fetcher { context, archives: scratch.path(), earlier_run: None };
        let origin = Origin::WorkingTree(UseInstalled::Never);
        let deployment = Deployment::make(&fetcher, &code, origin, &ruby::APPLY).await?;
        let laid_out = context
            .attempt_folder
            .as_ref()
            .map(|attempt_folder| attempt_folder.join(step_socket::INPUTS))
            .filter(|inputs| inputs.exists());
        let common = scratch.path().join("common.tar");
        pack(&deployment, options.inputs.as_deref().or(laid_out.as_deref()), &common)?;
        let Deployment { environment, warnings, .. } = deployment;
        Ok(Self { environment, warnings, eyaml_key, common, hosts: parts, _scratch: scratch })
    }
}

impl HostPart {
    async fn make(
        context: &Context,
        code: &Code,
        declared: &Puppet,
        fleet: &Fleet,
        host: &Host,
        identity: Identity,
    ) -> Result<Self> {
        let mut tar = Builder::new(Vec::new());
        let mut facts = identity.facts.clone();
        facts.insert("pipeline".into(), pipeline_fact(fleet, host));
        archive::add_text(&mut tar, "generated/pipeline_facts/facts.d/pipeline.json", &json!(facts).to_string())?;
        let exports = declared.variables.iter().map(|(name, value)| format!("export {name}={}\n", in_shell(value)));
        archive::add_text(&mut tar, "variables.sh", &exports.collect::<String>())?;

        let settings = context.settings()?;
        let whirr_peers = if declared.style == Style::Mixed { BTreeMap::new() } else { peers(fleet) };
        let data = hiera::data(&code.parameters, &whirr_peers, &settings, Some(&host.name))?;
        archive::add_text(&mut tar, "data/common.json", &data.to_string())?;

        // Only Puppet can tell whether the code has a main manifest, so the generated one is sent in any case.
        let generated = match host.roles.is_empty() && declared.style == Style::Mixed {
            true => Err(Error::Refused(format!("{} has no roles, and there is no main manifest to apply", host.name))),
            false => site::manifest(&host.roles, &code.parameters, declared.style),
        };
        let why_not_generated = match generated {
            Ok(manifest) => archive::add_text(&mut tar, "site.pp", &manifest).map(|()| None)?,
            Err(error) if may_have_main_manifest(code) => Some(error.to_string()),
            Err(error) => return Err(error),
        };
        let secrets =
            secrets::in_value(context, &json!([data, identity.facts, identity.trusted, declared.variables])).await?;
        let node = json!({
            "roles": host.roles, "trusted": identity.trusted, "secrets": secrets,
            "declared": if declared.style == Style::Included { &[] } else { &host.roles[..] },
            "why_not_generated": why_not_generated,
        });
        archive::add_text(&mut tar, "node.json", &node.to_string())?;

        let mut arguments = Vec::new();
        if let Some(name) = &identity.certname {
            arguments.extend([format!("--certname={name}"), format!("--node_name_value={name}")]);
        }
        // Taken before the end mark, since the common archive follows in the same stream.
        Ok(Self { identity, arguments, entries: tar.get_ref().clone() })
    }
}

fn may_have_main_manifest(code: &Code) -> bool {
    let has_usual = |path: &PathBuf| path.join("environment.conf").exists() || has_manifests(&path.join("manifests"));
    code.manifest.as_deref().map_or(code.path.as_ref().is_some_and(has_usual), |manifest| manifest != "roles")
}

fn from_whirr(context: &Context, record: &Record) -> Result<Puppet> {
    let Some((file, properties)) = &record.whirr else { return Ok(Puppet::default()) };
    // Only the Puppet keys matter here, and this provider has the file read for nothing else.
    let hostless = Recipe { provider: Some(ProviderKind::Exec), ..Recipe::default() };
    let puppet = Cluster::read(&record.start(context)?.join(file), properties, &hostless)?.recipe.puppet;
    let values = serde_json::to_string(&(&puppet.parameters, &puppet.variables))?;
    match values.split_once("${env:").and_then(|(_, rest)| rest.split_once('}')) {
        Some((name, _)) => {
            Err(Error::Refused(format!("{} needs the variable `{name}`, which is not set here", file.display())))
        }
        None => Ok(puppet),
    }
}

fn pack(deployment: &Deployment, inputs: Option<&Path>, archive: &Path) -> Result {
    let mut tar = Builder::new(BufWriter::new(File::create(archive)?));
    tar.sparse(false);
    tar.follow_symlinks(false);
    tar.mode(HeaderMode::Deterministic);
    let no_inputs = deployment.root().join("inputs");
    std::fs::create_dir(&no_inputs)?;
    for entry in deployment.root().read_dir()? {
        let entry = entry?;
        match entry.file_type()?.is_dir() {
            true => tar.append_dir_all(entry.file_name(), entry.path())?,
            false => tar.append_path_with_name(entry.path(), entry.file_name())?,
        }
    }
    if let Some(inputs) = inputs {
        tar.mode(HeaderMode::Complete);
        tar.append_dir_all("inputs", inputs).map_err(Error::cannot(format!("pack {}", inputs.display())))?;
    }
    tar.into_inner()?.into_inner().map_err(std::io::IntoInnerError::into_error)?;
    Ok(())
}

fn peers(fleet: &Fleet) -> BTreeMap<&str, Vec<&str>> {
    let mut peers: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (role, host) in fleet.hosts.iter().flat_map(|host| host.roles.iter().map(move |role| (role, host))) {
        peers.entry(role.as_str()).or_default().push(host.private_address.as_str());
    }
    peers
}

fn pipeline_fact(fleet: &Fleet, host: &Host) -> Value {
    let hosts: Vec<_> = fleet
        .hosts
        .iter()
        .map(|it| json!({ "name": it.name, "address": it.private_address, "roles": it.roles }))
        .collect();
    json!({
        "fleet": fleet.name, "host": host.name, "address": host.private_address, "roles": host.roles,
        "peers": peers(fleet), "hosts": hosts, "inputs": format!("{ROOT}/inputs"),
    })
}
