//! The two commands that keep running: `server` and `runner`.

use std::time::Duration;

use pipeline_core::definition::Labels;
use pipeline_core::names;
use pipeline_core::text::quoting::in_shell;
use pipeline_core::text::wording::closest;
use pipeline_runner::http::Connection;
use pipeline_runner::{Options, RunnerError, Signals};
use pipeline_server::Server;
use pipeline_server::config::{self, Config};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio_util::task::AbortOnDropHandle;

use crate::failure::Result;
use crate::saved_login::{self, variable};
use crate::signals::Interrupts;
use crate::{arguments, logging};

const LOG: &str = "warn,pipeline=info";

fn cores() -> u32 {
    std::thread::available_parallelism().map_or(1, |cores| cores.get() as u32)
}

/// Stages often wait rather than compute, so even a small machine runs a few side by side.
pub fn default_local_slots() -> u32 {
    cores().max(4)
}

/// Each runner holds one, and the usual limit is 1,024.
fn allow_many_connections() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.unwrap_or(u64::MAX).min(1 << 16);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: current.map(|current| current.max(wanted)), maximum });
}

/// Flags win over variables, and those over the file.
pub fn settings(flags: arguments::Installation) -> Result<Config> {
    let file = flags.config.or_else(|| variable("PIPELINE_CONFIG").map(Into::into));
    let below = Config::load(file.as_deref(), variable)?;
    Ok(Config {
        data: flags.data.unwrap_or(below.data),
        database: flags.database.filter(|url| !url.is_empty()).map(Into::into).or(below.database),
        blobs: flags.blobs.filter(|place| !place.is_empty()).or(below.blobs),
        admin_token: variable("PIPELINE_ADMIN_TOKEN").map(Into::into),
        ..below
    })
}

fn warn_of_misspelt_variables() {
    const PREFIX: &str = "PIPELINE_";
    let variables = config::variables();
    let known = Vec::from_iter(variables.iter().filter_map(|(_, name)| name.strip_prefix(PREFIX)));
    for name in std::env::vars_os().filter_map(|(name, _)| name.into_string().ok()) {
        let unknown = name.strip_prefix(PREFIX).filter(|typed| !known.contains(typed));
        if let Some(meant) = unknown.and_then(|typed| closest(typed, &known)) {
            tracing::warn!("{name} is no setting, and has no effect; did you mean {PREFIX}{meant}?");
        }
    }
}

pub async fn server(arguments: arguments::Server) -> Result {
    let below = settings(arguments.installation)?;
    let config = Config {
        listen: arguments.listen.unwrap_or(below.listen),
        pipelines: arguments.pipelines.or(below.pipelines),
        local_slots: arguments.local_slots.or(below.local_slots),
        notify_allow: [arguments.notify_allow, below.notify_allow].concat(),
        ..below
    };
    logging::start(config.log.as_deref(), config.log_format, LOG)?;
    let signals = Interrupts::listen()?.into_signals();
    let overrides =
        Vec::from_iter(config::variables().into_iter().map(|(_, name)| name).filter(|name| variable(name).is_some()));
    if !overrides.is_empty() {
        tracing::info!("these variables override the settings: {}", overrides.join(", "));
    }
    warn_of_misspelt_variables();
    let is_in_the_clear = !config.is_https();
    let is_logging_json = config.log_format == config::LogFormat::Json;
    let slots = config.local_slots;
    let labels = config.local_labels.clone();
    // They open the bucket or hold passwords, which is none of a stage's business.
    let withheld = std::env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    let withheld = withheld
        .filter(|name| name.starts_with("AWS_") && config.blobs.as_ref().is_some_and(|it| it.starts_with("s3:")))
        .chain(overrides)
        .collect();
    if config.is_shared() && config.admin_token.is_none() {
        tracing::warn!("only this server knows its admin token; give each the same PIPELINE_ADMIN_TOKEN");
    }
    allow_many_connections();
    let server = Server::start(config).await?;

    if is_logging_json {
        tracing::info!(version = env!("CARGO_PKG_VERSION"), address = %server.address(), "started");
    }
    say!("Listening on {}", server.address());
    say!("Dashboard: {}  (the link logs in once)", server.login_link().await?);
    if let Some(file) = server.admin_token_file() {
        say!("Command line: pipeline login {} < {}", server.url(), in_shell(&file.to_string_lossy()));
    }
    let is_private = server.address().ip().is_loopback();
    if is_in_the_clear && !is_private {
        tracing::warn!(
            "tokens and secrets cross the network unencrypted; set `tls`, or `public_url` behind a TLS proxy"
        );
    }
    if slots.is_none() && !is_private {
        tracing::info!(
            "the built-in runner is off, because its stages could read the server's files; start `pipeline runner`"
        );
    }
    let ended = match slots.unwrap_or(if is_private { default_local_slots() } else { 0 }) {
        0 => {
            signals.drain.cancelled().await;
            Ok(())
        }
        slots => built_in_runner(&server, labels, slots, withheld, signals).await,
    };
    server.stop().await;
    ended
}

/// The same runner as any other, in the server's process.
pub async fn built_in_runner(
    server: &Server,
    labels: Labels,
    slots: u32,
    withheld: Vec<String>,
    signals: Signals,
) -> Result {
    let listener = server.listen_locally().await?;
    let connection = Connection::new(&listener.url, Some(&listener.token), None)?;
    let grace = Duration::from_secs(5);
    let options = Options {
        connection,
        name: "local".into(),
        labels,
        slots,
        work: vec![listener.work],
        once: false,
        keep_size: listener.keep_size,
        is_built_in: true,
        grace,
        withheld,
    };
    Ok(run_on_worker(options, signals).await?)
}

pub async fn runner(arguments: arguments::Runner) -> Result {
    logging::start_as_variables_say(LOG)?;
    let signals = Interrupts::listen()?.into_signals();
    let name =
        arguments.name.unwrap_or_else(|| names::name_from(&rustix::system::uname().nodename().to_string_lossy()));
    names::check_identity("a runner", &name)?;
    let work = match arguments.work {
        Some(work) => vec![work],
        // Several runners on one machine each take the first that is free.
        None => {
            let runners = saved_login::state_folder()?.join("runners");
            (1..=100).map(|number| runners.join(format!("{name}-{number}"))).collect()
        }
    };
    let options = Options {
        connection: saved_login::connection()?,
        name,
        labels: arguments
            .labels
            .into_iter()
            .chain(arguments.containers_only.then(|| pipeline_core::definition::container::CONTAINERS_ONLY.into()))
            .collect(),
        slots: if arguments.once { 1 } else { arguments.slots.unwrap_or_else(cores) },
        work,
        once: arguments.once,
        keep_size: arguments.keep_size.0,
        is_built_in: false,
        grace: arguments.grace,
        withheld: Vec::new(),
    };
    Ok(run_on_worker(options, signals).await?)
}

/// On the main thread, each of the runner's answers from the server would have to wake another thread.
async fn run_on_worker(options: Options, signals: Signals) -> Result<(), RunnerError> {
    let ended = AbortOnDropHandle::new(tokio::spawn(pipeline_runner::run(options, signals))).await;
    ended.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
