//! The process that carries out one order. Its output is the stage's log.

use std::cell::Cell;
use std::io::{self, Read, Write};
use std::process::{Command, ExitCode, Stdio};

use bollard::Docker;
use bollard::exec::StartExecResults;
use bollard::models::ExecConfig;
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use pipeline_core::Variables;
use pipeline_core::variables::Scope;
use tokio::io::AsyncWriteExt;
use tokio::signal::unix::{SignalKind, signal};

use super::engine::{self, PAUSE, cannot};
use super::{ARGUMENT, Execution, HelperError, Launch, Order};
use crate::work_folder::AttemptFolder;

/// Starts the helper that stays for the whole attempt and holds the container's standard input.
const HOLDER: &str = "hold";

impl From<io::Error> for HelperError {
    fn from(error: io::Error) -> Self {
        Self::Errored(format!("the runner cannot reach its container: {error}"))
    }
}

impl HelperError {
    fn leave_in(&self, folder: &AttemptFolder) {
        let _ = std::fs::write(folder.error_file(), serde_json::to_vec(self).unwrap_or_default());
    }
}

/// The whole life of the process. Its second argument is the attempt's folder.
///
/// It is inlined so that the large Docker client is compiled with the command line, without optimisation.
#[inline]
pub fn help() -> ExitCode {
    let folder = AttemptFolder(std::env::args_os().nth(2).unwrap_or_default().into());
    let carry_out = || {
        let order = serde_json::from_slice(&std::fs::read(folder.order())?).map_err(io::Error::from)?;
        if matches!(order, Order::Start(_)) && std::env::args_os().nth(3).is_none() {
            return Ok(start_holder(&folder)?);
        }
        std::fs::remove_file(folder.order())?;
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let docker = engine::connect().await.map_err(|error| {
                HelperError::Errored(format!(
                    "the runner cannot reach the Docker engine: {error}; start it, or set DOCKER_HOST"
                ))
            })?;
            match order {
                Order::Start(launch) => hold_container(&docker, &launch, &folder).await.map(|()| 0),
                Order::Run(name, execution) => run(&docker, &name, execution).await,
                Order::RunAlone(launch, execution) => run_alone(&docker, &launch, &folder, execution).await,
            }
        })
    };
    ExitCode::from(carry_out().unwrap_or_else(|error: HelperError| {
        error.leave_in(&folder);
        1
    }))
}

/// Ends when the holder says that all is ready, or has ended itself. The supervisor then adopts it.
fn start_holder(folder: &AttemptFolder) -> io::Result<u8> {
    let mut holder =
        Command::new("/proc/self/exe").arg(ARGUMENT).arg(&folder.0).arg(HOLDER).stdout(Stdio::piped()).spawn()?;
    Ok(u8::from(holder.stdout.take().is_none_or(|mut said| said.read_exact(&mut [0]).is_err())))
}

async fn hold_container(docker: &Docker, launch: &Launch, folder: &AttemptFolder) -> Result<(), HelperError> {
    for image in launch.container.images() {
        launch.pull(docker, image).await?;
    }
    // From here on, TERM must not leave a container half made.
    let mut terminated = signal(SignalKind::terminate())?;
    let mut own = launch.start_own(docker, folder).await?;
    name_user(docker, launch).await?;
    let awaited = Cell::new(launch.container.services.len() + 1);
    let ready = || {
        if awaited.replace(awaited.get() - 1) == 1 {
            println!();
        }
    };
    ready();
    let services =
        try_join_all(launch.container.services.iter().map(|service| launch.run_service(docker, service, ready)));
    let has_failed = tokio::select! {
        biased;
        _ = terminated.recv() => false,
        Err(error) = services => {
            if awaited.get() > 0 {
                return Err(error);
            }
            error.leave_in(folder);
            true
        }
    };
    // The step that is running goes on, and then fails.
    if has_failed {
        terminated.recv().await;
    }
    // A step that is still running gets the supervisor's time to clean up.
    own.input.write_all(b"\n").await?;
    own.input.flush().await?;
    let is_busy = async || {
        docker
            .inspect_container(&launch.name, None)
            .await
            .is_ok_and(|it| it.exec_ids.is_some_and(|ids| !ids.is_empty()))
    };
    while is_busy().await {
        tokio::time::sleep(PAUSE).await;
    }
    Ok(())
}

/// `ssh`, `git` and others refuse a user that `/etc/passwd` lacks.
async fn name_user(docker: &Docker, launch: &Launch) -> Result<(), HelperError> {
    let (user, group) = launch.user();
    let arguments = [user.to_string(), group.to_string(), AttemptFolder::in_container().home().display().to_string()];
    let script = ["/bin/sh", "-c", include_str!("name-user.sh"), "name-user"].map(String::from);
    let config =
        ExecConfig { cmd: Some([&script[..], &arguments].concat()), user: Some("0:0".into()), ..Default::default() };
    if exec(docker, &launch.name, config).await? != 0 {
        eprintln!("The user {user} could not be given a name in this container");
    }
    Ok(())
}

