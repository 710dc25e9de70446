//! A stage that is red on a watched branch, from its first failure to its next pass.

pub mod bisect;
mod excerpt;
mod ladder;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::excerpt::telling_lines;
pub use self::ladder::{BreakOwner, DEFAULT_HOLD, Ladder};
use crate::Variables;
use crate::definition::{Escalation, Recipient};
use crate::git::ObjectId;
use crate::ids::RunName;
use crate::people::{Commit, Person};
use crate::time::Timestamp;

const MAX_TIMELINE: usize = 200;

/// More authors than this are a mailing list, not suspects.
const MAX_TOLD_AUTHORS: usize = 50;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "BreakKind")]
pub enum Kind {
    #[default]
    Failure,
    /// A stage, or without one the run, is over its budget.
    Budget,
    /// The machinery failed. It is the operators' business, and has neither suspects nor a ladder.
    Error,
}

impl Kind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Failure => "failure",
            Self::Budget => "budget",
            Self::Error => "error",
        }
    }
}

/// One ending of the stage.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Sighting")]
pub struct StageEnding {
    pub run: i64,
    pub attempt: u32,
    pub commit: Option<ObjectId>,
    pub at: Timestamp,
    pub reason: Option<String>,
    /// The run's parameters that differ from their defaults.
    #[serde(default, skip_serializing_if = "Variables::is_empty")]
    pub params: Variables,
}

impl StageEnding {
    /// What fails with the default parameters is not shown to be mended by a run with others.
    pub fn can_answer(&self, failure: &Self) -> bool {
        self.params.is_empty() || !failure.params.is_empty()
    }

