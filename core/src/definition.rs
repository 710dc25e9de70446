//! A pipeline as declared, after it has been checked.
//!
//! Runs store this form as JSON, so a field added later needs a `#[serde(default)]`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Variables;
use crate::breaks::Escalation;
use crate::breaks::bisect::Allowance;
use crate::built_in::{BuiltIn, Kind};
use crate::container::Container;
use crate::environments::Rollback;
use crate::git::GitUrl;
use crate::ids::Digest;
use crate::matrix::Cell;
use crate::names::Unusable;
use crate::patterns::{Patterns, inclusions, is_pattern};
use crate::reuse::{Cache, Reuse};
use crate::run::Budget;
use crate::schedule::Schedule;
use crate::settings::{Declared, Settings};
use crate::shebang::Interpreter;

pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(6 * 3600);

pub const DEFAULT_POLL: Duration = Duration::from_secs(60);

/// What a runner offers, or a stage asks for.
pub type Labels = BTreeSet<String>;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    pub name: String,
    /// Where the dashboard lists it.
    #[serde(default)]
    pub group: Option<String>,
    pub source: Option<Source>,
    /// Each parameter with its default.
    pub params: Variables,
    pub env: Variables,
    #[serde(default)]
    pub schedules: Vec<Scheduled>,
    /// The pipelines that feed it, by name.
    #[serde(default)]
    pub upstream: Vec<String>,
    #[serde(default)]
    pub settings: Option<Declared>,
    #[serde(default)]
    pub budget: Option<Budget>,
    /// Without one, the culprits get a mail if the server can send any.
    #[serde(default)]
    pub escalation: Option<Escalation>,
    #[serde(default)]
    pub bisect: Allowance,
    /// The pipelines whose ladders may trigger it.
    #[serde(default)]
    pub answers_breaks_of: Vec<String>,
    /// Never from a file.
    #[serde(default)]
    pub rollback: Option<Rollback>,
    /// In the order of the file. A stage's place here is its position.
    pub stages: Vec<Stage>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Source {
    pub git: GitUrl,
    /// Names and patterns. Empty means the repository's default branch.
    pub branches: Vec<String>,
    pub tags: Vec<String>,
    pub pull_requests: bool,
    pub paths: Vec<String>,
    pub ignore_paths: Vec<String>,
    pub cancel_older: bool,
    /// `None` leaves it to webhooks.
    pub poll: Option<Duration>,
}

impl Default for Source {
    fn default() -> Self {
        let (branches, tags, paths, ignore_paths, pull_requests, cancel_older) = Default::default();
        Self {
            git: GitUrl::new("."),
            poll: Some(DEFAULT_POLL),
            branches,
            tags,
            pull_requests,
            paths,
            ignore_paths,
            cancel_older,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Scheduled {
    pub cron: String,
    pub timezone: String,
    pub params: Variables,
}

impl Scheduled {
    pub fn schedule(&self) -> Result<Schedule, Unusable> {
        Schedule::new(&self.cron, &self.timezone)
    }

    /// Stays the same while the rest of the file changes.
    pub fn key(&self) -> Digest {
        Digest::of(serde_json::json!([self.cron, self.timezone, self.params]).to_string())
    }
}

/// The refs for which a stage runs.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Only {
    pub branches: Vec<String>,
    pub tags: Vec<String>,
}

/// How a stage ends in one run without being started, and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Preset {
    Skipped(String),
    Failed(String),
}

impl Source {
    pub fn new(git: GitUrl) -> Self {
        Self { git, ..Self::default() }
    }

    /// The branch that a trigger builds when it names none, unless that is the repository's default.
    pub fn first_branch(&self) -> Option<&str> {
        let watched = Patterns::of_names(&self.branches);
        inclusions(&self.branches).map(String::as_str).find(|branch| !is_pattern(branch) && watched.matches(branch))
    }
}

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
    pub reports: crate::reports::Declared,
    #[serde(default)]
    pub budget: Option<Budget>,
    /// Where its steps start, from the top of the workspace. Its other paths are from the top.
    #[serde(default)]
    pub folder: String,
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
    /// Never from a file: see [`Definition::pin_settings`].
    #[serde(default)]
    pub settings: Option<Settings>,
    /// Never from a file: the environment whose secrets a clean-up has, though it deploys nothing.
    #[serde(default)]
    pub cleans_up: Option<String>,
    /// Never from a file: see [`Definition::tailor`].
    #[serde(default)]
    pub preset: Option<Preset>,
}

impl Stage {
    /// For a path that one of its steps names.
    pub fn path_from_top(&self, path: &str) -> String {
        crate::paths::path_within(&self.folder, path).unwrap_or_else(|| path.into())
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
        let first = crate::wording::shortened(lines.next().unwrap_or_default());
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
