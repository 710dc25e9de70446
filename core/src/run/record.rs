//! A run as it is stored: what was pinned when it was made, and its state.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Artifact, Identity, RunState, Status};
use crate::dag::Plan;
use crate::definition::Stage;
use crate::ids::{Digest, RunId, RunName};
use crate::time::Timestamp;
use crate::variables::{Scope, has_placeholder};

#[derive(Debug, thiserror::Error)]
#[error("{run} has expired: retention removed its logs and artifacts on {}; trigger its commit again", at.to_the_minute())]
pub struct Expired {
    run: RunName,
    at: Timestamp,
}

/// What a run tells its forge besides its own status. It is settled when the run is created.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Reporting {
    pub stages: bool,
    pub comment: bool,
    /// Pull requests are built as merged, so a branch's run must not replace their status on the same commit.
    pub is_branch_apart: bool,
}

#[derive(Debug, Clone)]
pub struct RunRecord {
    pub id: RunId,
    /// Goes up whenever a transaction locks the run.
    pub revision: i64,
    pub definition: Digest,
    pub identity: Identity,
    pub triggered_by: String,
    pub created_at: Timestamp,
    pub plan: Arc<Plan>,
    pub state: RunState,
    pub feeds: bool,
    /// `None` if it reports to no forge.
    pub reporting: Option<Reporting>,
    pub is_watched: bool,
    pub pinned_by: Option<String>,
    pub expired_at: Option<Timestamp>,
}

impl RunRecord {
    pub fn git_ref(&self) -> Option<&str> {
        self.identity.pin.as_ref()?.git_ref.as_deref()
    }

    /// For whatever needs its artifacts.
    pub fn check_not_expired(&self) -> Result<(), Expired> {
        match self.expired_at {
            Some(at) => Err(Expired { run: self.identity.name.clone(), at }),
            None => Ok(()),
        }
    }

    /// The build time, its share of queueing, and the time until the first result.
    /// Only for a whole watched run that has a result.
    pub fn charted_times(&self, now: Timestamp) -> Option<[Duration; 3]> {
        let status = self.state.status();
        let is_charted =
            (status == Status::Passed || status.is_red()) && self.is_watched && self.state.target.is_none();
        is_charted.then(|| self.state.figures(&self.plan, self.created_at, now)).flatten()
    }

    /// The stage's variables, without any secret.
    pub fn scope(&self, position: usize) -> Scope {
        self.state.scope(&self.plan, &self.identity, position, &|_| None)
    }

    /// The stage's image, with its variables filled in if they are known yet.
    pub fn image(&self, position: usize) -> Option<String> {
        let name = &self.plan.stage(position).container.as_ref()?.image.name;
        let filled = has_placeholder(name).then(|| self.scope(position).resolver(&|_| None).image(name).ok());
        Some(filled.flatten().unwrap_or_else(|| name.clone()))
    }

    /// The stage's `lock`, under a name that no other pipeline has. Forks cannot hold up the pipeline's own stages.
    pub fn lock(&self, position: usize) -> Option<String> {
        let lock = self.plan.stage(position).lock.as_ref()?;
        let trust = if self.identity.pin.as_ref().is_some_and(|pin| pin.is_untrusted) { "~fork" } else { "" };
        Some(format!("{}{trust}/{lock}", crate::names::owner(&self.identity.name.pipeline)))
    }

    /// The names of the stages that have failed with `allow_failure`.
    pub fn allowed_failures(&self) -> Vec<String> {
        self.state.allowed_failures().map(|stage| self.plan.stage(stage).name.clone()).collect()
    }

    /// A stage without steps for a run of the server's own, to run where this one has, with what it had.
    pub fn stand_in(&self, position: usize) -> Stage {
        let stage = self.plan.stage(position);
        let scope = self.scope(position);
        Stage {
            env: scope.plain,
            expansions: scope.expansions,
            secret_variables: stage.secret_variables.clone(),
            withheld_secrets: stage.withheld_secrets.clone(),
            dir: stage.dir.clone(),
            runs_on: self.state.runs_on(&self.plan, position),
            settings: stage.settings.clone(),
            secrets: stage.secrets.clone(),
            lock: stage.lock.clone(),
            folder: stage.folder.clone(),
            ..Default::default()
        }
    }

    /// An artifact that a rollback has from the run that it deploys again.
    pub fn handed_down(&self, name: &str) -> Option<&Artifact> {
        let is_own = name.split_once('/').is_none_or(|(first, _)| !self.identity.upstream.runs.contains_key(first));
        self.identity.upstream.artifacts.iter().find(|artifact| artifact.name == name && is_own)
    }
}
