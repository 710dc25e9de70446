//! All that is sent to a host, as it will lie under [`ROOT`].

use std::collections::BTreeMap;
use std::fs::File;
use std::io::BufWriter;
use std::path::{Path, PathBuf};

use pipeline_core::desk;
use pipeline_core::fleet::{Fleet, FleetAccess, Host};
use pipeline_core::quoting::in_shell;
use pipeline_core::settings::Settings;
use serde_json::{Value, json};
use tar::{Builder, HeaderMode};
use tempfile::TempDir;

use super::Options;
use crate::hosts::{Puppet, Recipe, Record};
use crate::puppet::modules;
use crate::puppet::site::{self, Parameters, Style};
use crate::whirr::Cluster;
use crate::{Context, Error, Result, archive};

/// Each apply replaces it, so paths into it stay the same from run to run.
pub const ROOT: &str = "/opt/pipeline";
const CODE: &str = "environments/production";

/// Where Debian's and Puppet's own packages put modules.
const HOSTS_MODULES: &str =
    "/etc/puppet/code/modules:/usr/share/puppet/modules:/etc/puppetlabs/code/modules:/opt/puppetlabs/puppet/modules";

const HIERA: &str = "version: 5\nhierarchy: [{ name: pipeline, data_hash: json_data, datadir: ., path: data.json }]\n";

pub struct Bundle {
    /// For `puppet apply`.
    pub arguments: Vec<String>,
    /// The archive of what all hosts get.
    pub common: PathBuf,
    /// For each host, the entries that go before that.
    pub own: BTreeMap<String, Vec<u8>>,
    _scratch: TempDir,
}

impl Bundle {
    pub async fn make(context: &Context, options: &Options, access: &FleetAccess, hosts: &[&Host]) -> Result<Self> {
        let mut declared = from_whirr(context, &Record::of(access)?)?;
        declared.modules.extend(options.modules.clone());
        for (class, parameters) in &options.parameters {
            declared.parameters.entry(class.clone()).or_default().extend(parameters.clone());
        }
        site::check(&declared.parameters)?;
        let own_manifest = own_manifest(options)?;

        let fleet = &access.fleet;
        let settings = context.settings()?;
        let has_data = !declared.parameters.is_empty() || declared.style != Style::Mixed || !settings.layers.is_empty();
        let mut own = BTreeMap::new();
        for host in hosts {
            let mut tar = Builder::new(Vec::new());
            archive::add_text(
                &mut tar,
                "generated/pipeline_facts/facts.d/pipeline.json",
                &facts(fleet, host).to_string(),
            )?;
            let exports = declared.variables.iter().map(|(name, value)| format!("export {name}={}\n", in_shell(value)));
            archive::add_text(&mut tar, "variables.sh", &exports.collect::<String>())?;
            archive::add_text(&mut tar, "hiera.yaml", HIERA)?;
            let mut data = data(fleet, &declared.parameters, declared.style);
            add_settings(&mut data, &settings, host)?;
            archive::add_text(&mut tar, "data.json", &data.to_string())?;
            if own_manifest.is_none() {
                if host.roles.is_empty() && declared.style == Style::Mixed {
                    return Err(Error::Refused(format!(
                        "{} has no roles, and there is no manifests/site.pp to apply",
                        host.name
                    )));
                }
                archive::add_text(
                    &mut tar,
                    "site.pp",
                    &site::manifest(&host.roles, &declared.parameters, declared.style)?,
                )?;
            }
            // Taken before the end mark, since the common archive follows in the same stream.
            own.insert(host.name.clone(), tar.get_ref().clone());
        }

        let scratch = context.scratch()?;
        let common = pack_common(context, options, &declared.modules, scratch.path()).await?;
        let mut arguments = vec![
            format!("--environmentpath={ROOT}/environments"),
            "--environment=production".into(),
            format!("--modulepath={}", module_path(options.path.as_deref())),
        ];
        arguments.extend(has_data.then(|| format!("--hiera_config={ROOT}/hiera.yaml")));
        arguments.extend(options.noop.then(|| "--noop".into()));
        arguments.push(own_manifest.map_or(format!("{ROOT}/site.pp"), |manifest| format!("{ROOT}/{CODE}/{manifest}")));
        Ok(Self { arguments, common, own, _scratch: scratch })
    }
}

