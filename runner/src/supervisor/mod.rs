//! Runs an attempt's steps, and sees to it that none of their processes outlives the attempt.
//!
//! Each attempt has a supervisor to itself: this binary, started again as a child of the runner.
//! It is a subreaper, so whatever the steps start stays its descendant, even a daemon that has left
//! its process group. It ends them all when it is told to, when the runner dies, and when the lease
//! lapses while the runner is frozen. Orders and replies are JSON lines on a socket.

mod handle;
mod process;

use std::path::PathBuf;
use std::time::Duration;

use pipeline_core::Variables;
use serde::{Deserialize, Serialize};

pub(crate) use self::handle::{CREDENTIALS, Supervisor, Supervisors};
pub use self::process::supervise;
use crate::work_folder::AttemptFolder;

/// The first argument with which the binary must call [`supervise`].
pub const ARGUMENT: &str = "__supervise";

#[derive(Serialize, Deserialize)]
pub(crate) struct Invocation {
    pub program: PathBuf,
    pub arguments: Vec<String>,
    pub variables: Variables,
    /// Where it starts, from the top of the workspace.
    pub folder: String,
}

#[derive(Serialize, Deserialize)]
enum Order {
    Run(Invocation, AttemptFolder),
    /// Stop unasked after this long, unless another such order comes first.
    Watch {
        within: Duration,
        grace: Duration,
    },
    /// End the running step and what it has started. The helper of a container is only asked to do that.
    Interrupt {
        grace: Duration,
        is_helper: bool,
    },
    /// End all processes, then wait for the next attempt.
    Stop {
        grace: Duration,
    },
}

#[derive(Serialize, Deserialize)]
enum Reply {
    Exited(Exit),
    CannotStart(String),
    Interrupted,
    /// Survivors are processes that even KILL did not end.
    Stopped {
        survivors: usize,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Exit {
    Code(i32),
    Signal(i32),
}

async fn send(socket: &mut tokio::net::unix::OwnedWriteHalf, message: &impl Serialize) -> std::io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    tokio::io::AsyncWriteExt::write_all(socket, &line).await
}
