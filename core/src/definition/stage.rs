//! A stage.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::built_in::{BuiltIn, Kind};
use super::checkout::CheckoutOptions;
use super::condition::{Condition, one_or_many};
use super::container::{Container, Image};
use super::matrix::Cell;
use super::settings::Settings;
use super::step::{Step, When};
use crate::Variables;
use crate::ids::Digest;
use crate::time::as_text;
use crate::variables::Expansions;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(6 * 3600);

/// What a runner offers, or a stage asks for.
pub type Labels = std::collections::BTreeSet<String>;

/// Runners with this label take the stages of untrusted runs, and nothing else.
pub const UNTRUSTED: &str = "untrusted";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Stage {
    pub name: String,
    pub needs: Vec<String>,
    pub steps: Vec<Step>,
    /// Those of `needs` that may be skipped by a condition.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub optional_needs: Vec<String>,
    pub env: Variables,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub expansions: Expansions,
    pub runs_on: Labels,
    #[serde(with = "crate::time::as_text")]
    pub timeout: Duration,
    /// `None` is not `Some(0)`: only the second forbids repeating a lost attempt.
    pub retries: Option<u32>,
    pub when: When,
    /// Each artifact's paths and patterns.
    pub artifacts: BTreeMap<String, Vec<String>>,
    /// Of the artifacts that have any.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub artifact_options: BTreeMap<String, ArtifactOptions>,
    pub inputs: Vec<String>,
    /// All that the runner needs.
    #[serde(default)]
    pub secrets: Vec<String>,
    /// Those of `secrets` that no step gets under their own names.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub withheld_secrets: Vec<String>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub secret_variables: BTreeMap<String, SecretVariable>,
    /// Fleets that its scripts may enter.
    #[serde(default)]
    pub fleets: Vec<String>,
    /// If there are any, one must hold. A run's definition keeps only what the outputs of other stages can decide.
    #[serde(default, deserialize_with = "one_or_many")]
    pub only: Vec<Condition>,
    /// None may hold.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub except: Vec<Condition>,
    /// Set by the server: what the variables in those conditions are, unless an output sets them.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub condition_defaults: Variables,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_manual: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub allows_failure: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lock: Option<String>,
    #[serde(default)]
    pub environment: Option<String>,
    #[serde(default)]
    pub needs_approval: bool,
    #[serde(default)]
    pub reports: DeclaredReports,
    #[serde(default)]
    pub budget: Option<Budget>,
    /// The folder of its fragment. This and all its other paths are from the top of the workspace.
    #[serde(default)]
    pub folder: String,
    /// Where its steps start, in place of `folder`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub dir: Option<String>,
    #[serde(default, skip_serializing_if = "CheckoutOptions::is_default")]
    pub checkout: CheckoutOptions,
    #[serde(default)]
    pub cell: Option<Cell>,
    #[serde(default)]
    pub reuse: Option<Reuse>,
    #[serde(default)]
    pub caches: Vec<Cache>,
    #[serde(default)]
    pub container: Option<Container>,
    /// Whose settings it gets.
    #[serde(default)]
    pub application: Option<String>,
    #[serde(default)]
    pub host: Option<String>,
    /// Set by the server: see [`Definition::pin_settings`].
    #[serde(default)]
    pub settings: Option<Settings>,
    /// Set by the server: the environment whose secrets a clean-up has, though it deploys nothing.
    #[serde(default)]
    pub cleans_up: Option<String>,
    /// Set by the server: see [`Definition::apply_conditions`].
    #[serde(default)]
    pub preset: Option<Preset>,
}

impl Stage {
    /// For a path that one of its steps names.
    pub fn path_from_top(&self, path: &str) -> String {
        crate::text::paths::path_within(self.dir.as_ref().unwrap_or(&self.folder), path).unwrap_or_else(|| path.into())
    }

    pub fn options_of(&self, artifact: &str) -> ArtifactOptions {
        self.artifact_options.get(artifact).copied().unwrap_or_default()
    }

    /// The artifacts without which an attempt does not pass.
    pub fn required_artifacts(&self) -> impl Iterator<Item = &String> {
        self.artifacts.keys().filter(|name| {
            let options = self.options_of(name);
            !options.is_optional && options.when != When::Failed
        })
    }

