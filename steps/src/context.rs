//! Where a step is running: in a stage, with a runner to ask, or on its own.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use pipeline_core::definition::settings::Settings;
use pipeline_core::protocol::step_socket::{self, Request, RequestFailed};
use pipeline_core::reports::StepReport;
use pipeline_core::settings;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio_util::sync::CancellationToken;

use crate::error::{Error, Result};

pub struct Context {
    /// The attempt's folder, if there is a runner.
    pub(crate) attempt_folder: Option<PathBuf>,
    pub(crate) local_run: Option<LocalRun>,
    /// Where fleets are recorded when no server does that.
    state_folder: Option<PathBuf>,
    stop: CancellationToken,
}

/// A `pipeline run`. Its server is gone when it ends, so its fleets are recorded as a subcommand's are.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct LocalRun {
    pub pipeline: String,
    pub process: u32,
    /// The working tree, which outlasts the workspaces.
    pub tree: PathBuf,
}

impl LocalRun {
    /// Holds it, as JSON, for the run's stages.
    pub const VARIABLE: &str = pipeline_core::run::reuse::LOCAL_RUN_VARIABLE;
}

impl Context {
    /// `stop` asks the step to clean up and return.
    pub fn from_environment(state_folder: Option<PathBuf>, stop: CancellationToken) -> Self {
        let local_run = std::env::var(LocalRun::VARIABLE).ok().and_then(|json| serde_json::from_str(&json).ok());
        Self {
            attempt_folder: std::env::var_os(step_socket::FOLDER_VARIABLE).map(PathBuf::from),
            local_run,
            state_folder,
            stop,
        }
    }

    pub fn is_in_stage(&self) -> bool {
        self.attempt_folder.is_some()
    }

    /// Whether a server keeps what outlives the step.
    pub(crate) fn has_server(&self) -> bool {
        self.is_in_stage() && self.local_run.is_none()
    }

    pub(crate) fn state_folder(&self) -> Result<&std::path::Path> {
        self.state_folder
            .as_deref()
            .ok_or_else(|| Error::Refused("set HOME or XDG_STATE_HOME; hosts are recorded there".into()))
    }

    /// To later stages, if there are any.
    pub(crate) fn write_outputs(&self, variables: &pipeline_core::Variables) -> Result {
        let Some(outputs) = std::env::var_os(pipeline_core::names::OUTPUT_VARIABLE).filter(|_| self.is_in_stage())
        else {
            return Ok(());
        };
        let lines: String = variables.iter().map(|(name, value)| format!("{name}={value}\n")).collect();
        Ok(std::io::Write::write_all(&mut File::options().append(true).create(true).open(outputs)?, lines.as_bytes())?)
    }

    /// The stage's. Without a stage there are none.
    pub(crate) fn settings(&self) -> Result<Settings> {
        match self.attempt_folder.as_ref().map(|folder| folder.join(settings::FILE)).filter(|file| file.exists()) {
            Some(file) => Ok(serde_json::from_slice(&std::fs::read(file)?)?),
            None => Ok(Settings::default()),
        }
    }

    /// A private folder. In a stage the runner removes it, however the step ends.
    pub(crate) fn scratch(&self) -> Result<TempDir> {
        let mut builder = tempfile::Builder::new();
        builder.prefix("pipeline-").permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        builder
            .tempdir_in(self.attempt_folder.clone().unwrap_or_else(std::env::temp_dir))
            .map_err(Error::cannot("make a scratch folder"))
    }

    /// Dropping the work ends the programs that it has started.
    pub(crate) async fn unless_stopped<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let ended = self.stop.run_until_cancelled(work).await;
        // The signal reaches our programs too, and their failure may be seen first.
        ended.filter(|ended| ended.is_ok() || !self.stop.is_cancelled()).unwrap_or(Err(Error::Interrupted))
    }

    /// `None` if there is no runner.
    pub(crate) async fn ask<T: DeserializeOwned>(&self, request: Request) -> Result<Option<T>> {
        let Some(folder) = &self.attempt_folder else { return Ok(None) };
        let converse = async {
            // By way of a descriptor, because a socket's own path can have only 107 bytes.
            let folder = File::open(folder)?;
            let mut stream =
                UnixStream::connect(format!("/proc/self/fd/{}/{}", folder.as_raw_fd(), step_socket::SOCKET)).await?;
            stream.write_all((serde_json::to_string(&request)? + "\n").as_bytes()).await?;
            let mut answer = Vec::new();
            stream.read_to_end(&mut answer).await?;
            std::io::Result::Ok(serde_json::from_slice::<Result<T, RequestFailed>>(&answer)?)
        };
        converse.await.map_err(Error::cannot("reach the runner"))?.map(Some).map_err(Error::failed)
    }

    pub(crate) async fn notify(&self, request: Request) -> Result {
        self.ask::<()>(request).await.map(drop)
    }

    pub(crate) async fn report(&self, report: StepReport) -> Result {
        self.ask::<bool>(Request::Report { report, junit: None }).await.map(drop)
    }
}
