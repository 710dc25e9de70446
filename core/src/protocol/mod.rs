//! What runners and the server say to each other, under [`PREFIX`].
//!
//! Every call can be repeated safely. Calls about an attempt are taken only from the session that
//! claimed it, and only while it holds the lease.

pub mod lease;
pub mod step_socket;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use self::lease::Lease;
use crate::Variables;
use crate::definition::settings::Settings;
use crate::definition::{ArtifactOptions, Labels, SecretVariable, Step};
use crate::git::{ObjectId, Pin, PinnedRepository};
use crate::ids::{AttemptId, Digest, RunName};
use crate::run::{Artifact, Status};
use crate::secret::Secret;
use crate::variables::Expansions;

/// Carries the protocol's version.
pub const PREFIX: &str = "/runner/v1";

/// Goes up when runners learn something that the server must know of. 1: `#!` lines, `!` in lists of paths,
/// and the steps and arguments that `old_runners.rs` lists.
pub const REVISION: u32 = 1;

/// A random value that a runner makes when it starts, and sends with every call.
pub const SESSION_HEADER: &str = "pipeline-session";

/// Says that a request's body was sent ahead, with `PUT /attempts/{id}/parts/{upload}/{index}`, because a proxy
/// refuses large requests. Its value is `UPLOAD/COUNT`.
pub const PARTS_HEADER: &str = "pipeline-parts";

/// The largest such part. It is just under the limit that nginx has by default.
pub const MAX_PART: usize = 1_000_000;

/// The most log that one call carries.
pub const MAX_LOG_CHUNK: usize = 4 * 1024 * 1024;

/// The most log that a [`Report`] carries.
pub const MAX_LOG_TAIL: usize = 2048;

/// Both databases can keep such text as it is.
pub fn can_be_log_tail(text: &str) -> bool {
    text.len() <= MAX_LOG_TAIL && !text.contains('\0')
}

/// `PUT /attempts/{id}/tests/{batch}` carries at most this many cases.
pub const CASES_PER_BATCH: usize = 400;

/// For one attempt.
pub const MAX_CASES: usize = 200_000;

/// Room past the log limit for the notes that say why the log ends.
pub const LOG_LIMIT_SLACK: u64 = 1024 * 1024;

/// For each entry of an artifact that was a hard link, its position and that of the first entry of the same file.
///
/// The archive holds every name as a whole copy, so that links make no difference to its digest.
pub type HardLinks = Vec<(usize, usize)>;

/// For one artifact. Those of the largest files are kept.
pub const MAX_HARD_LINKS: usize = 10_000;

/// `POST /hello`, once at the start. Attempts of the runner's earlier sessions are given up.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Runner {
    /// Stays the same across restarts. Names need not be unique.
    pub id: Digest,
    pub name: String,
    pub labels: Labels,
    pub slots: u32,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Welcome {
    pub lease: Lease,
}

/// `POST /claim`, held until there is work.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Claim {
    pub runner: Runner,
    /// Counts up with each answered claim. The same number gets the same attempts again.
    pub number: i64,
    /// It was sent before and not answered, so it is answered at once.
    pub resent: bool,
    /// How many stages it can take. With 0 the runner says that it takes no more work.
    pub free: u32,
    /// The runner's [`REVISION`]. Version 0.1.0 sends none.
    #[serde(default)]
    pub revision: u32,
    /// It keeps the artifacts that it has built or fetched, so stages that need them do best there.
    #[serde(default)]
    pub keeps_artifacts: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Claimed {
    pub lease: Lease,
    /// How long the server held the claim before it started these leases.
    #[serde(with = "crate::time::as_text")]
    pub held: Duration,
    pub assignments: Vec<Assignment>,
}

/// All that a runner needs for one attempt.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Assignment {
    pub id: AttemptId,
    pub run: RunName,
    pub stage: String,
    pub attempt: u32,
    /// Its further repositories are in `repositories`.
    pub pin: Option<Pin>,
    /// Each with the index of its root among the run's checkouts.
    #[serde(default)]
    pub repositories: Vec<(usize, PinnedRepository)>,
    #[serde(default)]
    pub checkout: crate::definition::checkout::CheckoutOptions,
    pub steps: Vec<Step>,
    pub variables: Variables,
    /// They lie above `variables`.
    #[serde(default)]
    pub expansions: Expansions,
    /// The variables that the stage sets itself, which its own outputs do not replace.
    #[serde(default)]
    pub stage_variables: Vec<String>,
    /// Further variables, whose values the runner masks in all that it sends.
    pub secrets: BTreeMap<String, Secret>,
    /// Those of `secrets` that no step gets under their own names.
    #[serde(default)]
    pub withheld_secrets: Vec<String>,
    #[serde(default)]
    pub secret_variables: BTreeMap<String, SecretVariable>,
    #[serde(with = "crate::time::as_text")]
    pub timeout: Duration,
    pub inputs: Vec<Artifact>,
    /// By the names of the inputs.
    #[serde(default)]
    pub hard_links: BTreeMap<String, HardLinks>,
    /// The artifacts to save, with their paths.
    pub artifacts: BTreeMap<String, Vec<String>>,
    #[serde(default)]
    pub artifact_options: BTreeMap<String, ArtifactOptions>,
    #[serde(default)]
    pub reports: crate::definition::DeclaredReports,
    /// The ids of the tests whose failure fails no step.
    #[serde(default)]
    pub quarantined: Vec<String>,
    /// For built-in steps, which may need them for any host.
    #[serde(default)]
    pub settings: Option<Settings>,
    /// The stage whose workspace path it gets, if that is another than its own.
    #[serde(default)]
    pub workspace_of: Option<String>,
    /// Where the steps start, from the top of the workspace.
    #[serde(default)]
    pub folder: String,
    /// The same, in place of `folder`. This one must exist.
    #[serde(default)]
    pub dir: Option<String>,
    #[serde(default)]
    pub caches: Vec<crate::definition::Cache>,
    #[serde(default)]
    pub max_cache_size: u64,
    #[serde(default)]
    pub container: Option<crate::definition::container::Container>,
    /// Whether steps may ask things of the runner; see [`self::step_socket`].
    #[serde(rename = "has_desk")] // Its name in version 0.1.0.
    pub has_step_socket: bool,
    /// Lines for the top of the log.
    pub notes: Vec<String>,
    pub max_log_size: u64,
    pub max_artifact_size: u64,
    /// The server's blob store cannot rename, so it must know an artifact's digest before the upload.
    #[serde(default)]
    pub wants_digest_first: bool,
}

