//! `topology`: deploys an application of many components from a Roboconf model, over SSH.

mod driver;
mod installers;
pub mod maven;
mod project;
mod provisioner;
mod records;
mod remote;
mod workspace;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use pipeline_core::Variables;
use pipeline_core::ids::Digest;
use pipeline_core::names::{self, name_from};
use pipeline_core::reports::{Check, Severity, StepReport};
use pipeline_core::text::wording::counted;
use pipeline_topology::Script;
use pipeline_topology::commands::CommandContext;
use pipeline_topology::{DESCRIPTOR, Executor, Finding, Found, Model, Reading, Setting, Task, Topology, has_errors};
use serde::{Deserialize, Serialize};

use self::driver::Driver;
pub use self::project::{Project, fetch};
pub use self::provisioner::Target;
use self::records::Records;
use crate::context::Context;
use crate::error::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Subcommand {
    Check,
    Package,
    Plan,
    Apply,
    Undeploy,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    /// The model's folder, or its package.
    pub path: PathBuf,
    /// `apply`, unless there are `commands`.
    pub action: Option<Subcommand>,
    /// The name of one of the model's commands files.
    pub commands: Option<String>,
    /// In place of the descriptor's.
    pub name: Option<String>,
    /// By default the stage's.
    pub environment: Option<String>,
    /// Where `package` writes.
    pub to: Option<PathBuf>,
    /// These win over the model's `targets.yml`.
    pub targets: BTreeMap<String, Target>,
    /// For every recipe's environment. They are never stored, so they may be secret.
    pub variables: Variables,
    pub prune: bool,
    pub forbidden_ports: BTreeSet<u16>,
    /// They get every mail.
    pub recipients: Vec<String>,
    /// Never from a pipeline file: commands that someone has typed, and what to call them in messages.
    pub typed: Option<(String, Vec<u8>)>,
    /// Never from a pipeline file: the run has this package, and `path` means nothing.
    pub package: Option<Digest>,
    /// Without a server: the file that holds the state.
    #[serde(skip)]
    pub state: Option<PathBuf>,
    /// Of the arguments as the pipeline file has them.
    #[serde(skip)]
    pub step: Option<Digest>,
}

#[derive(Debug, Serialize)]
pub struct Plan {
    pub name: String,
    pub environment: String,
    pub steps: Vec<Task>,
    /// What would be left waiting for an import.
    pub unresolved: Vec<String>,
    pub remarks: Vec<String>,
}

impl std::fmt::Display for Plan {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.steps.iter().try_for_each(|step| writeln!(f, "{step}"))?;
        self.remarks.iter().chain(&self.unresolved).try_for_each(|remark| writeln!(f, "Note: {remark}"))?;
        let amount = if self.steps.is_empty() { "nothing to change".into() } else { counted(self.steps.len(), "step") };
        write!(f, "{} in {}: {amount}", self.name, self.environment)
    }
}

pub fn summary(findings: &[Finding]) -> Check {
    let count = |severity| findings.iter().filter(|finding| finding.severity == severity).count();
    let errors = count(Severity::Error);
    let warnings = count(Severity::Warning);
    Check { files: 0, errors, warnings, findings: findings.iter().map(Into::into).collect() }
}

/// Fails with the first error, if there is one.
pub fn verdict(findings: &[Finding]) -> Result {
    let Check { errors, findings, .. } = summary(findings);
    let first = findings.iter().find(|finding| finding.severity == Severity::Error);
    first.map_or(Ok(()), |it| {
        Err(Error::Failed(format!(
            "{}, the first at {}:{}: {}",
            counted(errors, "error"),
            it.file,
            it.line,
            it.message
        )))
    })
}

async fn refuse(context: &Context, files: usize, findings: &[Finding]) -> Result {
    findings.iter().for_each(|finding| tell!("{}\n", finding.diagnostic.rendered));
    context.report(StepReport::Check(Check { files, ..summary(findings) })).await?;
    verdict(findings)
}

/// A sound model, and where it is to go.
pub struct Rollout<'a> {
    context: &'a Context,
    options: &'a Options,
    project: Project,
    model: Model,
    /// Tells when the `variables` change.
    variables: Digest,
    pub name: String,
    pub environment: String,
}

pub async fn step(context: &Context, options: &Options) -> Result {
    match options.action {
        Some(Subcommand::Check | Subcommand::Package) => {
            let project = Project::open(context, &options.path).await?;
            refuse(context, project.size(), &project.read(Reading::default()).1).await?;
            let to = options.to.as_ref().filter(|_| options.action == Some(Subcommand::Package));
            to.map_or(Ok(()), |to| project.package(to).map(|digest| tell!("{} has the digest {digest}", to.display())))
        }
        Some(Subcommand::Plan) => {
            let rollout = Rollout::of(context, options).await?;
            rollout.plan(rollout.look().await?).map(|plan| tell!("{plan}"))
        }
        _ => Rollout::of(context, options).await?.carry_out().await.map(drop),
    }
}

