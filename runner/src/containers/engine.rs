//! The calls to the Docker engine that make and remove a stage's containers.

use std::collections::{HashMap, VecDeque};
use std::convert::Infallible;
use std::time::Duration;

use bollard::Docker;
use bollard::container::AttachContainerResults;
use bollard::errors::Error;
use bollard::models::{ContainerCreateBody, HealthConfig, HealthStatusEnum, HostConfig, Mount, MountType};
use bollard::query_parameters::{
    AttachContainerOptions, CreateContainerOptions, ListContainersOptions, RemoveContainerOptions,
};
use futures_util::StreamExt;
use pipeline_core::definition::container::{Image, Service};
use pipeline_core::formats::shebang::Interpreter;
use pipeline_core::time::exact;
use tokio::time::{Instant, sleep};

use super::{HelperError, Launch};
use crate::work_folder::AttemptFolder;

pub const OWNER_LABEL: &str = "pipeline.runner";
pub const ATTEMPT_LABEL: &str = "pipeline.attempt";

pub const PAUSE: Duration = Duration::from_millis(50);
const MAX_LAST_WORDS: usize = 30;

/// The container's own process. A line asks all others to end, and the end of its input ends them.
/// What root has made is then handed to the runner's user.
const KEEP: &str = r#"read -r stop; kill -TERM -1; read -r gone; kill -KILL -1; [ $# = 0 ] || chown -hR "$@""#;

/// Git would refuse root a checkout that belongs to the runner's user.
const TRUST_WORKSPACE: [&str; 3] = ["GIT_CONFIG_COUNT=1", "GIT_CONFIG_KEY_0=safe.directory", "GIT_CONFIG_VALUE_0=*"];

fn own_user() -> (u32, u32) {
    (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw())
}

pub async fn connect() -> Result<Docker, Error> {
    Docker::connect_with_defaults()?.with_timeout(Duration::from_secs(600)).negotiate_version().await
}

pub async fn engine_version() -> Result<String, bollard::errors::Error> {
    Ok(connect().await?.version().await?.version.unwrap_or_default())
}

/// For `map_err`. What the engine refuses is taken for the pipeline's fault, such as an image without a shell.
pub fn cannot(what: impl std::fmt::Display) -> impl FnOnce(Error) -> HelperError {
    move |error| match error {
        Error::DockerResponseServerError { status_code: 400..500, message } => {
            HelperError::Failed(format!("cannot {what}: {message}"))
        }
        Error::DockerResponseServerError { message, .. } | Error::DockerStreamError { error: message } => {
            HelperError::Errored(format!("cannot {what}: {message}"))
        }
        other => HelperError::Errored(format!("cannot {what}: {other}")),
    }
}

/// Those that run get time to hand their files over first. Without an engine there are none.
pub async fn remove_all(label: &str) -> Result<(), Error> {
    let Ok(docker) = connect().await else { return Ok(()) };
    let started = Instant::now();
    let filters = HashMap::from([("label".to_owned(), vec![label.to_owned()])]);
    loop {
        let options = ListContainersOptions { all: true, filters: Some(filters.clone()), ..Default::default() };
        let left = docker.list_containers(Some(options)).await?;
        if left.is_empty() {
            return Ok(());
        }
        let is_late = started.elapsed() > Duration::from_secs(60);
        let is_stuck = |state: Option<String>| is_late || state.is_some_and(|state| state == "created");
        for id in left.into_iter().filter(|it| is_stuck(it.state.map(|state| state.to_string()))).filter_map(|it| it.id)
        {
            let removed = docker
                .remove_container(&id, Some(RemoveContainerOptions { force: true, v: true, ..Default::default() }))
                .await;
            if started.elapsed() > Duration::from_secs(120) {
                removed?;
            }
        }
        sleep(PAUSE).await;
    }
}

impl Launch {
    pub async fn pull(&self, docker: &Docker, image: &Image) -> Result<(), HelperError> {
        let name = &image.name;
        if image.is_always_pulled || docker.inspect_image(name).await.is_err() {
            eprintln!("Pulling {name}");
            let login = image.login.as_ref().and_then(|(user, secret)| {
                Some((user.clone(), self.secrets.get(secret)?.expose().trim_end_matches('\n').into()))
            });
            pipeline_docker::pull(docker, name, login).await.map_err(|error| match error.is_outage {
                true => HelperError::Errored(error.to_string()),
                false => HelperError::Failed(error.to_string()),
            })?;
        }
        let about = docker.inspect_image(name).await.map_err(cannot(format!("find the image {name}")))?;
        eprintln!("{name} is {}", about.id.unwrap_or_default());
        Ok(())
    }

