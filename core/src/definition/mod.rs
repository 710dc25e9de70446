//! A pipeline as declared, after it has been checked. It is plain data, and imports nothing that runs a pipeline.
//!
//! Runs store this form as JSON, so a field added later needs a `#[serde(default)]`.

pub mod built_in;
mod cause;
pub mod checkout;
mod condition;
pub mod container;
mod escalation;
pub mod matrix;
mod rollback;
pub mod settings;
mod source;
mod stage;
mod step;

use serde::{Deserialize, Serialize};

pub use self::cause::{Cause, TriggerEvent};
pub use self::condition::Condition;
pub use self::escalation::{Allowance, BadRecipient, Escalation, Hours, Recipient, Remedy, Rung};
pub use self::rollback::{Approval, Rollback};
use self::settings::Declared;
pub use self::source::{DEFAULT_POLL, Repository, Source, asks_to_be_skipped, is_among_refs};
pub use self::stage::{
    ArtifactOptions, Budget, Cache, DEFAULT_TIMEOUT, DeclaredReports, Labels, Preset, Reuse, SecretVariable, Stage,
    UNTRUSTED,
};
pub use self::step::{Action, Step, StepOptions, When};
use crate::Variables;
use crate::formats::crontab::Schedule;
use crate::ids::Digest;
use crate::names::Unusable;
use crate::variables::Expansions;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Definition {
    pub name: String,
    /// Where the dashboard lists it.
    #[serde(default)]
    pub group: Option<String>,
    pub source: Option<Source>,
    /// Further sources.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub repositories: Vec<Repository>,
    /// Each parameter with its default.
    pub params: Variables,
    pub env: Variables,
    #[serde(default, skip_serializing_if = "Expansions::is_empty")]
    pub expansions: Expansions,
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
    /// Whether the file has `include`.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_fragments: bool,
    /// Set by the server.
    #[serde(default)]
    pub rollback: Option<Rollback>,
    /// Set by `pipeline run`, whose runs behave as if this had started them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub simulated_cause: Option<Cause>,
    /// In the order of the file. A stage's place here is its position.
    pub stages: Vec<Stage>,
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

impl Definition {
    /// Fragments and settings may lie in a submodule, and would be passed over in silence without it.
    pub fn needs_submodules(&self) -> bool {
        self.has_fragments
            || self.settings.is_some()
            || self.stages.iter().any(|stage| stage.checkout.wants_submodules())
    }

    /// The only stage of a run that could not be made, named for what was wrong.
    pub const BROKEN_STAGES: [&str; 3] = ["pipeline-file", "submodules", "merge-conflict"];

    /// Whether it only stands in for a file that could not be read.
    pub fn is_broken(&self) -> bool {
        matches!(&self.stages[..], [only] if only.preset.is_some() && Self::BROKEN_STAGES.contains(&only.name.as_str()))
    }

    pub fn can_stop_the_line(&self) -> bool {
        self.escalation.iter().flat_map(|escalation| &escalation.rungs).any(|rung| rung.stop_the_line)
    }

    /// Whether a retry of its stage can help, which for a broken pipeline file it cannot.
    pub fn can_be_retried(&self) -> bool {
        !self.is_broken() || self.stages[0].name == Self::BROKEN_STAGES[1]
    }

    /// Those of a run's parameters that differ from their defaults.
    pub fn unusual(&self, params: &crate::Variables) -> crate::Variables {
        params.clone().into_iter().filter(|(name, value)| self.params.get(name) != Some(value)).collect()
    }

    /// What stands in for a commit that cannot be built, so that its run is red and says why.
    pub fn broken(name: &str, stage: &str, problem: String) -> Self {
        let stage = Stage { name: stage.into(), preset: Some(Preset::Failed(problem)), ..Stage::default() };
        Self { name: name.into(), stages: vec![stage], ..Self::default() }
    }
}