impl<'a> Rollout<'a> {
    pub async fn of(context: &'a Context, options: &'a Options) -> Result<Self> {
        let project = match options.package {
            Some(digest) => Project::recall(context, digest).await?,
            None => Project::open(context, &options.path).await?,
        };
        let (model, findings) = project.read(Reading::default());
        if has_errors(&findings) {
            refuse(context, project.size(), &findings).await?;
        }
        let only_recipe = || {
            Error::Failed(format!("{} is only a recipe; to be deployed it needs {DESCRIPTOR}", options.path.display()))
        };
        let descriptor = model.descriptor.as_ref().ok_or_else(only_recipe)?;
        let name = options.name.clone().unwrap_or_else(|| name_from(&descriptor.name));
        let of_stage = std::env::var("PIPELINE_ENVIRONMENT").ok().filter(|_| context.is_in_stage());
        let environment = options.environment.clone().or(of_stage).unwrap_or("local".into());
        let named = names::check_name("a topology", &name).and(names::check_name("an environment", &environment));
        named.map_err(Error::refused)?;
        let variables = Digest::of_secret(&serde_json::to_vec(&options.variables)?, &format!("{environment} {name}"));
        Ok(Self { context, options, project, model, variables, name, environment })
    }

    /// As it stands, taking no lock.
    pub async fn look(&self) -> Result<Found> {
        Records::of(self)?.look().await
    }

    fn resolve(&self, topology: &mut Topology) -> Result<Vec<String>> {
        let setting =
            Setting { forbidden_ports: self.options.forbidden_ports.clone(), variables: Some(self.variables) };
        topology.resolve(&self.model, &setting).map_err(Error::failed)
    }

    pub fn plan(&self, Found { mut topology, externals }: Found) -> Result<Plan> {
        topology.recover();
        topology.declare(&self.model, self.options.prune);
        let remarks = self.resolve(&mut topology)?;
        let (steps, left) = Executor::new(externals.clone(), true).rehearse(topology);
        let unresolved = Executor::new(externals, true).unresolved(&left);
        Ok(Plan { name: self.name.clone(), environment: self.environment.clone(), steps, unresolved, remarks })
    }

    fn script(&self) -> Result<Option<Script>> {
        if let Some((shown, bytes)) = &self.options.typed {
            return Script::of(shown, bytes).map(Some).or_else(|findings| verdict(&findings).map(|()| None));
        }
        let named = self.options.commands.as_deref().map(|name| self.model.script(name).cloned());
        named.transpose().map_err(|(problem, help)| Error::Refused(format!("{problem}; {help}")))
    }

    /// Applies, undeploys or runs commands. Returns the topology as that leaves it.
    pub async fn carry_out(&self) -> Result<Topology> {
        let script = self.script()?;
        let records = Records::of(self)?;
        let (Found { mut topology, externals }, _lock) = records.take().await?;
        if self.options.package.is_some_and(|package| topology.package != Some(package)) {
            return Err(Error::Failed(format!(
                "`{}` has been deployed anew or undeployed since this was asked for; ask again",
                self.name
            )));
        }
        let provisioner = provisioner::Provisioner::of(self)?;
        topology.recover();
        provisioner.notice_losses(&mut topology).await?;
        let is_undeploy = self.options.action == Some(Subcommand::Undeploy);
        let is_apply = script.is_none() && !is_undeploy;
        if is_undeploy {
            topology.remove("");
        } else if is_apply {
            topology.declare(&self.model, self.options.prune);
        } else if topology.package.is_none() {
            topology.declare_undeployed(&self.model);
        }
        if !is_undeploy && (is_apply || topology.package.is_none()) {
            topology.package = Some(records.keep_package(&self.project).await?);
            topology.step = self.options.step;
        }
        self.resolve(&mut topology)?.iter().for_each(|remark| tell!("{remark}"));

        let executor = Executor::new(externals, is_apply);
        let mut driver = Driver { rollout: self, records, provisioner: &provisioner, topology, executor, steps: 0 };
        match script {
            Some(script) => {
                let around = CommandContext {
                    now: crate::clock::now(),
                    seed: Digest::of(crate::random::random()?),
                    targets: Some(provisioner.targets()),
                    has_recipients: !self.options.recipients.is_empty(),
                };
                match script.orders(&self.model, &driver.topology, &around) {
                    Ok(orders) => driver.obey(&orders).await?,
                    Err(findings) => refuse(self.context, 1, &findings).await?,
                }
            }
            None => driver.converge().await?,
        }
        driver.conclude(is_apply)
    }
}
