//! Runs git in one bare repository.

use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use pipeline_core::git::{self, GitUrl, ObjectId};
use tempfile::TempDir;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};
use tokio_util::io::ReaderStream;

use super::Remote;
use crate::adapters::data_folder::write_private;
use crate::error::{Error, Result};

/// Long enough for the first fetch of a large repository.
const TIMEOUT: Duration = Duration::from_secs(30 * 60);

/// Hands git the credentials from the environment, where neither `ps` nor its messages show them.
const CREDENTIAL_HELPER: &str = r#"!f() { printf 'username=%s\npassword=%s\n' "$SOURCE_USER" "$SOURCE_PASSWORD"; }; f"#;

pub struct Git {
    pub folder: PathBuf,
    pub url: GitUrl,
    pub ssh: Option<SshFiles>,
    /// Lets a source that is a partial clone on this machine get what it lacks from its own remote.
    pub may_complete_source: bool,
}

/// A pipeline's own key and known hosts, on disk for as long as this lives.
pub struct SshFiles {
    folder: TempDir,
    /// For git to run. It finds the folder in a variable, so that no path needs quoting.
    command: String,
}

impl SshFiles {
    pub fn write(under: &Path, remote: &Remote) -> std::io::Result<Option<Self>> {
        let files = [
            ("key", &remote.ssh_key, r#" -o IdentitiesOnly=yes -i "$SOURCE_SSH/key""#),
            (
                "hosts",
                &remote.known_hosts,
                r#" -o StrictHostKeyChecking=yes -o "UserKnownHostsFile=\"$SOURCE_SSH/hosts\"""#,
            ),
        ];
        if files.iter().all(|(_, content, _)| content.is_none()) {
            return Ok(None);
        }
        std::fs::create_dir_all(under)?;
        let mut ssh =
            Self { folder: TempDir::new_in(under)?, command: "ssh -o BatchMode=yes -o ConnectTimeout=20".into() };
        for (name, content, option) in files {
            if let Some(content) = content {
                write_private(&ssh.folder.path().join(name), &format!("{}\n", content.expose().trim()))?;
                ssh.command += option;
            }
        }
        Ok(Some(ssh))
    }
}

/// The start of what git said as it failed.
pub fn complaint(output: &Output) -> String {
    let said = String::from_utf8_lossy(&output.stderr);
    if said.contains("from promisor remote") {
        return "it is a partial clone, and cannot fetch what it lacks from its own remote; use that remote's address"
            .into();
    }
    // ssh puts a long banner before its verdict on a host's key.
    let verdict = said.find("Host key for ").map_or(&said[..], |start| &said[start..]);
    let lines: Vec<&str> = verdict.lines().filter(|line| !line.is_empty()).take(3).collect();
    if lines.is_empty() { format!("git ended with {}", output.status) } else { lines.join(" ") }
}

fn ids(text: &str) -> Vec<ObjectId> {
    text.lines().filter_map(|id| id.to_owned().try_into().ok()).collect()
}

/// The mirrors in a folder. Each has its own path for an address.
pub fn all_in(folder: &Path) -> Result<Vec<Git>> {
    let paths = folder.read_dir().map_err(Error::storage)?.flatten().map(|entry| entry.path());
    Ok(paths.filter(|path| path.extension().is_some_and(|end| end == "git")).map(Git::at).collect())
}

impl Git {
    pub fn at(folder: PathBuf) -> Self {
        Self { url: GitUrl::new(folder.to_string_lossy()), folder, ssh: None, may_complete_source: false }
    }