fn from_whirr(context: &Context, record: &Record) -> Result<Puppet> {
    let Some((file, properties)) = &record.whirr else { return Ok(Puppet::default()) };
    // Only the Puppet keys matter here, and this provider has the file read for nothing else.
    let hostless = Recipe { provider: "exec".into(), ..Recipe::default() };
    let puppet = Cluster::read(&record.start(context)?.join(file), properties, &hostless)?.recipe.puppet;
    let values = serde_json::to_string(&(&puppet.parameters, &puppet.variables))?;
    match values.split_once("${env:").and_then(|(_, rest)| rest.split_once('}')) {
        Some((name, _)) => {
            Err(Error::Refused(format!("{} needs the variable `{name}`, which is not set here", file.display())))
        }
        None => Ok(puppet),
    }
}

/// The team's own manifest, from the top of its code, or `None` to generate one.
fn own_manifest(options: &Options) -> Result<Option<String>> {
    if let Some(path) = options.path.as_ref().filter(|path| !path.is_dir()) {
        return Err(Error::Refused(format!("there is no folder {}", path.display())));
    }
    let exists = |manifest: &str| {
        let mut inside = options
            .path
            .iter()
            .flat_map(|path| walkdir::WalkDir::new(path.join(manifest)).follow_links(true))
            .flatten();
        inside.any(|entry| entry.path().extension().is_some_and(|end| end == "pp"))
    };
    match options.manifest.as_deref() {
        None => Ok(Some("manifests/site.pp").filter(|usual| exists(usual)).map(String::from)),
        Some("roles") => Ok(None),
        Some(manifest) if exists(manifest) && !manifest.starts_with('/') && !manifest.contains("..") => {
            Ok(Some(manifest.into()))
        }
        Some(manifest) => Err(Error::Refused(format!("there is no manifest `{manifest}` inside `path`"))),
    }
}

async fn pack_common(
    context: &Context,
    options: &Options,
    declared: &BTreeMap<String, modules::Source>,
    scratch: &Path,
) -> Result<PathBuf> {
    let archive = scratch.join("common.tar");
    let mut tar = Builder::new(BufWriter::new(File::create(&archive)?));
    tar.sparse(false);
    let folder_for = |name: &str| std::fs::create_dir(scratch.join(name)).map(|()| scratch.join(name));
    let empty = folder_for("empty")?;
    archive::add_code(&mut tar, Path::new(CODE), options.path.as_ref().unwrap_or(&empty))?;

    for (name, source) in declared {
        if !site::is_class_name(name) || name.contains(':') {
            return Err(Error::Refused(format!(
                "`{name}` cannot be a module's name; give it without its author, as in `stdlib`"
            )));
        }
        tell!("Module {name}: {source}");
        let folder = modules::resolve(context, source, &folder_for(&format!("module-{name}"))?).await;
        archive::add_code(
            &mut tar,
            &Path::new("modules").join(name),
            &folder.map_err(|error| error.of(format!("module `{name}`")))?,
        )?;
    }
    let usual = options.path.as_ref().map(|path| path.join("Puppetfile")).filter(|usual| usual.exists());
    if let Some(puppetfile) = options.puppetfile.as_ref().or(usual.as_ref()) {
        tell!("Modules of {}", puppetfile.display());
        archive::add_code(
            &mut tar,
            Path::new("puppetfile"),
            &modules::resolve_puppetfile(context, puppetfile, &folder_for("r10k")?).await?,
        )?;
    }

    let laid_out = context.desk.as_ref().map(|desk| desk.join(desk::INPUTS)).filter(|inputs| inputs.exists());
    let inputs = options.inputs.as_ref().or(laid_out.as_ref()).unwrap_or(&empty);
    tar.mode(HeaderMode::Complete);
    tar.follow_symlinks(false);
    tar.append_dir_all("inputs", inputs).map_err(Error::cannot(format!("pack {}", inputs.display())))?;
    tar.into_inner()?.into_inner().map_err(std::io::IntoInnerError::into_error)?;
    Ok(archive)
}

