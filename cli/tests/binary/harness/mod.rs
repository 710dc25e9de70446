//! Starts real processes in a scratch folder, and ends them when the test ends.

mod answers;
mod browser;
#[path = "../../../../server/tests/server/harness/checks.rs"]
mod checks;
mod database;
mod forge;
mod forge_api;
#[path = "../../../../server/tests/server/harness/http.rs"]
mod http;
mod nginx;
mod outside;
mod pgbouncer;
mod process;
mod provider;
mod proxy;
mod puppet;
mod receivers;
mod repository;
mod server;
mod shared;

use std::path::{Path, PathBuf};
use std::process::Command;

pub use browser::Browser;
pub use checks::{assert_has, assert_lacks, wait_for, wait_until};
pub use database::{Database, Kind};
pub use forge::Hook;
pub use forge_api::{FORGE_TOKEN, ForgeApi};
pub use http::Request;
pub use nginx::Nginx;
pub use outside::{Containers, HOST_IMAGE, corpus, docker, serve_http};
pub use pgbouncer::pgbouncer;
pub use process::{Output, Process, is_alive};
pub use provider::Provider;
pub use proxy::{Link, Proxy};
pub use puppet::{EYAML_HIERARCHY, EYAML_KEY, LocalFleet, encrypted, write_all};
pub use receivers::{Mailbox, Posts};
pub use repository::Repository;
pub use server::{ADMIN_TOKEN, Server, both_databases, is_started, postgres_database};
pub use shared::{Moto, Shared};

pub const BINARY: &str = env!("CARGO_BIN_EXE_pipeline");

/// For scripts: `hold NAME` says that it has got there, and waits until the test calls `release`.
const HOLD: &str = "#!/bin/sh\necho $PPID >> \"$T/$1.reached\"\nuntil [ -e \"$T/$1.released\" ]; do [ -d \"$T\" ] || exit 9; sleep 0.02; done\n";

/// For scripts: `await-read` waits until all that has been printed has been read, so that what follows is another read.
const AWAIT_READ: &str = "#!/usr/bin/env python3
import fcntl, os, stat, termios, time
assert stat.S_ISFIFO(os.fstat(1).st_mode), 'the output is not a pipe'
while fcntl.ioctl(1, termios.FIONREAD, bytes(4)) != bytes(4):
    time.sleep(0.01)
";

pub fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// A scratch folder, which commands have for their home and stages know as `$T`.
pub struct Sandbox(tempfile::TempDir);

impl Sandbox {
    pub fn new() -> Self {
        /// A runner keeps no checkouts on this file system.
        const TMPFS: i64 = 0x0102_1994;
        let usual = Some(std::env::temp_dir()).filter(|folder| rustix::fs::statfs(folder).unwrap().f_type != TMPFS);
        let sandbox = Self(
            tempfile::Builder::new().prefix("pipeline-test-").tempdir_in(usual.unwrap_or("/var/tmp".into())).unwrap(),
        );
        sandbox.write_program("bin/hold", HOLD);
        sandbox.write_program("bin/await-read", AWAIT_READ);
        sandbox
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, content).unwrap();
        path.to_str().unwrap().into()
    }

    /// Written by another process: a file that this one has open while it forks cannot be executed.
    pub fn write_program(&self, name: &str, script: &str) {
        let draft = self.write(&format!("{name}.draft"), script);
        assert!(Command::new("install").arg(draft).arg(self.path(name)).status().unwrap().success());
    }

    /// The binary, in a mount namespace of its own in which `folder` is a file system of 4 MiB.
    pub fn binary_on_a_small_disk(&self, folder: &str) -> String {
        let mount = format!("mkdir -p {folder} && mount -t tmpfs -o size=4m none {folder} && exec {BINARY} \"$@\"");
        self.write_program(
            "small-disk",
            &format!("#!/bin/sh\nexec unshare --map-root-user --mount sh -c '{mount}' sh \"$@\"\n"),
        );
        self.path("small-disk").to_str().unwrap().into()
    }

    /// `ca.pem`, and `cert.pem` with `key.pem` for 127.0.0.1.
    pub fn make_certificates(&self) {
        self.shell(
            "new='openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2'
             $new -subj /CN=authority -keyout ca.key -out ca.pem
             $new -subj /CN=server -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca.key \
                  -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        );
    }

    /// Empty if the file is not there.
    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// Waits until a script has got to `hold NAME` this many times, and returns the last one's process id.
    #[track_caller]
    pub fn reached(&self, name: &str, times: usize) -> i32 {
        wait_for(name, || self.read(&format!("{name}.reached")).lines().nth(times - 1)?.parse().ok())
    }

    pub fn release(&self, name: &str) {
        self.write(&format!("{name}.released"), "");
    }

    /// A command that knows nothing of the real user's settings.
    pub fn command(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        let path = format!("{}:{}", self.path("bin").display(), std::env::var("PATH").unwrap());
        let rustup = std::env::var_os("RUSTUP_HOME")
            .map_or_else(|| std::env::home_dir().unwrap().join(".rustup"), PathBuf::from);
        command.env_clear().env("PATH", path).env("RUSTUP_HOME", rustup).env("LANG", "C.UTF-8");
        command
            .env("HOME", self.0.path())
            .env("T", self.0.path())
            .env("TMPDIR", self.0.path())
            .current_dir(self.0.path());
        command.envs(std::env::var_os("DOCKER_HOST").map(|host| ("DOCKER_HOST", host)));
        command
    }

    pub fn pipeline(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(BINARY);
        command.args(arguments);
        command
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        Process::start(command, self.0.path(), b"")
    }

    #[track_caller]
    pub fn run(&self, command: &mut Command) -> Output {
        self.run_with_input(command, "")
    }

    #[track_caller]
    pub fn run_with_input(&self, command: &mut Command, input: &str) -> Output {
        Process::start(command, self.0.path(), input.as_bytes()).wait()
    }

    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        self.run(self.command("sh").args(["-ec", script])).success().trim_end().into()
    }
}