/// The container ends with this process, which holds its standard input.
async fn run_alone(
    docker: &Docker,
    launch: &Launch,
    folder: &AttemptFolder,
    execution: Execution,
) -> Result<u8, HelperError> {
    launch.pull(docker, &launch.container.image).await?;
    // From here on, no signal may leave a container half made.
    let mut terminated = signal(SignalKind::terminate())?;
    let mut interrupted = signal(SignalKind::user_defined1())?;
    let mut own = launch.start_own(docker, folder).await?;
    name_user(docker, launch).await?;
    tokio::select! {
        biased;
        _ = terminated.recv() => return Ok(1),
        _ = interrupted.recv() => return Ok(1),
        () = std::future::ready(()) => {}
    }
    let pass_on = async {
        terminated.recv().await;
        own.input.write_all(b"\n").await?;
        own.input.flush().await?;
        std::future::pending().await
    };
    tokio::select! {
        ran = run(docker, &launch.name, execution) => ran,
        failed = pass_on => failed,
    }
}

/// With the container's own variables below all others.
async fn expanded(docker: &Docker, name: &str, scope: Scope) -> Result<Variables, HelperError> {
    /// What the engine gives a process if the image sets no `PATH`.
    const DEFAULT_PATH: &str = "PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin";
    if scope.expansions.is_empty() {
        return Ok(scope.plain);
    }
    let about = docker.inspect_container(name, None).await.map_err(cannot("read the container's variables"))?;
    let mut own = vec![DEFAULT_PATH.to_owned()];
    own.extend(about.config.and_then(|config| config.env).unwrap_or_default());
    let base = |name: &str| own.iter().rev().find_map(|it| Some(it.strip_prefix(name)?.strip_prefix('=')?.to_owned()));
    scope.resolver(&base).all().map_err(|error| HelperError::Failed(error.to_string()))
}

async fn run(docker: &Docker, name: &str, execution: Execution) -> Result<u8, HelperError> {
    /// The engine makes the step the leader of a process group. One stream keeps output and errors in order.
    const START: &str = r#"echo $$ >"$0"; exec "$@" 2>&1"#;
    const SIGNAL: &str = r#"read -r step <"$0" && { kill "-$1" "-$step" || kill "-$1" "$step"; } 2>/dev/null"#;
    let Execution { invocation, expansions, grace } = execution;
    let folder = AttemptFolder::in_container();
    let id_file = folder.scripts().join(format!("step-process-{}", std::process::id())).display().to_string();
    // The holder passes TERM on, and the step's last words still belong in the log.
    let _terminated = signal(SignalKind::terminate())?;
    let mut interrupted = signal(SignalKind::user_defined1())?;
    let variables = expanded(docker, name, Scope { plain: invocation.variables, expansions }).await?;
    let start = ["/bin/sh", "-c", START, &id_file, &invocation.program.to_string_lossy()].map(String::from);
    let config = ExecConfig {
        cmd: Some(start.into_iter().chain(invocation.arguments).collect()),
        env: Some(variables.iter().map(|(name, value)| format!("{name}={value}")).collect()),
        working_dir: Some(folder.within_workspace(&invocation.folder).to_string_lossy().into()),
        ..Default::default()
    };
    let send = |signal: &str| {
        let command = ["/bin/sh", "-c", SIGNAL, &id_file, signal].map(String::from);
        exec(docker, name, ExecConfig { cmd: Some(command.into()), ..Default::default() })
    };
    let mut running = std::pin::pin!(exec(docker, name, config));
    tokio::select! {
        ran = &mut running => return ran,
        _ = interrupted.recv() => {}
    }
    send("TERM").await?;
    let in_time = tokio::time::timeout(grace, &mut running).await;
    send("KILL").await?;
    if let Ok(ran) = in_time { ran } else { running.await }
}

/// Passes its output on, and returns its exit code.
async fn exec(docker: &Docker, name: &str, config: ExecConfig) -> Result<u8, HelperError> {
    let config = ExecConfig { attach_stdout: Some(true), attach_stderr: Some(true), ..config };
    let failed = || cannot("run the step in its container, which needs a /bin/sh");
    let id = docker.create_exec(name, config).await.map_err(failed())?.id;
    if let StartExecResults::Attached { mut output, .. } = docker.start_exec(&id, None).await.map_err(failed())? {
        while let Some(Ok(said)) = output.next().await {
            io::stderr().write_all(said.as_ref())?;
        }
    }
    loop {
        let state = docker
            .inspect_exec(&id)
            .await
            .map_err(|_| HelperError::Errored("the stage's container has gone".into()))?;
        match state.exit_code.filter(|_| state.running != Some(true)) {
            Some(code) => return Ok(code.try_into().unwrap_or(u8::MAX)),
            None => tokio::time::sleep(PAUSE).await,
        }
    }
}
