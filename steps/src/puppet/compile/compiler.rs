//! Runs ruby/compile.rb on a deployment.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use pipeline_core::Variables;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::{listed, shortened};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Options;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::puppet::deployment::{Deployment, Origin};
use crate::puppet::fleet_facts::{self, HostFacts};
use crate::puppet::modules::Fetcher;
use crate::puppet::puppetfile::UseInstalled;
use crate::puppet::{Code, hiera, ruby, secrets};
use crate::recipe::{Identity, numbered};
use crate::site;
use crate::tool;

/// More workers than this cost more memory than they save time.
const MAX_WORKERS: usize = 8;

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS)
}

/// A `Target` of ruby/targets.rb.
#[derive(Serialize)]
struct Host {
    name: String,
    certname: Option<String>,
    roles: Vec<String>,
    trusted: Variables,
    facts: Map<String, Value>,
    recorded_facts: Option<Map<String, Value>>,
}

pub struct Compiler<'a> {
    context: &'a Context,
    options: &'a Options,
    request: Value,
    /// The files of Hiera's global layer.
    data: BTreeMap<String, Value>,
    eyaml_key: Secret,
    notes: Vec<String>,
}

pub struct Compiled {
    pub environment: String,
    pub catalogs: Vec<Catalog>,
    /// Every value that was decrypted or marked as `Sensitive`.
    pub secrets: Vec<Secret>,
    pub notes: Vec<String>,
    /// The catalogs that nobody named, and that are not meant to compile by themselves.
    pub left_out: Vec<Catalog>,
}

#[derive(Deserialize)]
pub struct Catalog {
    position: usize,
    pub name: String,
    pub facts: String,
    pub errors: Vec<Message>,
    pub warnings: Vec<Message>,
    pub count: usize,
    #[serde(default)]
    pub classes: Vec<String>,
    /// By their names. Only for a diff, and only if it compiled.
    pub resources: Option<BTreeMap<String, Resource>>,
    /// The code has no such role or node.
    #[serde(default)]
    pub is_absent: bool,
    /// Nobody named it.
    is_guess: bool,
    /// It is the default node, which nobody asked for, and the main manifest cannot classify it.
    #[serde(default)]
    is_refused: bool,
    /// It was compiled with the real values of encrypted data.
    #[serde(default)]
    pub is_decrypted: bool,
}

#[derive(Deserialize)]
pub struct Message {
    pub message: String,
    pub file: String,
    pub line: usize,
    pub column: Option<usize>,
}

#[derive(Default, Deserialize)]
pub struct Resource {
    pub parameters: BTreeMap<String, Value>,
    /// The parameters whose values must not be shown.
    pub hidden: Vec<String>,
    pub place: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Results {
    refusal: Option<String>,
    workers: usize,
    warnings: Vec<String>,
}

#[derive(Deserialize)]
struct WorkerResults {
    catalogs: Vec<Catalog>,
    secrets: Vec<Secret>,
}

impl<'a> Compiler<'a> {
    /// Gathers all but the code, so that both sides of a diff get the same.
    pub async fn prepare(context: &'a Context, options: &'a Options, with_resources: bool) -> Result<Self> {
        tool::PUPPET.find()?;
        if let Some(role) = options.roles.iter().find(|role| !site::is_class_name(role)) {
            return Err(Error::Refused(format!("`{}` is not the name of a Puppet class", shortened(role))));
        }
        let mut hosts = Vec::new();
        for group in &options.hosts {
            let certname = group.identity.certname.as_deref().map(|name| numbered(name, 1));
            let identity = Identity { certname, ..group.identity.clone() };
            identity.check()?;
            let Identity { certname, trusted, facts } = identity;
            let name = certname.clone().or(Some(group.roles.join(", ")).filter(|roles| !roles.is_empty()));
            let name = name.unwrap_or(format!("host {}", hosts.len() + 1));
            hosts.push(Host { name, certname, roles: group.roles.clone(), trusted, facts, recorded_facts: None });
        }

        let mut notes = Vec::new();
        let mut fact_sets = BTreeMap::new();
        let are_named = !(options.roles.is_empty() && options.nodes.is_empty() && hosts.is_empty());
        for HostFacts { name, roles, trusted, facts } in recorded_hosts(context, options, &mut notes).await? {
            let text = |pointer: &str| json!(facts).pointer(pointer).and_then(Value::as_str).map(str::to_lowercase);
            if are_named {
                let system = Vec::from_iter(["/os/name", "/os/release/major"].into_iter().filter_map(text)).join("-");
                fact_sets.entry(format!("last apply, {system}")).or_insert(facts);
            } else {
                let certname = text("/clientcert");
                hosts.push(Host { name, certname, roles, trusted, facts: Map::new(), recorded_facts: Some(facts) });
            }
        }

        let settings = context.settings()?;
        let data_of = |host| hiera::data(&options.code.parameters, &BTreeMap::new(), &settings, host);
        let mut data = BTreeMap::from([("data/common.json".to_owned(), data_of(None)?)]);
        for host in hosts.iter().filter(|host| host.recorded_facts.is_some()) {
            data.insert(format!("data/hosts/{}.json", host.name), data_of(Some(&host.name))?);
        }
        let identities = Vec::from_iter(hosts.iter().map(|host| json!([host.facts, host.trusted])));
        let secrets = secrets::in_value(context, &json!([data, options.facts, options.trusted, identities])).await?;
        let facts_files: Vec<Value> = options.facts_files.iter().map(|file| facts_file(file)).collect::<Result<_>>()?;
        let request = json!({
            "roles": options.roles, "nodes": options.nodes, "hosts": hosts, "os": options.os,
            "facts_files": facts_files, "fact_sets": fact_sets, "facts": options.facts, "trusted": options.trusted,
            "secrets": secrets, "with_resources": with_resources,
        });
        Ok(Self { context, options, request, data, eyaml_key: options.code.encoded_eyaml_key()?, notes })
    }

