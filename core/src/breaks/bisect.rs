//! Which commit to try next, and what a trial may run.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::dag::Dag;
use crate::definition::built_in::{BuiltIn, Kind};
use crate::definition::{Allowance, Definition, Preset, Stage, When};
use crate::fleet::ProviderKind;
use crate::git::ObjectId;
use crate::people::Commit;

pub const MAX_SUSPECTS: usize = 1000;
const MAX_TRIALS: usize = 24;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "BisectVerdict")]
pub enum Verdict {
    /// There is no need, or `why` says what forbids it.
    #[default]
    NotRun,
    Running,
    Found,
    Flaky,
    Undecided,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "TrialFinding")]
pub enum Finding {
    Good,
    Bad,
    /// It does not build, or fails in another way.
    Skipped,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Trial {
    pub commit: ObjectId,
    /// Its number among the pipeline's trials. `None` if it could not be started.
    pub run: Option<i64>,
    /// `None` while it runs.
    pub finding: Option<Finding>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Bisect {
    pub verdict: Verdict,
    pub why: Option<String>,
    pub trials: Vec<Trial>,
}

impl Bisect {
    /// For people.
    pub fn summary(&self) -> Option<String> {
        let why = self.why.as_deref().unwrap_or_default();
        Some(match self.verdict {
            Verdict::NotRun => format!("not run: {}", self.why.as_ref()?),
            Verdict::Running if self.why.is_some() => format!("held up: {why}"),
            Verdict::Running => format!("running, at trial {}", self.trials.len().max(1)),
            Verdict::Found => {
                format!("found the culprit in {} trials", self.trials.iter().filter(|it| it.run.is_some()).count())
            }
            Verdict::Flaky => format!("flaky: {why}"),
            Verdict::Undecided => format!("undecided: {why}"),
        })
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Next {
    Try(ObjectId),
    Found(ObjectId),
    Flaky(String),
    Undecided(String),
}

/// `suspects` come before their parents, so the first is the commit that failed.
///
/// The first trial repeats the failure. The last repeats the culprit's, or if nothing has passed
/// the pass of `good`, so that neither chance nor a change outside the repository gets a commit blamed.
pub fn next(suspects: &[Commit], good: &ObjectId, trials: &[Trial]) -> Next {
    let times = |commit: &ObjectId, finding| {
        trials.iter().filter(|it| it.commit == *commit && it.finding == Some(finding)).count()
    };
    let was = |commit: &ObjectId, finding| times(commit, finding) > 0;
    let is_tried = |commit: &ObjectId| trials.iter().any(|trial| trial.commit == *commit);
    let Some(head) = suspects.first().map(|head| &head.commit) else {
        return Next::Undecided("no commit has changed".into());
    };
    if was(head, Finding::Good) {
        return Next::Flaky(format!("{} passed when it was tried again", head.short()));
    }
    if !was(head, Finding::Bad) {
        return if is_tried(head) {
            Next::Undecided("a trial did not fail as the run had".into())
        } else {
            Next::Try(head.clone())
        };
    }
    if let Some(fickle) = suspects.iter().find(|it| was(&it.commit, Finding::Good) && was(&it.commit, Finding::Bad)) {
        return Next::Flaky(format!("{} both failed and passed", fickle.commit.short()));
    }

    let within = histories(suspects);
    let mut left = within[0].clone();
    for (suspect, history) in suspects.iter().zip(&within) {
        if was(&suspect.commit, Finding::Bad) {
            left = &left & history;
        } else if was(&suspect.commit, Finding::Good) {
            left = &left - history;
        }
    }
    let untried = left.iter().filter(|&&at| !is_tried(&suspects[at].commit));
    let halfway = untried.min_by_key(|&&at| (2 * within[at].intersection(&left).count()).abs_diff(left.len()));
    match (halfway, Vec::from_iter(left.iter().map(|&at| &suspects[at].commit)).as_slice()) {
        (_, []) => Next::Flaky("the trials contradict each other".into()),
        (Some(&at), _) if trials.len() < MAX_TRIALS => Next::Try(suspects[at].commit.clone()),
        (_, [culprit]) if trials.iter().any(|trial| trial.finding == Some(Finding::Good)) => {
            let is_sure = *culprit == head
                || was(good, Finding::Good)
                || trials.iter().filter(|it| it.commit == **culprit).count() > 1;
            if is_sure { Next::Found((*culprit).clone()) } else { Next::Try((*culprit).clone()) }
        }
        (_, [_]) if !is_tried(good) => Next::Try(good.clone()),
        (_, [_]) => Next::Undecided(format!(
            "{} no longer passes either, so the cause may lie outside the repository",
            good.short()
        )),
        (_, several) => {
            let names = crate::text::wording::listed(several.iter().map(|commit| commit.short()));
            Next::Undecided(format!("it is one of {names}, and the others of them cannot be tested"))
        }
    }
}

/// Which commit of a repository belongs in the trial of `tried`. `None` names the source itself.
///
/// The suspects of one repository stand together, and those further down the list count as earlier. So a trial has
/// the repositories below the tried commit as they failed, and those above it as they last passed.
pub fn state_in_trial(suspects: &[Commit], tried: &ObjectId, repository: Option<&str>) -> TrialState {
    let own = suspects.iter().position(|suspect| suspect.repository.as_deref() == repository);
    match (suspects.iter().position(|suspect| suspect.commit == *tried), own) {
        (Some(at), _) if suspects[at].repository.as_deref() == repository => TrialState::Tried,
        (Some(at), Some(own)) if own < at => TrialState::AsPassed,
        (Some(_), _) => TrialState::AsFailed,
        (None, _) => TrialState::AsPassed,
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TrialState {
    Tried,
    AsPassed,
    AsFailed,
}

/// For each suspect, itself and those before it.
fn histories(suspects: &[Commit]) -> Vec<BTreeSet<usize>> {
    let mut within = vec![BTreeSet::new(); suspects.len()];
    for (at, suspect) in suspects.iter().enumerate().rev() {
        let is_parent =
            |other: &Commit| suspect.parents.contains(&other.commit) || other.repository != suspect.repository;
        let next_repository = (at + 1..suspects.len()).find(|&other| suspects[other].repository != suspect.repository);
        let candidates = at + 1..next_repository.map_or(suspects.len(), |first| first + 1);
        let parents = candidates.filter(|&other| is_parent(&suspects[other]));
        within[at] = parents.flat_map(|parent| within[parent].iter().copied()).chain([at]).collect();
    }
    within
}

/// Why a stage cannot be tried on another commit.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
pub enum NoTrial {
    #[error("the pipeline has `bisect: false`")]
    Disabled,
    #[error("there is no stage `{0}`")]
    UnknownStage(String),
    #[error("`{0}` deploys, migrates or must not be repeated")]
    HasSideEffects(String),
    #[error("`{0}` uses hosts that outlast a run")]
    UsesLastingHosts(String),
    #[error("`{0}` needs a fleet; `bisect: {{ fleets: true }}` allows that")]
    NeedsFleet(String),
    #[error("`{0}` is manual, so only a person may start it")]
    Manual(String),
}

impl Definition {
    /// The stage, what it needs, and the end of any fleet that those make.
    pub fn trial_of(&self, name: &str, allowance: Allowance) -> Result<Self, NoTrial> {
        if allowance == Allowance::Never {
            return Err(NoTrial::Disabled);
        }
        let target = self.position(name).map_err(|_| NoTrial::UnknownStage(name.into()))?;
        let needed: BTreeSet<usize> = Dag::new(&self.stages).ancestors(target).chain([target]).collect();
        let mut stages: Vec<Stage> = needed
            .into_iter()
            .map(|position| Stage { reuse: None, cell: None, ..self.stages[position].clone() })
            .collect();
        if self.stages[target].is_manual {
            return Err(NoTrial::Manual(name.into()));
        }
        // These do not run in a trial, so they may have side effects.
        let is_left_out = |stage: &Stage| stage.is_manual || matches!(stage.preset, Some(Preset::Excluded(_)));
        if let Some(manual) = stages.iter().filter(|stage| stage.is_manual).find(|manual| {
            stages.iter().any(|it| it.needs.contains(&manual.name) && !it.optional_needs.contains(&manual.name))
        }) {
            return Err(NoTrial::Manual(manual.name.clone()));
        }
        let mut teardowns: Vec<Stage> = Vec::new();
        for stage in stages.iter().filter(|stage| !is_left_out(stage)) {
            let is_made = |fleet: &str| {
                stages.iter().flat_map(|it| it.built_in_steps(Kind::Provision)).any(|it| it.fleet() == Some(fleet))
            };
            // These reach hosts that were there before.
            let is_lasting = |step: &BuiltIn| {
                step.text("keep").is_some_and(|it| it != "false")
                    || step
                        .text("provider")
                        .is_some_and(|it| ProviderKind::named(it).is_none_or(|kind| !kind.creates_hosts()))
            };
            if stage.has_side_effects() || stage.needs_approval {
                return Err(NoTrial::HasSideEffects(stage.name.clone()));
            } else if stage.built_in_steps(Kind::Provision).any(is_lasting) || !stage.fleet_names().all(is_made) {
                return Err(NoTrial::UsesLastingHosts(stage.name.clone()));
            } else if stage.fleet_names().next().is_some() && allowance != Allowance::WithFleets {
                return Err(NoTrial::NeedsFleet(stage.name.clone()));
            }
            for step in &stage.steps {
                let Some(fleet) = step.built_in().filter(|it| it.kind == Kind::Provision).and_then(BuiltIn::fleet)
                else {
                    continue;
                };
                let destroy = BuiltIn { kind: Kind::Destroy, arguments: serde_json::json!({ "fleet": fleet }) };
                teardowns.push(Stage {
                    name: format!("destroy~{}", teardowns.len() + 1),
                    needs: vec![name.into()],
                    when: When::Always,
                    steps: vec![step.with_built_in(destroy)],
                    optional_needs: Vec::new(),
                    only: Vec::new(),
                    except: Vec::new(),
                    artifacts: Default::default(),
                    inputs: Vec::new(),
                    caches: Vec::new(),
                    reports: Default::default(),
                    ..stage.clone()
                });
            }
        }
        stages.append(&mut teardowns);
        let params = self.params.clone();
        let env = self.env.clone();
        let settings = self.settings.clone();
        let expansions = self.expansions.clone();
        let name = crate::names::trials_of(&self.name);
        let repositories = self.repositories.clone();
        Ok(Self { name, repositories, params, env, expansions, settings, stages, ..Self::default() })
    }
}