    pub fn spawn(&self, arguments: &[&str]) -> Result<Child> {
        let mut command = Command::new("git");
        for name in git::REPOSITORY_VARIABLES {
            command.env_remove(name);
        }
        command.env("GIT_DIR", &self.folder).env("GIT_ALLOW_PROTOCOL", git::PROTOCOLS.join(":")).env("LC_ALL", "C");
        // Nobody is there to answer a question, and a transfer that stalls should end.
        command.env("GIT_TERMINAL_PROMPT", "0").env("SSH_ASKPASS", "false").env("SSH_ASKPASS_REQUIRE", "force");
        command.args(["-c", "http.lowSpeedLimit=1", "-c", "http.lowSpeedTime=60"]);
        command.args(["-c", "core.fsync=committed,reference", "-c", "core.hooksPath=/dev/null"]);
        if let Some((user, password)) = self.url.credentials() {
            // Only for this host, so that a redirect does not take them along.
            let host: String = self.url.to_string().split_inclusive('/').take(3).collect();
            command.args(["-c", "credential.helper=", "-c", &format!("credential.{host}.helper={CREDENTIAL_HELPER}")]);
            command.env("SOURCE_USER", user.expose()).env("SOURCE_PASSWORD", password.expose());
        }
        if let Some(ssh) = &self.ssh {
            command.env("GIT_SSH_COMMAND", &ssh.command).env("SOURCE_SSH", ssh.folder.path());
        }
        if self.may_complete_source {
            command.env("GIT_NO_LAZY_FETCH", "0");
        }
        command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true);
        command.spawn().map_err(|error| Error::Mirror(format!("the server cannot run git: {error}; install git on it")))
    }