    /// Whether this is the newer word on the branch.
    ///
    /// A branch's runs are numbered in the order of its commits, also across a force-push. So the
    /// time of ending counts only within one commit.
    pub fn supersedes(&self, other: &Self) -> bool {
        let is_same = self.run == other.run || (self.commit.is_some() && self.commit == other.commit);
        if is_same { self.at >= other.at } else { self.run > other.run }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[schemars(rename = "Happening")]
pub struct TimelineEvent {
    pub at: Timestamp,
    pub what: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Break {
    pub id: i64,
    pub pipeline: String,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    /// Empty for a whole run that is over its budget.
    pub stage: String,
    pub kind: Kind,
    pub opened_at: Timestamp,
    pub closed_at: Option<Timestamp>,
    pub last_good: Option<StageEnding>,
    pub first: StageEnding,
    pub latest: StageEnding,
    pub failures: u32,
    pub fixed_by: Option<StageEnding>,
    /// Whether what follows has been gathered for `first` and `last_good` as they now are.
    pub is_investigated: bool,
    /// The history or the log could not be read at that time, so it is to be gathered again.
    #[serde(default)]
    pub lacks_facts: bool,
    /// The latest run that is known to build on the commit of `first`.
    #[serde(default)]
    pub followed_to: i64,
    /// The commits since `last_good`, newest first.
    pub suspects: Vec<Commit>,
    pub culprit: Option<ObjectId>,
    pub new_failures: Vec<String>,
    pub log_lines: Vec<String>,
    pub bisect: bisect::Bisect,
    pub ladder: Ladder,
    pub stops_line: bool,
    /// The runs that may deploy all the same.
    pub overrides: Vec<RunName>,
    pub timeline: Vec<TimelineEvent>,
}

impl Break {
    pub fn open(
        pipeline: &str,
        git_ref: Option<String>,
        stage: &str,
        kind: Kind,
        seen: StageEnding,
        escalation: Escalation,
    ) -> Self {
        let mut opened = Self {
            id: 0,
            pipeline: pipeline.into(),
            stage: stage.into(),
            opened_at: seen.at,
            ladder: Ladder::new(escalation, seen.at),
            first: seen.clone(),
            latest: seen.clone(),
            failures: 1,
            followed_to: seen.run,
            is_investigated: false,
            lacks_facts: false,
            stops_line: false,
            git_ref,
            kind,
            closed_at: Default::default(),
            last_good: Default::default(),
            fixed_by: Default::default(),
            culprit: Default::default(),
            suspects: Default::default(),
            new_failures: Default::default(),
            log_lines: Default::default(),
            bisect: Default::default(),
            overrides: Default::default(),
            timeline: Default::default(),
        };
        opened
            .note(seen.at, format!("Opened by {}: {}", opened.run(&seen), seen.reason.as_deref().unwrap_or_default()));
        opened
    }

    pub fn run(&self, seen: &StageEnding) -> RunName {
        RunName { pipeline: self.pipeline.clone(), number: seen.run }
    }

    /// A long timeline loses its middle.
    pub fn note(&mut self, at: Timestamp, what: String) {
        if self.timeline.len() == MAX_TIMELINE {
            self.timeline.remove(MAX_TIMELINE / 2);
        }
        self.timeline
            .push(TimelineEvent { at, what: what.lines().next().unwrap_or_default().chars().take(1200).collect() });
    }

    /// An older commit's failure that comes late narrows the suspects.
    pub fn join(&mut self, failure: StageEnding) {
        self.failures += 1;
        self.note(failure.at, format!("Also in {}", self.run(&failure)));
        let is_good = |good: &StageEnding| {
            good.commit.is_some() && (&good.commit, &good.params) == (&failure.commit, &failure.params)
        };
        if self.kind == Kind::Failure && self.last_good.as_ref().is_some_and(is_good) {
            self.culprit = None;
            self.bisect.verdict = bisect::Verdict::Undecided;
            self.bisect.why = Some("the commit that had passed fails too".into());
        }
        if failure.supersedes(&self.latest) {
            self.latest = failure;
        } else if !failure.supersedes(&self.first) && self.last_good.as_ref().is_none_or(|good| failure.run > good.run)
        {
            self.first = failure;
            self.is_investigated &= self.culprit.is_some();
        }
    }

    /// It closes the break, or else narrows the suspects, or is no news.
    pub fn take_pass(&mut self, pass: StageEnding, now: Timestamp) {
        if !pass.can_answer(&self.first) {
            self.note(now, format!("{} passed, but with other parameters", self.run(&pass)));
        } else if pass.supersedes(&self.latest) {
            let is_same_commit =
                pass.commit.is_some() && (&pass.commit, &pass.params) == (&self.first.commit, &self.first.params);
            let how = if is_same_commit { ", on the commit that had failed" } else { "" };
            self.close(now, format!("Fixed by {}{how}", self.run(&pass)));
            if is_same_commit && self.kind == Kind::Failure {
                self.culprit = None;
                self.bisect.verdict = bisect::Verdict::Flaky;
                self.bisect.why = Some("it failed and passed on the same commit".into());
            }
            self.fixed_by = Some(pass);
        } else if pass.supersedes(&self.first) {
            self.note(now, format!("{} passed, so the cause is now in {}", self.run(&pass), self.run(&self.latest)));
            self.last_good = Some(pass);
            self.first = self.latest.clone();
            self.culprit = None;
            self.is_investigated = false;
        } else if self.last_good.as_ref().is_none_or(|good| pass.run > good.run) && self.culprit.is_none() {
            self.last_good = Some(pass);
            self.is_investigated = false;
        }
    }

    pub fn close(&mut self, now: Timestamp, why: String) {
        self.closed_at = Some(now);
        if self.bisect.verdict == bisect::Verdict::Running {
            self.bisect.verdict = bisect::Verdict::Undecided;
            self.bisect.why = Some("the break closed first".into());
        }
        self.note(now, why);
    }

    pub fn is_open(&self) -> bool {
        self.closed_at.is_none()
    }

    pub fn branch(&self) -> Option<&str> {
        self.git_ref.as_deref().map(|name| name.trim_start_matches("refs/heads/"))
    }

    /// `shop test on main`
    pub fn place(&self) -> String {
        let branch = self.branch().map(|name| format!(" on {name}")).unwrap_or_default();
        format!("{} {}", self.pipeline, self.stage).trim_end().to_owned() + &branch
    }

    pub fn title(&self) -> String {
        let what = match self.kind {
            Kind::Failure => "is broken",
            Kind::Budget => "is over its budget",
            Kind::Error => "cannot run",
        };
        format!("{} {what}", self.place())
    }

    pub fn culprit_commit(&self) -> Option<&Commit> {
        self.suspects.iter().find(|suspect| Some(&suspect.commit) == self.culprit.as_ref())
    }

    pub fn revert_command(&self) -> Option<String> {
        let culprit = self.culprit_commit()?;
        let place = culprit.repository.as_ref().map(|name| format!("  # in the repository {name}")).unwrap_or_default();
        Some(format!("git revert {}{}{place}", if culprit.parents.len() > 1 { "-m 1 " } else { "" }, culprit.commit))
    }

    /// Those of the culprit, or while there is none of every suspect.
    pub fn authors(&self) -> Vec<&Person> {
        let commits = self.culprit_commit().map_or(&self.suspects[..], std::slice::from_ref);
        let mut seen = std::collections::HashSet::new();
        commits
            .iter()
            .flat_map(Commit::people)
            .filter(|it| seen.insert(it.email.to_lowercase()))
            .take(MAX_TOLD_AUTHORS)
            .collect()
    }

    /// The name itself if it is an address, or else that of a suspect who goes by it.
    pub fn address_of(&self, name: &str) -> Option<String> {
        let suspect =
            || self.suspects.iter().flat_map(Commit::people).find(|it| it.is_known_as(name)).map(|it| it.email.clone());
        name.contains('@').then(|| name.into()).or_else(suspect)
    }

    pub fn owner(&self) -> Option<&str> {
        self.ladder.claim.as_ref().map(|claim| claim.by.as_str())
    }

    /// Who a rung's list stands for now, each once.
    pub fn recipients(&self, listed: &[Recipient]) -> Vec<Recipient> {
        let mut all = Vec::new();
        let expand = |recipient: &Recipient| match recipient {
            Recipient::Culprits => self.authors().iter().map(|person| Recipient::mail(&person.email)).collect(),
            Recipient::Owner => {
                Vec::from_iter(self.owner().and_then(|name| self.address_of(name)).map(|it| Recipient::mail(&it)))
            }
            other => vec![other.clone()],
        };
        for recipient in listed.iter().flat_map(expand) {
            all.extend((!all.contains(&recipient)).then_some(recipient));
        }
        all
    }
}