    /// Whether none of its steps runs on the runner itself.
    pub fn runs_in_containers(&self) -> bool {
        self.container.is_some()
            || (!self.steps.is_empty() && self.steps.iter().all(|step| step.options.container.is_some()))
    }

    pub fn step_images(&self) -> impl Iterator<Item = &Image> {
        self.steps.iter().filter_map(|step| Some(&step.options.container.as_ref()?.image))
    }

    pub fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.only.iter().chain(&self.except)
    }

    /// Whether the two have the same steps, variables and image.
    pub fn does_same_work_as(&self, other: &Self) -> bool {
        (&self.steps, &self.env, &self.expansions, &self.settings, &self.container, &self.dir)
            == (&other.steps, &other.env, &other.expansions, &other.settings, &other.container, &other.dir)
    }

    /// The fleets that its attempts get access to.
    pub fn fleet_names(&self) -> impl Iterator<Item = &str> {
        self.steps.iter().filter_map(|step| step.built_in()?.fleet()).chain(self.fleets.iter().map(String::as_str))
    }

    /// A `topology` step has the fleets of its environment's topologies, whose names start with that one's.
    pub fn may_use_fleet(&self, name: &str) -> bool {
        let is_of_topology =
            name.split_once('~').is_some_and(|(environment, _)| self.environment.as_deref() == Some(environment));
        self.fleet_names().any(|named| named == name)
            || (is_of_topology && self.built_in_steps(Kind::Topology).any(BuiltIn::changes_topology))
    }

    /// Whether running it twice could do harm, so that only a person may repeat it.
    pub fn has_side_effects(&self) -> bool {
        self.retries == Some(0) || self.environment.is_some() || self.built_in_steps(Kind::Migrate).next().is_some()
    }

    pub fn has_tests(&self) -> bool {
        !self.reports.junit.is_empty() || self.built_in_steps(Kind::Features).next().is_some()
    }

    pub fn built_in_steps(&self, kind: Kind) -> impl Iterator<Item = &BuiltIn> {
        self.steps.iter().filter_map(Step::built_in).filter(move |step| step.kind == kind)
    }

    /// Steps to run before a deployment's own, so that it does not stop halfway for want of a value.
    pub fn template_checks(&self) -> impl Iterator<Item = Step> {
        let is_late = |step: &&Step| step.built_in().is_none_or(|step| step.kind != Kind::Render);
        let later = self.steps.iter().skip_while(move |step| !is_late(step)).filter(|_| self.environment.is_some());
        later.filter_map(|step| {
            let mut check = step.built_in().filter(|step| step.kind == Kind::Render)?.clone();
            check.arguments["only_check"] = true.into();
            Some(Step { name: Some(format!("check {}", check.text("template")?)), ..step.with_built_in(check) })
        })
    }

    /// The environment whose secrets and fleets it may use.
    pub fn acts_in(&self) -> Option<&str> {
        self.environment.as_deref().or(self.cleans_up.as_deref())
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ArtifactOptions {
    /// How the steps must have ended.
    pub when: When,
    /// The stage also passes if nothing matches.
    pub is_optional: bool,
    /// How long it is kept, in place of as long as its run.
    pub keep: Option<Duration>,
}

/// A variable that has a secret of another name, or the path of a file with the secret.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SecretVariable {
    pub from: String,
    pub is_file: bool,
}

/// How a stage ends in one run without being started, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
    /// Skipped by a condition, so that a stage with an optional need for it goes on.
    Excluded(String),
    Skipped(String),
    Failed(String),
}

/// The build time limit.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Budget {
    #[serde(with = "as_text")]
    pub limit: Duration,
    pub opens_break: bool,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reuse {
    pub paths: Vec<String>,
    /// Set by the server: for each path that matches something at the run's commit, a digest of that.
    pub sources: BTreeMap<String, Digest>,
    /// Set by the server: this run does the work all the same.
    pub is_forced: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Cache {
    pub paths: Vec<String>,
    /// The files whose contents name it.
    pub key: Vec<String>,
    /// If nothing is saved under the key, the stage starts from the nearest cache of the same paths.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub fallback: bool,
    /// Set by the server if `key` has variables: the same list with their values.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub filled_key: Vec<String>,
}

/// The files that a stage uploads as reports, as paths and patterns.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DeclaredReports {
    pub junit: Vec<String>,
    pub access_log: Vec<String>,
}