    /// Runs a command on an SSH server, with the key and the options that git would use.
    pub async fn ssh(&self, destination: &str, remote_command: &str) -> Result<Output> {
        let configured = self.text_or_no(&["config", "--get", "core.sshCommand"]).await?;
        let usual = std::env::var("GIT_SSH_COMMAND").ok().or(configured).unwrap_or("ssh -o BatchMode=yes".into());
        let program = self.ssh.as_ref().map_or(usual.trim(), |ssh| &ssh.command);
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &format!(r#"{program} -- "$@""#), "ssh", destination, remote_command]);
        command.envs(self.ssh.iter().map(|ssh| ("SOURCE_SSH", ssh.folder.path())));
        let output =
            tokio::time::timeout(Duration::from_secs(60), command.stdin(Stdio::null()).kill_on_drop(true).output());
        output
            .await
            .map_err(|_| Error::Unreachable(self.cannot_read("it did not answer in a minute")))?
            .map_err(Error::internal)
    }

    /// Whatever git exits with.
    pub async fn output(&self, arguments: &[&str], input: &str) -> Result<Output> {
        let mut child = self.spawn(arguments)?;
        let stdin = child.stdin.take();
        let feed = async {
            if let Some(mut stdin) = stdin {
                // If git has stopped reading, its exit says why.
                let _ = stdin.write_all(input.as_bytes()).await;
            }
        };
        let finished = tokio::time::timeout(TIMEOUT, async { tokio::join!(child.wait_with_output(), feed).0 }).await;
        finished.map_err(|_| self.failure("git took more than 30 minutes"))?.map_err(Error::internal)
    }

    pub async fn bytes(&self, arguments: &[&str], input: &str) -> Result<Vec<u8>> {
        let output = self.output(arguments, input).await?;
        if output.status.success() { Ok(output.stdout) } else { Err(self.failure(&complaint(&output))) }
    }

    /// For the commands that talk to the source.
    pub async fn ask_source(&self, arguments: &[&str]) -> Result<String> {
        let output = self.output(arguments, "").await?;
        match output.status.success() {
            true => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
            false => Err(Error::Unreachable(self.cannot_read(&complaint(&output)))),
        }
    }

    /// For the commands that exit with 1, and say nothing, to mean "no".
    pub async fn text_or_no(&self, arguments: &[&str]) -> Result<Option<String>> {
        let output = self.output(arguments, "").await?;
        match output.status.code() {
            Some(0) => Ok(Some(String::from_utf8_lossy(&output.stdout).into_owned())),
            Some(1) if output.stderr.is_empty() => Ok(None),
            _ => Err(self.failure(&complaint(&output))),
        }
    }

    pub async fn text(&self, arguments: &[&str]) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes(arguments, "").await?).into_owned())
    }

    /// Runs `git cat-file` on each line. It calls an object that it cannot read "missing", and only complains aside.
    pub async fn batch_check(&self, options: &[&str], names: &str) -> Result<String> {
        let output = self.output(&[&["cat-file"], options].concat(), names).await?;
        let said = String::from_utf8_lossy(&output.stderr);
        let is_damaged =
            ["corrupt", "is empty", "unable to", "inflate", "failed to"].iter().any(|it| said.contains(it));
        if !output.status.success() || is_damaged {
            return Err(self.failure(&complaint(&output)));
        }
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// For each name, the object's id and size if it exists.
    pub async fn look_up(&self, names: &[String]) -> Result<Vec<Option<(ObjectId, usize)>>> {
        let input: String = names.iter().map(|name| format!("{name}\n")).collect();
        let found = self.batch_check(&["--batch-check=%(objectname) %(objectsize)"], &input).await?;
        let object = |line: &str| {
            let (id, size) = line.split_once(' ')?;
            Some((id.to_owned().try_into().ok()?, size.parse().ok()?))
        };
        Ok(found.lines().map(object).collect())
    }

    /// The history of `tips`, less that of `have`.
    pub async fn pack(
        &self,
        tips: &[ObjectId],
        have: &[ObjectId],
    ) -> Result<impl Stream<Item = std::io::Result<Bytes>> + use<>> {
        let revisions: String =
            tips.iter().map(|tip| format!("{tip}\n")).chain(have.iter().map(|id| format!("^{id}\n"))).collect();
        let mut child = self.spawn(&["pack-objects", "--revs", "--stdout", "--delta-base-offset", "--quiet"])?;
        let (Some(mut stdin), Some(stdout)) = (child.stdin.take(), child.stdout.take()) else {
            return Err(Error::internal("git has no pipes"));
        };
        stdin.write_all(revisions.as_bytes()).await.map_err(Error::internal)?;
        let url = self.url.clone();
        let exit = stream::once(async move {
            let output = child.wait_with_output().await?;
            if output.status.success() {
                return Ok(Bytes::new());
            }
            let said = String::from_utf8_lossy(&output.stderr).into_owned();
            tracing::error!("cannot pack {url}: {said}");
            Err(std::io::Error::other(said))
        });
        Ok(ReaderStream::with_capacity(stdout, 64 * 1024).chain(exit))
    }

    /// The commits at which its history is cut short.
    pub fn shallow(&self) -> Result<Vec<ObjectId>> {
        match std::fs::read_to_string(self.folder.join("shallow")) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(Vec::new()),
            text => Ok(ids(&text.map_err(|error| self.failure(&error.to_string()))?)),
        }
    }

    /// Those of the objects that are not pinned yet.
    pub async fn unpinned(&self, tips: &[ObjectId]) -> Result<Vec<ObjectId>> {
        let pinned = self.look_up(&Vec::from_iter(tips.iter().map(|tip| format!("refs/pinned/{tip}")))).await?;
        Ok(tips.iter().zip(pinned).filter(|(_, pinned)| pinned.is_none()).map(|(tip, _)| tip.clone()).collect())
    }

    /// Keeps them alive.
    pub async fn pin_all(&self, tips: &[ObjectId]) -> Result<()> {
        /// Every later fetch would read a file for each.
        const MAX_LOOSE: usize = 100;
        let tips = self.unpinned(tips).await?;
        if !tips.is_empty() {
            let updates: String = tips.iter().map(|tip| format!("update refs/pinned/{tip} {tip}\n")).collect();
            self.bytes(&["update-ref", "--stdin"], &updates).await?;
        }
        if tips.len() > MAX_LOOSE {
            self.text(&["pack-refs", "--all"]).await?;
        }
        Ok(())
    }

    pub async fn pinned(&self, selection: &[&str]) -> Result<Vec<ObjectId>> {
        Ok(ids(&self.text(&[&["for-each-ref", "--format=%(objectname)"], selection].concat()).await?))
    }

    pub fn cannot_read(&self, cause: &str) -> String {
        git::without_credentials(&format!("cannot read the repository {}: {cause}", self.url))
    }

    /// Of the mirror itself.
    pub fn failure(&self, cause: &str) -> Error {
        Error::Mirror(git::without_credentials(&format!("cannot read the server's mirror of {}: {cause}", self.url)))
    }
}
