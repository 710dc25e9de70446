//! A backup is a data folder on SQLite, whatever the server uses, with a list of its files' digests.
//!
//! The database is copied first, at one moment. All that it names was stored before then, and is held
//! until it has been copied too.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, lchown};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde_json::json;

use super::{Checked, Flaw, LiveData, Result, inventory, sums};
use crate::adapters::blobs::Blobs;
use crate::adapters::data_folder::{self, ADMIN_TOKEN, BLOBS, DATABASE, DataFolder, KEY, MIRRORS, SUMS, write_private};
use crate::adapters::mirrors::{self, PackStore};
use crate::config::Config;
use crate::error::Error;
use crate::start_error::StartError;

#[derive(Debug, Serialize)]
pub struct BackedUp {
    /// What was damaged before is copied as it is.
    #[serde(flatten)]
    pub blobs: Checked,
    pub repositories: usize,
    /// It is kept apart from the data folder, so the backup lacks it.
    pub secret_key_file: Option<PathBuf>,
}

#[derive(Debug, Serialize)]
pub struct Restored {
    #[serde(flatten)]
    pub files: Checked,
    pub has_secret_key: bool,
}

/// In a backup whose original had any.
const FLAWS: &str = "flaws.json";

fn entries(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let all = folder.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    Ok(all.into_iter().filter(|path| !path.ends_with(sums::LOST_AND_FOUND)).collect())
}

/// Returns its full path.
fn make_empty(folder: &Path) -> io::Result<PathBuf> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
    match entries(folder)?.is_empty() {
        true => folder.canonicalize(),
        false => Err(io::Error::other("it is not empty; name a new folder")),
    }
}

fn read_if_there(file: &Path) -> Result<String> {
    match fs::read(file) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(String::new()),
        read => read
            .and_then(|bytes| pipeline_core::text::decode(&bytes).map_err(|bad| io::Error::other(bad.problem)))
            .map_err(StartError::cannot("read", file)),
    }
}

pub async fn backup(config: &Config, to: &Path) -> Result<BackedUp> {
    let from = LiveData::open(config).await?;
    let cannot_write = || StartError::cannot("write a backup to", to);
    let nearest = std::path::absolute(to).map_err(cannot_write())?.ancestors().find_map(|it| it.canonicalize().ok());
    if nearest.zip(config.data.canonicalize().ok()).is_some_and(|(nearest, data)| nearest.starts_with(data)) {
        return Err(cannot_write()(io::Error::other("it lies in the data folder, and would be lost with that")));
    }
    let whole = make_empty(to).map_err(cannot_write())?;
    let folder = DataFolder::open(&whole).map_err(cannot_write())?;
    let done = fill(config, &from, folder, &whole).await;
    if done.is_err() {
        // Most likely the disk is full, and half a backup is of no use.
        for left in entries(&whole).unwrap_or_default() {
            let _ = fs::remove_file(&left).or_else(|_| fs::remove_dir_all(&left));
        }
    }
    done
}

async fn fill(config: &Config, from: &LiveData, folder: DataFolder, to: &Path) -> Result<BackedUp> {
    let cannot_write = || StartError::cannot("write a backup to", to);
    let list = sums::begin(to).map_err(cannot_write())?;
    let key_file = Some(config.data.join(KEY)).filter(|own| *own == config.key_file());
    let keys = || key_file.as_deref().map_or(Ok(String::new()), read_if_there);

    let copy = async {
        // The key may be rotated meanwhile, and the copy have secrets under either.
        let earlier_keys = keys()?;
        let copy = from.store.snapshot(&folder.database_file().map_err(cannot_write())?).await;
        let copy = copy.map_err(|why| cannot_write()(io::Error::other(format!("{why}; see if its disk is full"))))?;
        let mut keys = Vec::from_iter(keys()?.lines().map(String::from));
        keys.extend(Vec::from_iter(earlier_keys.lines().map(String::from).filter(|key| !keys.contains(key))));
        if key_file.is_some() && keys.is_empty() && !copy.read().await?.all_secrets().await?.is_empty() {
            let help = "give the same `secret_key_file` as the server has";
            return Err(Error::Conflict(format!("there are secrets, and no key in the data folder; {help}")).into());
        }
        for (name, text) in
            [(KEY, keys.join("\n") + "\n"), (ADMIN_TOKEN, read_if_there(&config.data.join(ADMIN_TOKEN))?)]
        {
            if !text.trim().is_empty() {
                write_private(&folder.join(name), &text).map_err(cannot_write())?;
            }
        }
        let mirrors = match config.is_shared() {
            true => {
                PackStore { store: from.store.clone(), blobs: from.blobs.clone() }
                    .take_all(&folder.join(MIRRORS))
                    .await?
            }
            false => mirrors::copy_all(&config.data.join(MIRRORS), &folder.join(MIRRORS)).await?,
        };
        let mut repositories = 0;
        let mut flaws = Vec::new();
        for (name, copied) in mirrors {
            match copied {
                Ok(()) => repositories += 1,
                // Another try may do better.
                Err(error @ (Error::Storage { .. } | Error::Database(_) | Error::BlobStore(_))) => {
                    return Err(error.into());
                }
                Err(error) => {
                    let problem = format!("it could not be copied: {}", error.detail());
                    flaws.push(Flaw { path: format!("{MIRRORS}/{name}"), problem, run: None })
                }
            }
        }
        let into = Blobs::in_folder(&folder.join(BLOBS)).map_err(cannot_write())?;
        let mut blobs = inventory::go_through(&copy, &from.blobs, Some(&into)).await?;
        blobs.flaws.extend(flaws);
        copy.close().await;
        Ok(BackedUp { blobs, repositories, secret_key_file: key_file.is_none().then(|| config.key_file()) })
    };
    let done = from.holding_blobs(copy).await?;
    if !done.blobs.flaws.is_empty() {
        write_private(&folder.join(FLAWS), &json!(done.blobs.flaws).to_string()).map_err(cannot_write())?;
    }
    folder.give_up().and_then(|()| sums::finish(list, to)).map_err(cannot_write())?;
    Ok(done)
}

