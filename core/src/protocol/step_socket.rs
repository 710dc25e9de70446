//! What a step can ask of its runner: one JSON line in and one out, on a socket in the attempt's folder.
//!
//! A file would not do, because the intent to make hosts must be on the server before they exist.
//! The answer is a `Result` of the type that each request names, with text for the error.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{BaselineRequest, SharedBy};
use crate::fleet::FleetAccess;
use crate::ids::Digest;
use crate::reports::StepReport;
use crate::secret::Secret;

/// The first argument with which a runner starts the binary for a built-in step. The second is the step, as JSON.
pub const STEP_ARGUMENT: &str = "__step";

/// Holds the attempt's folder, for stages with a built-in step or with `fleets`.
/// This value and that of [`SOCKET`] are fixed, because a step may call a `pipeline` of another version.
pub const FOLDER_VARIABLE: &str = "PIPELINE_DESK";
pub const SOCKET: &str = "desk";
/// In the same folder: the stage's inputs alone, for steps that ship them.
pub const INPUTS: &str = "inputs";

#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// `Option<FoundFleet>`
    GetFleet { name: String },
    /// `bool`: false if another fleet has the name, or someone else is busy with this one.
    PutFleet(FleetAccess),
    /// `()`
    RemoveFleet { name: String, id: String },
    /// A `pipeline_topology::Request`, which names its own answer.
    Topology(serde_json::Value),
    /// `bool`: whether that run has a file under this key, which is then written to `to`.
    Recall { key: Digest, of: SharedBy, to: PathBuf },
    /// `()`. The first file offered under a key stays the run's.
    Offer { key: Digest, from: PathBuf },
    /// `bool`: whether `junit` has failures, all of them quarantined. Its files are kept either way.
    Report { report: StepReport, junit: Option<PathBuf> },
    /// `Baseline`
    GetBaseline(BaselineRequest),
    /// `Vec<bool>`: for each text, whether the log would mask any of it.
    FindSecrets(Vec<Secret>),
    /// `()`. Hides this in the log from now on.
    Mask(Secret),
    /// `()`. Why the step is about to fail.
    Reason(String),
    /// `()`. The same, if an outside service is the cause and no commit is to blame.
    Outage(String),
}

/// The `Err` of an answer: why the runner could not do what was asked.
#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
#[error("{0}")]
pub struct RequestFailed(pub String);
