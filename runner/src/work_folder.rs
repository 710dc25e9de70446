//! The runner's folder: its identity, its copies of repositories, what it keeps, and one folder for each attempt.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use pipeline_core::ids::Digest;
use rustix::fs::Mode;
use serde::{Deserialize, Serialize};

use crate::process_tree;

/// Starts the name of an attempt's folder that is only waiting to be removed.
const ENDED: &str = "ended-";

const KEPT: &str = "kept";

pub struct WorkFolder {
    path: PathBuf,
    identity: String,
    _lock: File,
}

/// What an attempt keeps on disk. Steps start in the workspace; the rest lies beside it.
#[derive(Clone, Serialize, Deserialize)]
pub struct AttemptFolder(pub PathBuf);

impl AttemptFolder {
    /// The folder as a container has it. It is the same on every runner, so any cache fits.
    pub(crate) fn in_container() -> Self {
        Self("/mnt/pipeline".into())
    }

    pub fn workspace(&self) -> PathBuf {
        self.0.join("workspace")
    }

    pub fn within_workspace(&self, folder: &str) -> PathBuf {
        self.workspace().join(folder).components().collect()
    }

    pub fn output(&self) -> PathBuf {
        self.0.join("output")
    }

    pub fn spool(&self) -> PathBuf {
        self.0.join("log")
    }

    /// A named pipe that carries the steps' standard output and error, in the order of writing.
    pub fn pipe(&self) -> PathBuf {
        self.0.join("pipe")
    }

    /// For the scripts that are not for `sh -e`.
    pub fn scripts(&self) -> PathBuf {
        self.0.join("scripts")
    }

    /// For the secrets that steps get as files. It lies among the scripts, which containers have too.
    pub fn secret_files(&self) -> PathBuf {
        self.scripts().join("secrets")
    }

    /// For one git pack at a time, on its way in.
    pub fn transfer(&self) -> PathBuf {
        self.0.join("transfer")
    }

    /// Moves the folder aside, so that the next attempt can have its path whatever it holds. Returns the new path.
    pub fn vacate(&self) -> PathBuf {
        let aside = self.0.with_file_name(format!("{ENDED}{}", &random_text()[..16]));
        if fs::rename(&self.0, &aside).is_ok() { aside } else { self.0.clone() }
    }

    /// The time that a file written now would have. The system's own clock runs a little ahead of that.
    pub fn clock(&self) -> SystemTime {
        let mark = self.0.join("clock");
        fs::write(&mark, "now").and_then(|()| mark.metadata()?.modified()).unwrap_or_else(|_| SystemTime::now())
    }

    pub fn fill(&self) -> io::Result<()> {
        fs::create_dir(self.workspace())?;
        rustix::fs::mkfifoat(rustix::fs::CWD, self.pipe(), Mode::RUSR | Mode::WUSR)?;
        File::create(self.output()).map(drop)
    }
}

impl WorkFolder {
    /// Takes the first folder that no other runner holds.
    pub fn open_first(paths: &[PathBuf]) -> Result<Self, (PathBuf, io::Error)> {
        let mut failure = (PathBuf::new(), ErrorKind::NotFound.into());
        for path in paths {
            match Self::open(path) {
                Err(error) if error.kind() == ErrorKind::ResourceBusy => failure = (path.clone(), error),
                opened => return opened.map_err(|error| (path.clone(), error)),
            }
        }
        Err(failure)
    }

    /// Ends the processes and removes the workspaces that an earlier runner left here.
    fn open(path: &Path) -> io::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let path = path.canonicalize()?;
        let attempts = path.join("attempts");
        let identity_file = path.join("runner-id");
        if let Some(name) = ["attempts", KEPT].iter().find(|name| path.join(name).exists() && !identity_file.exists()) {
            return Err(io::Error::other(format!("it holds a folder `{name}` that no runner made")));
        }
        let lock = File::create(path.join("runner-lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => io::Error::new(ErrorKind::ResourceBusy, "another runner is using it"),
            TryLockError::Error(error) => error,
        })?;
        if !identity_file.exists() {
            fs::write(&identity_file, random_text())?;
        }
        process_tree::kill_strays(&attempts);
        if let Err(error) = remove_tree(&attempts) {
            tracing::warn!("cannot remove all that was left in {}: {error}", attempts.display());
            for left in fs::read_dir(&attempts)?.collect::<io::Result<Vec<_>>>()? {
                AttemptFolder(left.path()).vacate();
            }
        }
        fs::create_dir_all(&attempts)?;
        // Only the runner that kept these knew how to check them.
        let _ = remove_tree(&path.join(KEPT));
        fs::create_dir_all(path.join(KEPT))?;
        Ok(Self { identity: fs::read_to_string(identity_file)?, path, _lock: lock })
    }

    /// The host's name is part of it, because machines cloned from one image share the folder's.
    pub fn runner_id(&self, name: &str) -> Digest {
        Digest::of(format!("{} {:?} {name}", self.identity, rustix::system::uname().nodename()))
    }

    /// Tells this folder's containers from those of other runners on the same engine.
    pub fn container_owner(&self) -> String {
        self.runner_id(&self.path.to_string_lossy()).short()
    }

    /// It exists once a container has been started from here.
    pub fn container_mark(&self) -> PathBuf {
        self.path.join("has-containers")
    }

    pub fn repositories(&self) -> PathBuf {
        self.path.join("repositories")
    }

    pub fn kept(&self) -> PathBuf {
        self.path.join(KEPT)
    }

    /// Makes an empty folder. A stage gets the same path each time, unless another attempt of it has that path now.
    pub fn attempt(&self, pipeline: &str, stage: &str) -> io::Result<AttemptFolder> {
        let mut number = 0;
        loop {
            number += 1;
            let folder = self.path.join("attempts").join(Digest::of(format!("{pipeline} {stage} {number}")).short());
            match fs::create_dir(&folder) {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                created => return created.map(|()| AttemptFolder(folder)),
            }
        }
    }
}

pub fn random_text() -> String {
    let mut bytes = [0; 24];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    hex::encode(bytes)
}

/// Removes a folder, also one with read-only folders inside, such as Go's module cache. If another user owns
/// part of it, the rest is still removed.
pub fn remove_tree(path: &Path) -> io::Result<()> {
    fn remove_what_can_be(folder: &Path) {
        let _ = fs::set_permissions(folder, Permissions::from_mode(0o700));
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                remove_what_can_be(&entry.path());
            }
            let _ = fs::remove_file(entry.path()).or_else(|_| fs::remove_dir(entry.path()));
        }
    }
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => {
            remove_what_can_be(path);
            fs::remove_dir_all(path)
        }
        _ => Ok(()),
    }
}
