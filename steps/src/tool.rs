//! The outside programs that steps run.

use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, BufReader};
use tokio::process::Command;

use crate::error::{Error, Result};

/// Puppet's own packages put their programs, and the Ruby that those run on, here.
const MORE_PLACES: [&str; 2] = ["/opt/puppetlabs/bin", "/opt/puppetlabs/puppet/bin"];

/// A longer line is passed on in pieces.
pub const MAX_LINE: u64 = 1 << 20;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tool {
    pub name: &'static str,
    install: &'static str,
}

pub const PUPPET: Tool = Tool { name: "puppet", install: "`apt-get install puppet-agent` or `dnf install puppet`" };
pub const PUPPET_LINT: Tool =
    Tool { name: "puppet-lint", install: "`apt-get install puppet-lint` or `gem install puppet-lint`" };
pub const RUBY: Tool = Tool { name: "ruby", install: "`apt-get install ruby` or `dnf install ruby`" };
pub const R10K: Tool = Tool { name: "r10k", install: "`apt-get install r10k` or `gem install r10k`" };
pub const CUCUMBER: Tool = Tool { name: "cucumber", install: "`apt-get install cucumber` or `gem install cucumber`" };
pub const BEHAVE: Tool = Tool { name: "behave", install: "`pip install behave`" };
pub const SSH: Tool =
    Tool { name: "ssh", install: "`apt-get install openssh-client` or `dnf install openssh-clients`" };
pub const SSH_KEYGEN: Tool = Tool { name: "ssh-keygen", ..SSH };
pub const GIT: Tool = Tool { name: "git", install: "`apt-get install git` or `dnf install git`" };
pub const UNZIP: Tool = Tool { name: "unzip", install: "`apt-get install unzip` or `dnf install unzip`" };
pub const TAR: Tool = Tool { name: "tar", install: "`apt-get install tar` or `dnf install tar`" };

impl Tool {
    pub fn find(self) -> Result<PathBuf> {
        let path = std::env::var_os("PATH").unwrap_or_default();
        let mut candidates =
            std::env::split_paths(&path).chain(MORE_PLACES.map(PathBuf::from)).map(|folder| folder.join(self.name));
        let is_program = |path: &PathBuf| {
            path.metadata().is_ok_and(|about| about.is_file() && about.permissions().mode() & 0o111 != 0)
        };
        let missing = || Error::Refused(format!("`{}` is not installed; get it with {}", self.name, self.install));
        Ok(std::path::absolute(candidates.find(is_program).ok_or_else(missing)?)?)
    }

    pub fn command(self) -> Result<Command> {
        Ok(command(&self.find()?))
    }
}

/// The Ruby that Puppet is installed in.
pub fn puppet_ruby() -> Result<Command> {
    let puppet = PUPPET.find()?.canonicalize()?;
    if puppet.starts_with("/opt/puppetlabs") {
        return Ok(command(Path::new("/opt/puppetlabs/puppet/bin/ruby")));
    }
    let script = String::from_utf8_lossy(&std::fs::read(puppet)?).into_owned();
    let interpreter = script.strip_prefix("#!").and_then(|rest| rest.split_whitespace().next());
    interpreter.filter(|it| it.contains("ruby")).map_or_else(|| RUBY.command(), |ruby| Ok(command(Path::new(ruby))))
}

pub fn command(program: &Path) -> Command {
    let mut command = Command::new(program);
    command.stdin(Stdio::null()).kill_on_drop(true);
    // Ruby takes files for ASCII where no locale is set, as is usual under a service manager.
    if ["LC_ALL", "LC_CTYPE", "LANG"].iter().all(|name| std::env::var(name).unwrap_or_default().is_empty()) {
        command.env("LANG", "C.UTF-8");
    }
    command
}

pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Ran {
    /// The end of what it said, on one line.
    pub fn complaint(&self) -> String {
        let said = if self.stderr.trim().is_empty() { &self.stdout } else { &self.stderr };
        let lines: Vec<&str> = said.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        match &lines[lines.len().saturating_sub(3)..] {
            [] => self.code.map_or("it was killed".into(), |code| format!("it exited with code {code}")),
            last => last.join(" ").chars().take(600).collect(),
        }
    }
}

pub async fn run(command: &mut Command) -> Result<Ran> {
    let program = command.as_std().get_program().to_string_lossy().into_owned();
    let output = command.output().await.map_err(Error::cannot(format!("run {program}")))?;
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Ok(Ran { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) })
}

/// Its standard output; `what` is "clone the module".
pub async fn succeed(command: &mut Command, what: &str) -> Result<String> {
    let ran = run(command).await?;
    if ran.code == Some(0) { Ok(ran.stdout) } else { Err(Error::cannot(what)(ran.complaint())) }
}

/// Hands each line to `take` as it comes.
pub async fn each_line(stream: Option<impl AsyncRead + Unpin>, mut take: impl FnMut(&str)) {
    let Some(mut reader) = stream.map(BufReader::new) else { return };
    let mut line = Vec::new();
    while let Ok(1..) = (&mut reader).take(MAX_LINE).read_until(b'\n', &mut line).await {
        take(String::from_utf8_lossy(&line).trim_end_matches(['\n', '\r']));
        line.clear();
    }
}
