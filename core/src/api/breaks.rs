//! Breaks, tests and notifications.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::breaks::bisect::Bisect;
use crate::breaks::{self, BreakOwner, Kind, StageEnding, TimelineEvent};
use crate::definition::Recipient;
use crate::formats::junit::{Case, Counts, Outcome};
use crate::git::ObjectId;
use crate::ids::RunName;
use crate::people::Commit;
use crate::time::Timestamp;

pub fn break_path(id: i64) -> String {
    format!("/breaks/{id}")
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Break {
    pub id: i64,
    pub title: String,
    pub pipeline: String,
    pub stage: Option<String>,
    #[serde(rename = "ref")]
    pub git_ref: Option<String>,
    pub kind: Kind,
    pub open: bool,
    pub opened_at: Timestamp,
    pub closed_at: Option<Timestamp>,
    pub last_good: Option<StageEnding>,
    pub first: StageEnding,
    pub latest: StageEnding,
    pub fixed_by: Option<StageEnding>,
    pub failures: u32,
    /// Newest first.
    pub suspects: Vec<Commit>,
    pub culprit: Option<ObjectId>,
    /// The names of the culprit's authors, or while there is none of all the suspects'.
    pub authors: Vec<String>,
    pub revert: Option<String>,
    pub new_failures: Vec<String>,
    pub log_lines: Vec<String>,
    pub bisect: Bisect,
    pub claim: Option<BreakOwner>,
    pub rungs_fired: usize,
    pub next_rung_at: Option<Timestamp>,
    pub stops_line: bool,
    pub overrides: Vec<RunName>,
    pub timeline: Vec<TimelineEvent>,
    /// Empty in a list of breaks.
    pub notifications: Vec<Notification>,
}

impl From<breaks::Break> for Break {
    fn from(it: breaks::Break) -> Self {
        Self {
            title: it.title(),
            authors: it.authors().iter().map(|person| person.name.clone()).collect(),
            revert: it.revert_command(),
            open: it.is_open(),
            next_rung_at: it.ladder.next_at().filter(|_| it.is_open()),
            stops_line: it.stops_line && it.is_open(),
            stage: Some(it.stage).filter(|name| !name.is_empty()),
            id: it.id,
            pipeline: it.pipeline,
            git_ref: it.git_ref,
            kind: it.kind,
            opened_at: it.opened_at,
            closed_at: it.closed_at,
            last_good: it.last_good,
            first: it.first,
            latest: it.latest,
            fixed_by: it.fixed_by,
            failures: it.failures,
            suspects: it.suspects,
            culprit: it.culprit,
            new_failures: it.new_failures,
            log_lines: it.log_lines,
            bisect: it.bisect,
            claim: it.ladder.claim,
            rungs_fired: it.ladder.fired,
            overrides: it.overrides,
            timeline: it.timeline,
            notifications: Vec::new(),
        }
    }
}

impl Break {
    pub fn run(&self, seen: &StageEnding) -> RunName {
        RunName { pipeline: self.pipeline.clone(), number: seen.run }
    }

    pub fn culprit_commit(&self) -> Option<&Commit> {
        self.suspects.iter().find(|suspect| Some(&suspect.commit) == self.culprit.as_ref())
    }

    /// Who has it, or who should: `Ann is on it`, `Broken by Bob`, `Suspects: Ann, Bob`.
    pub fn people(&self) -> String {
        const SHOWN: usize = 4;
        let more =
            self.authors.len().checked_sub(SHOWN).filter(|more| *more > 0).map(|more| format!(" and {more} more"));
        let names = self.authors[..self.authors.len().min(SHOWN)].join(", ") + &more.unwrap_or_default();
        match (&self.claim, &self.culprit) {
            (Some(claim), _) if self.open => format!("{} is on it", claim.by),
            (_, Some(_)) => format!("Broken by {names}"),
            _ if self.bisect.verdict == breaks::bisect::Verdict::Flaky => "Flaky".into(),
            _ if names.is_empty() => if self.open { "Nobody has it" } else { "" }.into(),
            _ => format!("Suspects: {names}"),
        }
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Breaks {
    /// Newest first.
    pub breaks: Vec<Break>,
    pub next: Option<i64>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ClaimBreak {
    /// Hands it to this person. By default it is the caller's.
    pub to: Option<String>,
    /// How long it holds the ladder, such as `2h`.
    pub hold: Option<String>,
    pub note: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct OverrideStop {
    /// The one run to let through. Without it the line goes on for all.
    #[serde(default)]
    pub run: Option<String>,
    pub reason: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum DeliveryState {
    Waiting,
    Delivered,
    GivenUp,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Notification {
    pub id: i64,
    #[serde(rename = "break")]
    pub break_id: i64,
    pub to: String,
    pub about: String,
    pub state: DeliveryState,
    pub created_at: Timestamp,
    pub tries: u32,
    pub error: Option<String>,
}

impl Notification {
    pub fn state_in_words(&self) -> &'static str {
        match self.state {
            DeliveryState::Delivered => "delivered",
            DeliveryState::GivenUp => "given up",
            DeliveryState::Waiting if self.tries > 0 => "to be tried again",
            DeliveryState::Waiting => "waiting",
        }
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Notifications {
    /// Pass this as `?before=` for the next page.
    pub next: Option<i64>,
    pub notifications: Vec<Notification>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct TestChannels {
    /// By default all that the pipeline's ladder names.
    pub to: Vec<Recipient>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TestedChannels {
    pub results: Vec<TestedChannel>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct TestedChannel {
    pub to: String,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct SigningKey {
    pub key: crate::secret::Secret,
}

/// The cases of one attempt.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct Tests {
    #[serde(flatten)]
    pub counts: Counts,
    /// Failures first, then the flaky, then the slowest. `cases` says how many there are in all.
    pub tests: Vec<Test>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Test {
    pub id: String,
    #[serde(flatten)]
    pub case: Case,
    pub flaky: bool,
    pub quarantined: bool,
    /// In the stage's latest attempts on this ref, up to this one. Oldest first.
    pub history: Vec<PastOutcome>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct PastOutcome {
    pub run: i64,
    pub attempt: u32,
    pub outcome: Outcome,
}

/// The tests of a pipeline that need attention.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct TroubledTests {
    pub flaky: Vec<FlakyTest>,
    pub quarantined: Vec<Quarantine>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct FlakyTest {
    pub pipeline: String,
    pub test: String,
    pub stage: String,
    /// On how many commits it has both passed and failed, in the last 30 days.
    pub commits: u32,
    pub last_seen: Timestamp,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Quarantine {
    pub test: String,
    pub by: String,
    pub reason: Option<String>,
    pub until: Timestamp,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("required" = ["test", "for"]))]
pub struct SetQuarantine {
    /// Its id, or its name if no other test has that.
    pub test: String,
    /// A duration such as `7d`. Null ends the quarantine.
    #[serde(rename = "for", deserialize_with = "Option::deserialize")]
    pub duration: Option<String>,
    #[serde(default)]
    pub reason: Option<String>,
}

/// A time against its limit.
#[derive(Debug, Clone, Copy, Serialize, Deserialize, JsonSchema)]
pub struct BudgetUse {
    pub limit_ms: u64,
    pub used_ms: u64,
    pub over: bool,
}

impl BudgetUse {
    pub fn new(limit: std::time::Duration, used: std::time::Duration) -> Self {
        Self { limit_ms: limit.as_millis() as u64, used_ms: used.as_millis() as u64, over: used > limit }
    }
}

impl std::fmt::Display for BudgetUse {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let [limit, used] = [self.limit_ms, self.used_ms].map(std::time::Duration::from_millis);
        let how = if self.over { "over" } else { "within" };
        write!(f, "{}, {how} its budget of {}", crate::time::rounded(used), crate::time::exact(limit))
    }
}