/// Declared modules win over the code's own, and those over the Puppetfile's and the host's.
fn module_path(code: Option<&Path>) -> String {
    let settings = code.and_then(|code| std::fs::read(code.join("environment.conf")).ok()).unwrap_or_default();
    let settings = pipeline_core::text::decode(&settings).unwrap_or_else(|bad| bad.text);
    let setting = settings.lines().filter_map(|line| line.split_once('=')).find(|(key, _)| key.trim() == "modulepath");
    let folders =
        setting.map_or("site-modules:site:modules", |(_, value)| value.trim().trim_matches(['"', '\''])).split(':');
    let own = folders
        .filter(|folder| !folder.starts_with('$'))
        .map(|folder| Path::new(ROOT).join(CODE).join(folder).display().to_string());
    format!("{ROOT}/modules:{}:{ROOT}/puppetfile:{ROOT}/generated:{HOSTS_MODULES}", own.collect::<Vec<_>>().join(":"))
}

fn peers(fleet: &Fleet) -> BTreeMap<&str, Vec<&str>> {
    let mut peers: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for (role, host) in fleet.hosts.iter().flat_map(|host| host.roles.iter().map(move |role| (role, host))) {
        peers.entry(role.as_str()).or_default().push(host.private_address.as_str());
    }
    peers
}

fn facts(fleet: &Fleet, host: &Host) -> Value {
    let hosts: Vec<_> = fleet
        .hosts
        .iter()
        .map(|it| json!({ "name": it.name, "address": it.private_address, "roles": it.roles }))
        .collect();
    json!({ "pipeline": {
        "fleet": fleet.name, "host": host.name, "address": host.private_address, "roles": host.roles,
        "peers": peers(fleet), "hosts": hosts, "inputs": format!("{ROOT}/inputs"),
    } })
}

/// Parameters as Hiera data, which also reaches classes that another class includes.
fn data(fleet: &Fleet, parameters: &Parameters, style: Style) -> Value {
    let peers = peers(fleet);

    let values = parameters.iter().flat_map(|(class, values)| {
        values.iter().map(move |(name, value)| (format!("{class}::{name}"), site::in_hiera(value)))
    });
    // Whirr gives each class the addresses of its hosts.
    let layout =
        peers.iter().filter(|_| style != Style::Mixed).map(|(role, addresses)| (role.to_string(), json!(addresses)));
    layout.chain(values).collect()
}

/// The host's own settings, below the step's `parameters`. Hiera reads `db.host` as `host` within `db`.
fn add_settings(data: &mut Value, settings: &Settings, host: &Host) -> Result {
    let is_deployment = std::env::var_os("PIPELINE_ENVIRONMENT").is_some();
    'settings: for (key, value) in settings.on(Some(&host.name), &|name| std::env::var(name).ok()).all() {
        let value = match value {
            Ok(value) => site::in_hiera(&value),
            Err(problem) if is_deployment => return Err(Error::Failed(problem).of(&host.name)),
            Err(_) => continue,
        };
        let mut place = &mut *data;
        for part in key.split('.') {
            if !place.is_object() && !place.is_null() {
                tell!("Hiera does not get `{key}`, because a shorter key has a value of its own");
                continue 'settings;
            }
            place = &mut place[part];
        }
        if place.is_null() {
            *place = value;
        }
    }
    Ok(())
}