    /// It is attached before it starts, since it is removed with its output as soon as it ends.
    async fn start(
        &self,
        docker: &Docker,
        name: &str,
        image: &Image,
        mut body: ContainerCreateBody,
    ) -> Result<AttachContainerResults, HelperError> {
        let memory = image.memory.map(|bytes| bytes as i64);
        body.image = Some(image.name.clone());
        body.labels =
            Some([(OWNER_LABEL.into(), self.owner.clone()), (ATTEMPT_LABEL.into(), self.name.clone())].into());
        body.host_config = Some(HostConfig {
            auto_remove: Some(true),
            nano_cpus: image.milli_cpus.map(|milli| i64::from(milli) * 1_000_000),
            memory_swap: memory,
            memory,
            ..body.host_config.unwrap_or_default()
        });
        let attach = AttachContainerOptions {
            stream: true,
            stdin: body.open_stdin.is_some(),
            stdout: true,
            stderr: true,
            ..Default::default()
        };
        let start = async {
            docker
                .create_container(Some(CreateContainerOptions { name: Some(name.into()), ..Default::default() }), body)
                .await?;
            let attached = docker.attach_container(name, Some(attach)).await?;
            docker.start_container(name, None).await.map(|()| attached)
        };
        start.await.map_err(cannot(format!("start {}", image.name)))
    }

    /// The user and the group that the steps run as.
    pub fn user(&self) -> (u32, u32) {
        if self.container.is_root { (0, 0) } else { own_user() }
    }

    pub async fn start_own(
        &self,
        docker: &Docker,
        folder: &AttemptFolder,
    ) -> Result<AttachContainerResults, HelperError> {
        let text = |(user, group): (u32, u32)| format!("{user}:{group}");
        let shared = |folder: &AttemptFolder| {
            [folder.workspace(), folder.output(), folder.home(), folder.scripts()]
                .map(|path| path.display().to_string())
        };
        let mount = |(source, target): (String, String)| Mount {
            typ: Some(MountType::BIND),
            source: Some(source),
            target: Some(target),
            ..Default::default()
        };
        let handed_over = [text(own_user())]
            .into_iter()
            .chain(shared(&AttemptFolder::in_container()))
            .filter(|_| self.container.is_root);
        let body = ContainerCreateBody {
            entrypoint: Some(
                ["/bin/sh", "-c", KEEP, "keep"].map(String::from).into_iter().chain(handed_over).collect(),
            ),
            user: Some(text(self.user())),
            env: Some(
                [format!("HOME={}", AttemptFolder::in_container().home().display())]
                    .into_iter()
                    .chain(TRUST_WORKSPACE.map(String::from).into_iter().filter(|_| self.container.is_root))
                    .collect(),
            ),
            healthcheck: Some(HealthConfig { test: Some(vec!["NONE".into()]), ..Default::default() }),
            open_stdin: Some(true),
            stdin_once: Some(true),
            attach_stdin: Some(true),
            host_config: Some(HostConfig {
                init: Some(true),
                mounts: Some(
                    shared(folder).into_iter().zip(shared(&AttemptFolder::in_container())).map(mount).collect(),
                ),
                extra_hosts: Some(self.container.services.iter().map(|it| format!("{}:127.0.0.1", it.name)).collect()),
                network_mode: self.network_of.as_ref().map(|name| format!("container:{name}")),
                security_opt: (!self.container.is_root).then(|| vec!["no-new-privileges".into()]),
                ..Default::default()
            }),
            ..Default::default()
        };
        self.start(docker, &self.name, &self.container.image, body).await
    }

    /// Calls `ready` once it is healthy. Returns only if it has failed, with its last words in the log.
    pub async fn run_service(
        &self,
        docker: &Docker,
        service: &Service,
        ready: impl FnOnce(),
    ) -> Result<Infallible, HelperError> {
        let name = format!("{}-{}", self.name, service.name);
        let beside = Some(format!("container:{}", self.name));
        let body = ContainerCreateBody {
            cmd: Some(service.command.clone()).filter(|command| !command.is_empty()),
            env: Some(service.env.iter().map(|(name, value)| format!("{name}={value}")).collect()),
            healthcheck: service.health.as_ref().map(|script| HealthConfig {
                test: Some(match Interpreter::of(script) {
                    Some(interpreter) => [vec!["CMD".into()], interpreter.command_without_file(script)].concat(),
                    None => vec!["CMD-SHELL".into(), script.clone()],
                }),
                interval: Some(500_000_000),
                retries: Some(1_000_000),
                ..Default::default()
            }),
            host_config: Some(HostConfig { network_mode: beside.clone(), pid_mode: beside, ..Default::default() }),
            ..Default::default()
        };
        let mut output = self.start(docker, &name, &service.image, body).await?.output;
        let mut last_words = VecDeque::new();
        let listen = async {
            while let Some(Ok(said)) = output.next().await {
                last_words.push_back(said);
                last_words.drain(..last_words.len().saturating_sub(MAX_LAST_WORDS));
            }
        };
        let healthy = async {
            loop {
                let state = docker
                    .inspect_container(&name, None)
                    .await
                    .ok()
                    .and_then(|it| it.state)
                    .filter(|it| it.running == Some(true));
                match state.map(|state| state.health.and_then(|health| health.status)) {
                    Some(None | Some(HealthStatusEnum::HEALTHY)) => break,
                    _ => sleep(2 * PAUSE).await,
                }
            }
        };
        let unhealthy = async {
            if tokio::time::timeout(service.wait, healthy).await.is_ok() {
                eprintln!("The service {} is ready", service.name);
                ready();
                std::future::pending().await
            }
        };
        let why = tokio::select! {
            () = listen => "has ended".into(),
            () = unhealthy => format!("was not healthy within {}", exact(service.wait)),
        };
        last_words.iter().for_each(|said| eprint!("{said}"));
        Err(HelperError::Failed(format!("the service `{}` {why}", service.name)))
    }
}
