use std::io::{Seek, Write};
use std::path::Path;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use super::{assert_has, wait_for};

/// A child whose output goes to files. It is killed when dropped.
pub struct Process {
    child: Child,
    title: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
}

pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

fn text(file: &NamedTempFile) -> String {
    String::from_utf8_lossy(&std::fs::read(file.path()).unwrap_or_default()).into()
}

impl Process {
    pub fn start(command: &mut Command, folder: &Path, input: &[u8]) -> Self {
        let folder = folder.join("output");
        std::fs::create_dir_all(&folder).unwrap();
        let stdout = NamedTempFile::new_in(&folder).unwrap();
        let stderr = NamedTempFile::new_in(&folder).unwrap();
        let mut stdin = tempfile::tempfile_in(folder).unwrap();
        stdin.write_all(input).and_then(|()| stdin.rewind()).unwrap();
        let child =
            command.stdin(stdin).stdout(stdout.reopen().unwrap()).stderr(stderr.reopen().unwrap()).spawn().unwrap();
        Self { child, title: format!("{:?}", command.get_args().collect::<Vec<_>>()), stdout, stderr }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn stdout(&self) -> String {
        text(&self.stdout)
    }

    pub fn stderr(&self) -> String {
        text(&self.stderr)
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    pub fn signal(&mut self, signal: Signal) {
        if !self.has_ended() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.child.wait().unwrap();
    }

    #[track_caller]
    pub fn wait(&mut self) -> Output {
        let status = wait_for(&self.title.clone(), || self.child.try_wait().unwrap());
        Output { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            let stderr = self.stderr();
            let lines: Vec<&str> = stderr.lines().collect();
            eprintln!("--- {}\n{}", self.title, lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}

impl Output {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr);
        self
    }

    /// Standard output.
    #[track_caller]
    pub fn success(self) -> String {
        self.exits(0).stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.success()).unwrap()
    }

    #[track_caller]
    pub fn refused(self, message: &str) {
        assert_has(&self.exits(2).stderr, message);
    }
}

/// A zombie has ended, whether or not anyone has asked how.
pub fn is_alive(pid: i32) -> bool {
    std::fs::read_to_string(format!("/proc/{pid}/stat")).is_ok_and(|stat| !stat.contains(") Z "))
}
