//! Runs a stage's steps in a container, with its services beside it.
//!
//! All that talks to the engine while the stage runs is this binary again, as a child of the supervisor.
//! The container lives only as long as one of those holds its standard input, and the services share
//! its processes and network. So however the attempt ends, the engine itself removes them all.

mod engine;
mod helper;

use std::collections::BTreeMap;
use std::path::PathBuf;

use pipeline_core::definition::container::Container;
use pipeline_core::protocol::Assignment;
use pipeline_core::secret::Secret;
use serde::{Deserialize, Serialize};

pub use self::engine::engine_version;
pub use self::helper::help;
use crate::halt::Halt;
use crate::spool::Spool;
use crate::supervisor::{Exit, Invocation, Supervisor};
use crate::work_folder::{AttemptFolder, WorkFolder};

/// The first argument with which the binary must call [`help`].
pub const ARGUMENT: &str = "__container";

/// Goes by a file beside the workspace. In the helper's environment, a stage's variables could steer it.
#[derive(Serialize, Deserialize)]
enum Order {
    Start(Launch),
    Run(String, Invocation),
}

#[derive(Serialize, Deserialize)]
struct Launch {
    /// Of the steps' container. Those of the services start with it.
    name: String,
    owner: String,
    container: Container,
    secrets: BTreeMap<String, Secret>,
}

/// Why a helper could not do its part. It leaves this in a file.
#[derive(Serialize, Deserialize)]
enum HelperError {
    /// The pipeline's.
    Failed(String),
    /// The machinery's.
    Errored(String),
}

/// The attempt's folder as its container has it. It is the same on every runner, so any cache fits.
pub(crate) fn inside() -> AttemptFolder {
    AttemptFolder("/mnt/pipeline".into())
}

/// Git would refuse to commit without one. A step can set another.
const GIT_IDENTITY: &str = "[user]\n\tname = pipeline\n\temail = pipeline@localhost\n";

impl AttemptFolder {
    fn order(&self) -> PathBuf {
        self.0.join("container-order")
    }

    fn error_file(&self) -> PathBuf {
        self.0.join("container-error")
    }

    fn home(&self) -> PathBuf {
        self.0.join("home")
    }
}

pub(crate) struct Containers<'a> {
    assignment: &'a Assignment,
    container: &'a Container,
    folder: &'a AttemptFolder,
    work: &'a WorkFolder,
    name: String,
}

impl<'a> Containers<'a> {
    pub fn of(assignment: &'a Assignment, folder: &'a AttemptFolder, work: &'a WorkFolder) -> Option<Self> {
        let container = assignment.container.as_ref()?;
        let name = format!("pipeline-{}-{}", work.container_owner(), assignment.id);
        Some(Self { assignment, container, folder, work, name })
    }

    async fn order(&self, order: Order, supervisor: &mut Supervisor, log: &mut Spool) -> Result<Exit, Halt> {
        let write = || std::fs::write(self.folder.order(), serde_json::to_vec(&order)?);
        write().map_err(Halt::cannot("write to its work folder"))?;
        let arguments = vec![ARGUMENT.into(), self.folder.0.to_string_lossy().into()];
        let invocation = Invocation {
            program: "/proc/self/exe".into(),
            arguments,
            variables: Default::default(),
            folder: String::new(),
        };
        let exit = supervisor.run(invocation, log).await?;
        match std::fs::read(self.folder.error_file()).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
            Some(HelperError::Failed(why)) => Err(Halt::failed(why)),
            Some(HelperError::Errored(why)) => Err(Halt::Errored(why)),
            None => Ok(exit),
        }
    }

    /// Returns once the services are healthy.
    pub async fn start(&self, supervisor: &mut Supervisor, log: &mut Spool) -> Result<(), Halt> {
        let prepare = || {
            std::fs::write(self.work.container_mark(), "")?;
            std::fs::create_dir(self.folder.home())?;
            std::fs::create_dir(self.folder.scripts())?;
            std::fs::write(self.folder.home().join(".gitconfig"), GIT_IDENTITY)
        };
        prepare().map_err(Halt::cannot("write to its work folder"))?;
        log.step(&format!("Start {}", self.container.image.name))?;
        let owner = self.work.container_owner();
        let secrets = self.assignment.secrets.clone();
        let launch = Launch { name: self.name.clone(), owner, container: self.container.clone(), secrets };
        match self.order(Order::Start(launch), supervisor, log).await? {
            Exit::Code(0) => log.end_output(),
            _ => Err(Halt::Errored("the container did not start".into())),
        }
    }

    pub async fn run(
        &self,
        mut invocation: Invocation,
        supervisor: &mut Supervisor,
        log: &mut Spool,
    ) -> Result<Exit, Halt> {
        const KILLED: i32 = 137;
        invocation.variables.retain(|name, _| !self.container.withheld.contains(name));
        let exit = self.order(Order::Run(self.name.clone(), invocation), supervisor, log).await?;
        if let (Exit::Code(KILLED), Some(limit)) = (&exit, self.container.image.memory) {
            log.note(&format!(
                "It was killed, as it would be for using more than its {} of memory",
                bytesize::ByteSize(limit)
            ))?;
        }
        Ok(exit)
    }

    /// For after the supervisor has stopped. Returns once nothing can touch the workspace.
    pub async fn remove(self) -> Result<(), Halt> {
        if !self.folder.home().exists() {
            return Ok(());
        }
        let removed = engine::remove_all(&format!("{}={}", engine::ATTEMPT_LABEL, self.name)).await;
        removed.map_err(Halt::cannot("remove the stage's containers"))
    }
}

/// One that was made and never started has nothing to end it.
pub(crate) async fn remove_leftovers(work: &WorkFolder) {
    if work.container_mark().exists()
        && let Err(error) = engine::remove_all(&format!("{}={}", engine::OWNER_LABEL, work.container_owner())).await
    {
        tracing::warn!("cannot look for containers that an earlier runner has left: {error}");
    }
}
