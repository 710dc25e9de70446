//! A stage and its steps.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::built_in::{BuiltIn, Kind};
use super::checkout::CheckoutOptions;
use super::container::Container;
use super::matrix::Cell;
use super::settings::Settings;
use super::source::Only;
use crate::Variables;
use crate::formats::shebang::Interpreter;
use crate::ids::Digest;
use crate::time::as_text;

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
    pub env: Variables,
    pub runs_on: Labels,
    #[serde(with = "crate::time::as_text")]
    pub timeout: Duration,
    /// `None` is not `Some(0)`: only the second forbids repeating a lost attempt.
    pub retries: Option<u32>,
    pub when: When,
    /// Each artifact's paths and patterns.
    pub artifacts: BTreeMap<String, Vec<String>>,
    pub inputs: Vec<String>,
    #[serde(default)]
    pub secrets: Vec<String>,
    /// Fleets that its scripts may enter.
    #[serde(default)]
    pub fleets: Vec<String>,
    #[serde(default)]
    pub only: Option<Only>,
    #[serde(default)]
    pub environment: Option<String>,
    #[serde(default)]
    pub needs_approval: bool,
    #[serde(default)]
    pub reports: DeclaredReports,
    #[serde(default)]
    pub budget: Option<Budget>,
    /// Where its steps start, from the top of the workspace. Its other paths are from the top.
    #[serde(default)]
    pub folder: String,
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
        crate::text::paths::path_within(&self.folder, path).unwrap_or_else(|| path.into())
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
            Some(Step {
                name: Some(format!("check {}", check.text("template")?)),
                env: step.env.clone(),
                action: Action::BuiltIn(check),
            })
        })
    }

    /// The environment whose secrets and fleets it may use.
    pub fn acts_in(&self) -> Option<&str> {
        self.environment.as_deref().or(self.cleans_up.as_deref())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub name: Option<String>,
    pub env: Variables,
    pub action: Action,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// A script for `sh -e`, or for the interpreter that its `#!` line names.
    Run(String),
    BuiltIn(BuiltIn),
}

impl Step {
    pub fn built_in(&self) -> Option<&BuiltIn> {
        match &self.action {
            Action::Run(_) => None,
            Action::BuiltIn(step) => Some(step),
        }
    }

    /// One line that stands for the step in logs and messages.
    pub fn title(&self) -> String {
        let text = match (&self.name, &self.action) {
            (Some(text), _) | (None, Action::Run(text)) => text,
            (None, Action::BuiltIn(step)) => return step.title(),
        };
        let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        let has_shebang = lines.len() > 1 && Interpreter::of(text).is_some();
        let mut lines = lines.into_iter().skip(usize::from(has_shebang));
        let first = crate::text::wording::shortened(lines.next().unwrap_or_default());
        if lines.next().is_some() { first + " …" } else { first }
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum When {
    #[default]
    Passed,
    Failed,
    Always,
}

/// How a stage ends in one run without being started, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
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
}

/// The files that a stage uploads as reports, as paths and patterns.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct DeclaredReports {
    pub junit: Vec<String>,
    pub access_log: Vec<String>,
}