    /// `must_pin` refuses installed modules that the Puppetfile does not pin.
    pub async fn deploy_working_tree(&self, fetcher: &Fetcher<'_>, must_pin: bool) -> Result<Deployment> {
        // Later stages apply the modules that a stage gets, so those must be what r10k would install.
        let must_pin = must_pin || self.context.is_in_stage();
        let installed = if must_pin { UseInstalled::IfPinned } else { UseInstalled::UnlessOutdated };
        let code = Code { path: Some(self.options.path().into()), ..self.options.code.clone() };
        Deployment::make(fetcher, &code, Origin::WorkingTree(installed), &ruby::COMPILE).await
    }

    pub async fn run(&self, deployment: &Deployment, workers: usize) -> Result<Compiled> {
        let mut request = self.request.clone();
        request["workers"] = workers.into();
        deployment.write("request.json", &request.to_string())?;
        for (name, data) in &self.data {
            deployment.write(name, &data.to_string())?;
        }
        let mut ruby = tool::puppet_ruby()?;
        ruby.args(["-W0", "-E", "UTF-8"]).arg(deployment.root().join("ruby/compile.rb")).current_dir(deployment.code());
        tool::succeed(ruby.env("PIPELINE_EYAML_KEY", self.eyaml_key.expose()), "run Puppet's compiler").await?;

        let results: Results = read(deployment, "results.json")?;
        if let Some(refusal) = results.refusal {
            return Err(Error::Refused(refusal));
        }
        let notes = [&self.notes[..], &deployment.warnings, &results.warnings].concat();
        let environment = deployment.environment.clone();
        let mut compiled =
            Compiled { environment, catalogs: Vec::new(), secrets: Vec::new(), notes, left_out: Vec::new() };
        for worker in 0..results.workers {
            let WorkerResults { catalogs, secrets } = read(deployment, &format!("results-{worker}.json"))?;
            compiled.catalogs.extend(catalogs);
            compiled.secrets.extend(secrets);
        }
        compiled.drop_wrong_guesses();
        compiled.catalogs.sort_by_key(|catalog| catalog.position);
        Ok(compiled)
    }
}

impl Compiled {
    fn drop_wrong_guesses(&mut self) {
        self.left_out.extend(self.catalogs.extract_if(.., |catalog| catalog.is_refused));
        if !self.left_out.is_empty() {
            self.notes.push("`node default` is left out, since it needs a node's identity; give `hosts`".into());
        }
        let nodes = self.catalogs.iter().filter(|catalog| catalog.errors.is_empty() && !catalog.is_guess);
        let in_nodes: BTreeSet<(String, String)> =
            nodes.flat_map(|node| node.classes.iter().map(|class| (class.clone(), node.facts.clone()))).collect();
        let needs_node = |role: &mut Catalog| {
            role.is_guess && !role.errors.is_empty() && in_nodes.contains(&(role.name.clone(), role.facts.clone()))
        };
        let roles = Vec::from_iter(self.catalogs.extract_if(.., needs_node));
        if !roles.is_empty() {
            let names = BTreeSet::from_iter(roles.iter().map(|role| &role.name));
            self.notes.push(format!("these roles compile only as part of their nodes: {}", listed(names)));
        }
        self.left_out.extend(roles);
    }
}

fn read<T: DeserializeOwned>(deployment: &Deployment, name: &str) -> Result<T> {
    let bytes = std::fs::read(deployment.root().join(name))?;
    serde_json::from_slice(&bytes).map_err(Error::cannot("read the compiler's results"))
}

/// In a stage, a fleet that has had no apply is no error, because the first run must get as far as the apply.
async fn recorded_hosts(context: &Context, options: &Options, notes: &mut Vec<String>) -> Result<Vec<HostFacts>> {
    let Some(fleet) = &options.facts_from else { return Ok(Vec::new()) };
    let hosts = fleet_facts::load(context, fleet).await?;
    let none = format!("no facts of the fleet `{}` are on record", shortened(fleet));
    match hosts.is_empty() {
        true if !context.is_in_stage() => return Err(Error::Refused(format!("{none}; apply to it first"))),
        true => notes.push(format!("{none}, so other facts are used")),
        false => {}
    }
    Ok(hosts)
}

fn facts_file(file: &Path) -> Result<Value> {
    let refuse = |problem: String| Error::Refused(format!("cannot read the facts in {}: {problem}", file.display()));
    let bytes = std::fs::read(file).map_err(|error| refuse(error.to_string()))?;
    let text =
        pipeline_core::text::decode(&bytes).map_err(|bad| refuse(format!("line {} is not UTF-8", bad.line())))?;
    // Ruby's JSON parser names no line.
    if text.trim_start().starts_with('{') {
        serde_json::from_str::<Value>(&text).map_err(|error| refuse(error.to_string()))?;
    }
    Ok(json!({ "name": file, "text": text }))
}
