//! Reaches a fleet's hosts with OpenSSH, which trusts no host key but the recorded one.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use backon::{ExponentialBuilder, Retryable};
use pipeline_core::fleet::{FleetAccess, Host};
use pipeline_core::ids::Digest;
use pipeline_core::protocol::step_socket::Request;
use pipeline_core::secret::Secret;
use pipeline_core::text::quoting::in_shell;
use tempfile::TempDir;
use tokio::process::Command;

use crate::context::Context;
use crate::error::{Error, Result};
use crate::recipe::Recipe;
use crate::tool;

pub struct Keys {
    pub private: Secret,
    pub public: String,
}

fn write_key(path: &Path, key: &Secret) -> Result {
    let mut file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
    // OpenSSH refuses a key without its last line feed, or with carriage returns.
    Ok(writeln!(file, "{}", key.expose().trim().replace('\r', ""))?)
}

pub async fn new_keys(context: &Context) -> Result<Keys> {
    let scratch = context.scratch()?;
    let file = scratch.path().join("key");
    tool::succeed(
        tool::SSH_KEYGEN.command()?.args(["-q", "-t", "ed25519", "-N", "", "-C", "pipeline", "-f"]).arg(&file),
        "make a key",
    )
    .await?;
    Ok(Keys {
        private: std::fs::read_to_string(&file)?.into(),
        public: std::fs::read_to_string(file.with_extension("pub"))?.trim().into(),
    })
}

/// The key that was given, or else a new one. Hosts that exist can also be left to the SSH agent.
pub async fn keys_for(context: &Context, recipe: &Recipe) -> Result<Option<Keys>> {
    let private: Secret = match recipe.private_key.as_ref().map(Secret::expose) {
        None if recipe.adopts_hosts() => return Ok(None),
        None => new_keys(context).await?.private,
        Some(key) if key.contains("PRIVATE KEY") => key.into(),
        Some(file) => {
            let unreadable =
                |error| Error::Refused(format!("`private_key` is neither a key nor a file that can be read: {error}"));
            std::fs::read_to_string(file).map_err(unreadable)?.into()
        }
    };
    let scratch = context.scratch()?;
    let file = scratch.path().join("key");
    context.notify(Request::Mask(private.clone())).await?;
    write_key(&file, &private)?;
    let mut keygen = tool::SSH_KEYGEN.command()?;
    let public = tool::succeed(
        keygen.args(["-y", "-P", "", "-f"]).arg(file),
        "use `private_key`, which must have no passphrase",
    )
    .await?;
    Ok(Some(Keys { private, public: public.trim().into() }))
}

/// What a provider says goes into arguments and into `known_hosts`, so it must be what it claims to be.
pub fn check(host: &Host) -> Result {
    let is_word = |text: &str| {
        !text.is_empty()
            && !text.starts_with('-')
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "._-:@".contains(c))
    };
    if let Some(odd) = [&host.address, &host.private_address, &host.user].into_iter().find(|text| !is_word(text)) {
        return Err(Error::Failed(format!(
            "`{}` is not an address or a user's name",
            pipeline_core::text::wording::shortened(odd)
        )));
    }
    let is_key = |line: &str| {
        line.split_once(' ').is_some_and(|(kind, rest)| is_word(kind) && rest.trim_start().starts_with("AAAA"))
    };
    if host.host_key.is_empty() || !host.host_key.lines().all(is_key) {
        return Err(Error::Failed("its `host_key` is not a public key such as `ssh-ed25519 AAAA…`".into()));
    }
    Ok(())
}

pub struct Ssh {
    scratch: TempDir,
    key: Option<PathBuf>,
}

struct LoginFailure {
    error: Error,
    is_final: bool,
}

impl Ssh {
    pub fn new(context: &Context, access: &FleetAccess) -> Result<Self> {
        let scratch = context.scratch()?;
        let key = access
            .private_key
            .as_ref()
            .map(|key| write_key(&scratch.path().join("key"), key).map(|()| scratch.path().join("key")));
        Ok(Self { key: key.transpose()?, scratch })
    }

    /// `ssh`, with all but the remote command. `options` are further ones of its own.
    pub fn command(&self, host: &Host, options: &[&str]) -> Result<Command> {
        check(host)?;
        let known_hosts = self.scratch.path().join(Digest::of(&host.host_key).short());
        if !known_hosts.exists() {
            std::fs::write(
                &known_hosts,
                host.host_key.lines().map(|key| format!("pipeline-host {key}\n")).collect::<String>(),
            )?;
        }
        let mut command = tool::SSH.command()?;
        let known_hosts = format!("UserKnownHostsFile=\"{}\"", known_hosts.display().to_string().replace('%', "%%"));
        let strict = [
            &known_hosts,
            "GlobalKnownHostsFile=/dev/null",
            "StrictHostKeyChecking=yes",
            "HostKeyAlias=pipeline-host",
            "CheckHostIP=no",
        ];
        // A shared connection would skip the check, and would outlive a cancel.
        let alone = ["ControlPath=none", "UpdateHostKeys=no", "BatchMode=yes", "LogLevel=ERROR"];
        let alert = ["ConnectTimeout=10", "ServerAliveInterval=15", "ServerAliveCountMax=8"];
        command.args(strict.iter().chain(&alone).chain(&alert).flat_map(|option| ["-o", option]));
        if let Some(key) = &self.key {
            command.args(["-o", "IdentitiesOnly=yes", "-i"]).arg(key);
        }
        command.args(options).args(["-p", &host.ssh_port.to_string(), "-l", &host.user, "--", &host.address]);
        Ok(command)
    }

    /// Runs a script under `sh`, with `sudo` for a user who is not root.
    pub(crate) fn as_root(&self, host: &Host, script: &str, arguments: &[String]) -> Result<Command> {
        let words: Vec<String> =
            [script, "sh"].into_iter().chain(arguments.iter().map(String::as_str)).map(in_shell).collect();
        let mut command = self.command(host, &["-T"])?;
        command.arg(format!("{}sh -c {}", if host.user == "root" { "" } else { "sudo -n " }, words.join(" ")));
        Ok(command)
    }

    /// A host that `is_booting` may answer with other keys for a while. From any other, that is final.
    pub(crate) async fn await_login(&self, host: &Host, within: Duration, is_booting: bool) -> Result {
        let started = Instant::now();
        let log_in = || async {
            let run = async { tool::run(self.command(host, &["-T"])?.arg("true")).await };
            let ran = run.await.map_err(|error| LoginFailure { error, is_final: true })?;
            if ran.code == Some(0) {
                return Ok(());
            }
            let has_other_key = ran.stderr.contains("Host key verification failed");
            let error = if has_other_key {
                Error::Failed(format!("{} does not have the host key that is on record", host.address))
            } else {
                Error::cannot(format!("log in to {}", host.address))(ran.complaint())
            };
            let is_final = !is_booting && (has_other_key || ran.stderr.contains("Permission denied"));
            Err(LoginFailure { error, is_final })
        };
        let backoff = ExponentialBuilder::new()
            .with_min_delay(Duration::from_millis(100))
            .with_max_delay(Duration::from_secs(3))
            .without_max_times();
        let logged_in = log_in.retry(backoff).when(|failure| !failure.is_final && started.elapsed() < within).await;
        logged_in.map_err(|failure| failure.error)
    }
}
