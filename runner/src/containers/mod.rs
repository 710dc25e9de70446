//! Runs a stage's steps in a container, with its services beside it.
//!
//! All that talks to the engine while the stage runs is this binary again, as a child of the supervisor.
//! The container lives only as long as one of those holds its standard input, and the services share
//! its processes and network. So however the attempt ends, the engine itself removes them all.

mod engine;
mod helper;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use pipeline_core::definition::container::Container;
use pipeline_core::protocol::Assignment;
use pipeline_core::secret::Secret;
use pipeline_core::variables::Expansions;
use serde::{Deserialize, Serialize};

pub use self::engine::engine_version;
pub use self::helper::help;
use crate::halt::Halt;
use crate::invocation::Prepared;
use crate::spool::Spool;
use crate::supervisor::{Exit, Invocation, Supervisor};
use crate::work_folder::{AttemptFolder, WorkFolder};

/// The first argument with which the binary must call [`help`].
pub const ARGUMENT: &str = "__container";

/// Goes by a file beside the workspace. In the helper's environment, a stage's variables could steer it.
#[derive(Serialize, Deserialize)]
enum Order {
    Start(Launch),
    /// In the container of this name.
    Run(String, Execution),
    /// In a container that lives only as long as the step.
    RunAlone(Launch, Execution),
}

#[derive(Serialize, Deserialize)]
struct Execution {
    invocation: Invocation,
    expansions: Expansions,
    /// How long the step has to end, once it is interrupted.
    grace: Duration,
}

#[derive(Serialize, Deserialize)]
struct Launch {
    /// Of the steps' container. Those of the services start with it.
    name: String,
    owner: String,
    container: Container,
    secrets: BTreeMap<String, Secret>,
    /// The container whose network it shares, and so whose services.
    network_of: Option<String>,
}

/// Why a helper could not do its part. It leaves this in a file.
#[derive(Serialize, Deserialize)]
enum HelperError {
    /// The pipeline's.
    Failed(String),
    /// The machinery's.
    Errored(String),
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
    folder: &'a AttemptFolder,
    work: &'a WorkFolder,
    name: String,
}

impl<'a> Containers<'a> {
    pub fn of(assignment: &'a Assignment, folder: &'a AttemptFolder, work: &'a WorkFolder) -> Option<Self> {
        assignment.container.iter().chain(assignment.steps.iter().flat_map(|step| &step.options.container)).next()?;
        let name = format!("pipeline-{}-{}", work.container_owner(), assignment.id);
        Some(Self { assignment, folder, work, name })
    }

    /// Whether the step runs in a container.
    pub fn runs(&self, position: usize) -> bool {
        self.assignment.container.is_some() || self.name_for(position).is_some()
    }

    /// The name of the step's own container, if it has one. No service's container can have that name.
    fn name_for(&self, position: usize) -> Option<String> {
        self.assignment.steps[position].options.container.as_ref().map(|_| format!("{}.{}", self.name, position + 1))
    }

    fn launch(&self, name: String, container: Container, network_of: Option<String>) -> Result<Launch, Halt> {
        let prepare = || {
            std::fs::write(self.work.container_mark(), "")?;
            std::fs::create_dir_all(self.folder.scripts())?;
            if self.folder.home().exists() {
                return Ok(());
            }
            std::fs::create_dir(self.folder.home())?;
            std::fs::write(self.folder.home().join(".gitconfig"), GIT_IDENTITY)
        };
        prepare().map_err(Halt::cannot("write to its work folder"))?;
        let secrets = self.assignment.secrets.clone();
        Ok(Launch { name, owner: self.work.container_owner(), container, secrets, network_of })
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
        let error = std::fs::read(self.folder.error_file()).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let _ = std::fs::remove_file(self.folder.error_file());
        match error {
            Some(HelperError::Failed(why)) => Err(Halt::failed(why)),
            Some(HelperError::Errored(why)) => Err(Halt::Errored(why)),
            None => Ok(exit),
        }
    }

    /// Returns once the services are healthy.
    pub async fn start(&self, supervisor: &mut Supervisor, log: &mut Spool) -> Result<(), Halt> {
        let Some(container) = &self.assignment.container else { return Ok(()) };
        let launch = self.launch(self.name.clone(), container.clone(), None)?;
        log.step(&format!("Start {}", container.image.name))?;
        match self.order(Order::Start(launch), supervisor, log).await? {
            Exit::Code(0) => log.end_output(),
            _ => Err(Halt::Errored("the container did not start".into())),
        }
    }

    pub async fn run(
        &self,
        position: usize,
        Prepared { invocation, expansions, own_container }: Prepared,
        grace: Duration,
        supervisor: &mut Supervisor,
        log: &mut Spool,
    ) -> Result<Exit, Halt> {
        const KILLED: i32 = 137;
        let memory = own_container.as_ref().or(self.assignment.container.as_ref()).and_then(|it| it.image.memory);
        let execution = Execution { invocation, expansions, grace };
        let order = match self.name_for(position).zip(own_container) {
            Some((name, container)) => {
                let network_of = self.assignment.container.as_ref().map(|_| self.name.clone());
                Order::RunAlone(self.launch(name, container, network_of)?, execution)
            }
            None => Order::Run(self.name.clone(), execution),
        };
        let exit = self.order(order, supervisor, log).await?;
        self.await_removal(self.name_for(position)).await?;
        if let (Exit::Code(KILLED), Some(limit)) = (&exit, memory) {
            log.note(&format!(
                "It was killed, as it would be for using more than its {} of memory",
                bytesize::ByteSize(limit)
            ))?;
        }
        Ok(exit)
    }

    /// Ends the step if it is still running, and leaves the stage's container and its services.
    pub async fn interrupt(
        &self,
        position: usize,
        grace: Duration,
        supervisor: &mut Supervisor,
        log: &mut Spool,
    ) -> Result<(), Halt> {
        /// For the helper's own calls to the engine.
        const MARGIN: Duration = Duration::from_secs(20);
        supervisor.interrupt(grace + MARGIN, true, log).await?;
        self.await_removal(self.name_for(position)).await
    }

    /// Returns once the container and its services are gone, and have handed their files over.
    async fn await_removal(&self, name: Option<String>) -> Result<(), Halt> {
        let Some(name) = name else { return Ok(()) };
        let removed = engine::remove_all(&format!("{}={name}", engine::ATTEMPT_LABEL)).await;
        removed.map_err(Halt::cannot("remove the stage's containers"))
    }

    /// For after the supervisor has stopped. Returns once nothing can touch the workspace.
    pub async fn remove(self) -> Result<(), Halt> {
        if !self.folder.home().exists() {
            return Ok(());
        }
        for position in 0..self.assignment.steps.len() {
            self.await_removal(self.name_for(position)).await?;
        }
        self.await_removal(self.assignment.container.as_ref().map(|_| self.name.clone())).await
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
