//! The folder that holds the database, the blobs, the mirrors and the server's own secrets.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use pipeline_core::secret::Secret;

pub const DATABASE: &str = "pipeline.db";
pub const BLOBS: &str = "blobs";
pub const MIRRORS: &str = "mirrors";
pub const KEY: &str = crate::config::DEFAULT_KEY_FILE;
pub const ADMIN_TOKEN: &str = "admin-token";

/// Only a backup has it.
pub const SUMS: &str = "SHA256SUMS";

/// What a backup has in place of [`SUMS`] until it is whole.
pub const SUMS_TO_COME: &str = "SHA256SUMS.part";

/// It is there if the server was last started with the setting `database`.
pub const DATABASE_ELSEWHERE: &str = "database-is-elsewhere";

/// Holds the number of the layout. The database has its migrations for the same purpose.
const FORMAT_FILE: &str = "format";
const FORMAT: u32 = 1;

/// Refuses the folder of a newer version, and changes nothing. Returns whether the folder names its format.
pub fn check_format(folder: &Path) -> io::Result<bool> {
    match fs::read_to_string(folder.join(FORMAT_FILE)).map(|text| text.trim().parse::<u32>()) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
        Err(error) => Err(error),
        Ok(Ok(..=FORMAT)) => Ok(true),
        Ok(Ok(format)) => Err(io::Error::other(format!(
            "it was written by a newer version of pipeline, in format {format}, and this one knows {FORMAT}; use that version"
        ))),
        Ok(Err(_)) => Err(io::Error::other(format!("its file `{FORMAT_FILE}` does not hold a number"))),
    }
}

pub fn check_is_no_backup(folder: &Path) -> io::Result<()> {
    if folder.join(SUMS).exists() {
        Err(io::Error::other("it is a backup, of which `pipeline admin restore` makes a data folder"))
    } else if folder.join(SUMS_TO_COME).exists() {
        Err(io::Error::other("it is a backup that broke off, or is still being written"))
    } else {
        Ok(())
    }
}

pub struct DataFolder {
    path: PathBuf,
    _lock: File,
}

impl DataFolder {
    pub fn open(path: &Path) -> io::Result<Self> {
        let is_new = !path.exists();
        let names_format = check_format(path)?;
        check_is_no_backup(path)?;
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let path = path.canonicalize()?;
        if is_new {
            // The default place is the current folder, which may be someone's repository.
            fs::write(path.join(".gitignore"), "*\n")?;
        }
        // A folder that was there before may be open to all, and what goes into it must not be.
        for inner in [BLOBS, MIRRORS] {
            DirBuilder::new().recursive(true).mode(0o700).create(path.join(inner))?;
        }
        let lock = File::create(path.join("lock"))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                io::Error::other("another server is using it; stop that one, or choose another folder with --data")
            }
            TryLockError::Error(error) => error,
        })?;
        if !names_format {
            write_private(&path.join(FORMAT_FILE), &format!("{FORMAT}\n"))?;
        }
        Ok(Self { path, _lock: lock })
    }

    /// For one that no server is to run on.
    pub fn give_up(self) -> io::Result<()> {
        fs::remove_file(self.join("lock"))
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// SQLite gives its other files the mode of this one.
    pub fn database_file(&self) -> io::Result<PathBuf> {
        let path = self.join(DATABASE);
        File::options().append(true).create(true).mode(0o600).open(&path).map(|_| path)
    }

    /// So that no backup takes a file which the server has left behind.
    pub fn note_database(&self, is_elsewhere: bool) -> io::Result<()> {
        match (is_elsewhere, self.join(DATABASE_ELSEWHERE)) {
            (true, note) => fs::write(note, ""),
            (false, note) if note.exists() => fs::remove_file(note),
            (false, _) => Ok(()),
        }
    }

    /// Reads the admin token, or makes it at the first start.
    pub fn admin_token(&self) -> io::Result<Secret> {
        let path = self.join(ADMIN_TOKEN);
        match fs::read_to_string(&path) {
            Ok(text) if !text.trim().is_empty() => return Ok(text.trim().into()),
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            _ => {}
        }
        let token = crate::random::new_token();
        write_private(&path, &format!("{}\n", token.expose()))?;
        Ok(token)
    }
}

/// Replaces the file with one of mode 0600, wholly or not at all, and durably.
pub fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(text.as_bytes())?;
    file.persist(path)?.sync_all()?;
    File::open(folder)?.sync_all()
}