/// The list of digests does not show them. If their file is damaged, the list shows that.
fn flaws_of_original(backup: &Path) -> impl Iterator<Item = Flaw> {
    let flaws: Vec<Flaw> =
        serde_json::from_slice(&fs::read(backup.join(FLAWS)).unwrap_or_default()).unwrap_or_default();
    flaws.into_iter().map(|flaw| Flaw { problem: format!("{} (found as the backup was made)", flaw.problem), ..flaw })
}

fn check_is_whole(backup: &Path) -> io::Result<()> {
    data_folder::check_format(backup)?;
    match backup.join(SUMS).is_file() {
        true => Ok(()),
        false => Err(io::Error::other("it has no SHA256SUMS, so it is no backup, or one that broke off")),
    }
}

/// Reads every file.
pub fn verify_backup(backup: &Path) -> Result<Checked> {
    check_is_whole(backup).map_err(StartError::cannot("verify", backup))?;
    let mut checked = sums::check(backup, None)?;
    checked.flaws.extend(flaws_of_original(backup));
    Ok(checked)
}

/// It is put together in a folder of its own, so that one which breaks off is not taken for whole.
pub fn restore(backup: &Path, to: &Path) -> Result<Restored> {
    let cannot_restore = |why: &str| StartError::cannot("restore", backup)(io::Error::other(why));
    check_is_whole(backup).map_err(StartError::cannot("restore", backup))?;
    let bad_folder = |cause| StartError::DataFolder { path: to.into(), cause };
    let aside = tempfile::Builder::new()
        .prefix("restoring-")
        .tempdir_in(make_empty(to).map_err(bad_folder)?)
        .map_err(bad_folder)?;
    let mut files = sums::check(backup, Some(aside.path()))?;
    if files.flaws.iter().any(|flaw| flaw.path == DATABASE) || !aside.path().join(DATABASE).is_file() {
        return Err(cannot_restore("its pipeline.db is damaged or missing; use another backup"));
    }
    files.flaws.extend(flaws_of_original(backup));
    let _ = fs::remove_file(aside.path().join(FLAWS));
    move_in(aside.path(), to).map_err(bad_folder)?;
    Ok(Restored { files, has_secret_key: to.join(KEY).exists() })
}

fn move_in(aside: &Path, to: &Path) -> io::Result<()> {
    // Git takes a folder for a repository only if it has these, empty or not.
    for mirror in aside.join(MIRRORS).read_dir().into_iter().flatten() {
        let mirror = mirror?.path();
        ["refs", "objects"].iter().try_for_each(|name| fs::create_dir_all(mirror.join(name)))?;
    }
    // Root restores for the server's user, who owns the folder. Nobody else may give files away, or needs to.
    let owner = to.metadata()?;
    for entry in walkdir::WalkDir::new(aside).min_depth(1) {
        let _ = lchown(entry?.path(), Some(owner.uid()), Some(owner.gid()));
    }
    let mut names = aside.read_dir()?.map(|entry| Ok(entry?.file_name())).collect::<io::Result<Vec<_>>>()?;
    names.sort_by_key(|name| name == DATABASE);
    for name in names {
        if aside.join(&name).is_dir() {
            fs::set_permissions(aside.join(&name), PermissionsExt::from_mode(0o700))?;
        }
        fs::rename(aside.join(&name), to.join(&name))?;
    }
    walkdir::WalkDir::new(to)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_dir() && entry.file_name() != sums::LOST_AND_FOUND)
        .try_for_each(|entry| fs::File::open(entry.path())?.sync_all())
}