/// `POST /attempts/{id}/heartbeat` renews the lease, then is held until there is news.
#[derive(Debug, Serialize, Deserialize)]
pub struct Heartbeat {
    /// Asks for the answer at once: the runner is unsure of its lease.
    pub urgent: bool,
    /// The runner knows of the cancel already, so that is no news.
    pub stopping: bool,
    /// The runner is running steps that outlast a cancel, so a forced cancel is news.
    #[serde(default)]
    pub cleaning_up: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Renewed {
    pub lease: Lease,
    pub cancelled_by: Option<String>,
    /// The cancel also stops the steps that clean up.
    #[serde(default)]
    pub is_forced: bool,
}

/// `POST /attempts/{id}/checkouts/{index}` answers with a git pack of what the runner lacks.
#[derive(Debug, Serialize, Deserialize)]
pub struct PackRequest {
    pub have: Vec<ObjectId>,
    /// Lists of refs that the runner has with all that they name. Without this field it gets no such list.
    #[serde(default)]
    pub ref_lists: Option<Vec<ObjectId>>,
}

/// `POST /attempts/{id}/checkouts/{index}/lfs` answers with the contents of Git LFS files, one after the other.
#[derive(Debug, Serialize, Deserialize)]
pub struct LfsRequest {
    /// The blobs that hold the files' pointers. There are at most [`MAX_LFS_BATCH`].
    pub pointers: Vec<ObjectId>,
}

pub const MAX_LFS_BATCH: usize = 100;

/// The query of an upload of an artifact or a cache.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Upload {
    /// Of the content. Only a compressed upload can do without.
    pub digest: Option<Digest>,
    /// The body is zstd frames, and the last one is a note with a [`Trailer`] in JSON.
    pub compressed: bool,
}

/// What the runner knows only once it has packed all of an archive.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub struct Trailer {
    pub digest: Digest,
    /// The path of the workspace is in one of the files.
    pub mentions_path: bool,
}

/// `GET` and `PUT /attempts/{id}/cache-families/{family}`. A family is the caches of the same paths and key files.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CacheQuery {
    /// A short digest for each item of the cache's `key`, with dots between them.
    pub key: String,
    /// Of the stage's steps. Stages with other steps share a cache until they save their own.
    pub steps: Digest,
    /// Of the workspace's path. `None` in a container, where the path is always the same.
    pub path: Option<Digest>,
    /// A cache with another key will do.
    pub fallback: bool,
}

/// Holds a [`FoundCache`] in JSON.
pub const CACHE_HEADER: &str = "pipeline-cache";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct FoundCache {
    pub digest: Digest,
    /// Of the content.
    pub size: u64,
    pub has_same_key: bool,
    /// The commit at which it was saved.
    pub commit: Option<ObjectId>,
}

/// Whose file `GET /attempts/{id}/shared/{key}` answers with. Other runs are those of the same pipeline.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SharedBy {
    /// The run with this number, in place of the attempt's own.
    pub run: Option<i64>,
    /// The latest run that has a file under the key.
    pub latest: bool,
}

/// `POST /attempts/{id}/baseline` answers with what to compare the run with.
#[derive(Debug, Serialize, Deserialize)]
pub struct BaselineRequest {
    pub environment: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Baseline {
    /// What the pipeline has in the environment, if anything.
    Deployment { run: Option<EarlierRun> },
    /// No environment was named, or it does not exist. `before` is only for a run of the main branch.
    Branch { main_ref: Option<String>, before: Option<EarlierRun> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EarlierRun {
    pub number: i64,
    pub commit: Option<ObjectId>,
    pub git_ref: Option<String>,
}

/// `POST /attempts/{id}/finish`, after every artifact and the rest of the log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Report {
    #[serde(flatten)]
    pub verdict: Verdict,
    /// The server passes no attempt whose log it does not hold whole.
    pub log_size: u64,
    /// The last records, if they are few and plain text. They are committed with the result, which
    /// takes a call and a write to the blob store out of every hand-off.
    pub log_tail: String,
    /// Milliseconds from the attempt's start to the first step's, and to the last step's end.
    #[serde(default)]
    pub work: Option<(u64, u64)>,
    /// By the names of the artifacts that were uploaded.
    #[serde(default)]
    pub hard_links: BTreeMap<String, HardLinks>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "status", rename_all = "snake_case")]
pub enum Verdict {
    Passed {
        outputs: Variables,
    },
    Failed {
        reason: String,
        exit_code: Option<i32>,
    },
    Errored {
        reason: String,
        /// Another attempt would end in the same way, so none is made unasked.
        #[serde(default)]
        is_permanent: bool,
    },
    Cancelled,
}

impl Verdict {
    pub fn status(&self) -> Status {
        match self {
            Self::Passed { .. } => Status::Passed,
            Self::Failed { .. } => Status::Failed,
            Self::Errored { .. } => Status::Errored,
            Self::Cancelled => Status::Cancelled,
        }
    }
}
