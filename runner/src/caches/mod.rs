//! Restores a stage's caches, and saves those that were missing. No problem with a cache fails a stage.

mod file_times;
mod keys;

use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use pipeline_core::definition::Cache;
use pipeline_core::protocol::{Assignment, CACHE_HEADER, FoundCache};
use pipeline_core::text::patterns::inclusions;
use pipeline_core::text::wording::listed;
use reqwest::StatusCode;
use tokio::time::timeout;

use self::file_times::{Comparison, Conditions, Inventory, Manifest};
use self::keys::Key;
use crate::archive::{self, Archive, Form, InTheWay, LeftOut, PackError, Times, Unpacking};
use crate::attempt_files::AttemptFiles;
use crate::checkout::Sources;
use crate::halt::{Halt, blocking};
use crate::http::CallError;
use crate::lease_guard::LeaseGuard;
use crate::spool::Spool;
use crate::transfer::{self, Sending};

/// A cache must leave a tenth of the disk free for the steps, or this much if that is less.
const RESERVE: u64 = 256 << 20;

/// How long the server may take to begin sending a cache.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(15);

/// In bytes a second. The steps are likely to do better than a slower download.
const SLOWEST: u64 = 200_000;

/// The caches to save if the stage passes.
#[derive(Default)]
pub struct ToSave {
    caches: Vec<Unsaved>,
    inventory: Arc<Inventory>,
}

struct Unsaved {
    cache: Cache,
    /// From before the steps, which may change the files.
    key: Key,
    conditions: Conditions,
    /// Set if the server has the cache. It is then saved only if one of its files is later.
    restored_at: Option<SystemTime>,
}

/// The path that a cache must not mention if it is to work in other workspaces. In containers all have the same.
fn own_path(assignment: &Assignment, files: &AttemptFiles) -> Option<PathBuf> {
    assignment.container.is_none().then(|| files.folder.0.clone())
}

/// Returns the checkouts too, whose files may have other times now.
pub async fn restore(
    assignment: &Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    mut checkouts: Sources,
    log: &mut Spool,
) -> Result<(ToSave, Sources), Halt> {
    if assignment.caches.is_empty() {
        return Ok((ToSave::default(), checkouts));
    }
    let look = {
        let (assignment, workspace, path) = (assignment.clone(), files.workspace(), own_path(assignment, files));
        move || {
            let keys = assignment.caches.iter().map(|cache| Key::of(cache, &assignment, &workspace, path.as_deref()));
            Ok((Vec::from_iter(keys), Inventory::take(&workspace, &mut checkouts), checkouts))
        }
    };
    let (keys, inventory, mut checkouts) = blocking(look).await?;
    let mut inventory = match inventory {
        Ok(inventory) => Arc::new(inventory),
        Err(error) => {
            log.note(&format!("No cache is used, because the workspace cannot be read: {error}"))?;
            return Ok((ToSave::default(), checkouts));
        }
    };
    let now = files.folder.clock();
    let conditions = Vec::from_iter(assignment.caches.iter().map(|cache| keys::conditions(assignment, cache, &keys)));
    let mut unsaved = Vec::new();
    let mut comparisons = Vec::new();
    for ((cache, key), conditions) in assignment.caches.iter().zip(keys).zip(conditions) {
        let name = listed(inclusions(&cache.paths));
        let key = match key {
            Ok(key) => key,
            Err(error) => {
                log.note(&format!("No cache of {name}: its key {}", error.describe("read", "artifact_size")))?;
                continue;
            }
        };
        let compare = {
            let (inventory, conditions) = (inventory.clone(), conditions.clone());
            move |manifest: &Manifest| inventory.compare(manifest, &conditions, now)
        };
        let restored = restore_one(files, lease, &key, compare).await;
        log.note(&describe(&name, &key, &restored))?;
        let restored_at = match &restored {
            Ok(None) | Err(CallError::Damaged { .. }) => Some(None),
            Ok(Some((found, _))) if !found.has_same_key => Some(None),
            Ok(Some((_, comparison))) => comparison.invalidated_by.as_ref().map(|_| Some(now)),
            Err(_) => None,
        };
        unsaved.extend(restored_at.map(|restored_at| Unsaved { cache: cache.clone(), key, conditions, restored_at }));
        comparisons.extend(restored.ok().flatten().map(|(_, comparison)| comparison));
    }

    let workspace = files.folder.workspace();
    let set_times = move || {
        if !comparisons.is_empty() {
            inventory.set_times(&workspace, &mut checkouts, &comparisons, now)?;
        }
        // A download that was given up may still hold the inventory. No source is then vouched for.
        if let Some(inventory) = Arc::get_mut(&mut inventory).filter(|_| !unsaved.is_empty()) {
            inventory.note_times(&workspace);
        }
        Ok((ToSave { caches: unsaved, inventory }, checkouts))
    };
    files.write(set_times).await.map_err(Halt::cannot("set the times of the sources"))
}

fn describe(name: &str, key: &Key, restored: &Result<Option<(FoundCache, Comparison)>, CallError>) -> String {
    let short = key.short();
    match restored {
        Ok(Some((found, comparison))) => {
            let what = match found.has_same_key {
                true => format!("Restored the cache of {name} (key {short})"),
                false => format!("No cache of {name} yet (key {short}), so the nearest one was restored"),
            };
            let commit = found.commit.as_ref().map(|commit| format!(", saved at {}", commit.short()));
            format!("{what}{}. {}", commit.unwrap_or_default(), comparison.summary())
        }
        Ok(None) => format!("No cache of {name} yet (key {short})"),
        Err(error) => format!("The cache of {name} was not restored (key {short}): {error}"),
    }
}

/// `None` if the server has none. After an error, none of the cache is left in the workspace.
async fn restore_one(
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    key: &Key,
    compare: impl Fn(&Manifest) -> Comparison + Clone + Send + 'static,
) -> Result<Option<(FoundCache, Comparison)>, CallError> {
    let too_slow = |_| CallError::Unavailable("the server is too slow in sending it".into());
    let asked = lease.calls.download_cache(lease.attempt, key.family, &key.query);
    let mut download = match timeout(RESPONSE_TIMEOUT, asked).await.map_err(too_slow)? {
        Err(CallError::Refused { status: StatusCode::NOT_FOUND, .. }) => return Ok(None),
        download => download?,
    };
    let found = download.header(CACHE_HEADER).and_then(|json| serde_json::from_slice(json).ok());
    let found: FoundCache =
        found.ok_or_else(|| CallError::Unavailable(format!("the answer lacks the header {CACHE_HEADER}")))?;
    download.promised = Some(found.digest);
    check_room(&files.folder.0, found.size)?;
    let under = files.folder.0.clone();
    let unpack = move |content: &mut dyn Read| {
        let comparison = compare(&Manifest::read(content)?);
        let options = Unpacking { under, times: Times::Saved { earlier_by: comparison.shift }, hard_links: Vec::new() };
        Ok((archive::unpack(content, &options)?, comparison))
    };
    let (staged, comparison) = match files.unpack_copy(found.digest, found.size, unpack.clone()).await {
        Some(unpacked) => unpacked,
        None => {
            let received = transfer::receive(download, &files.writers, files.copies.draft(found.size), unpack);
            timeout(RESPONSE_TIMEOUT + Duration::from_secs(found.size / SLOWEST), received)
                .await
                .map_err(too_slow)??
                .value
        }
    };
    let workspace = files.folder.workspace();
    files.write(move || staged.move_into(&workspace, InTheWay::Keep)).await?;
    Ok(Some((found, comparison)))
}

fn check_room(folder: &Path, size: u64) -> io::Result<()> {
    let disk = rustix::fs::statvfs(folder)?;
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    let reserve = RESERVE.min(disk.f_blocks.saturating_mul(disk.f_frsize) / 10);
    // Some file systems report no size at all.
    if disk.f_blocks > 0 && size.saturating_add(reserve) > free {
        let problem = format!("it has {}, and the runner's disk has only {} free", ByteSize(size), ByteSize(free));
        return Err(io::Error::new(ErrorKind::StorageFull, problem));
    }
    Ok(())
}

pub async fn save(
    assignment: &Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    to_save: ToSave,
    log: &mut Spool,
) -> Result<(), Halt> {
    let limit = assignment.max_cache_size;
    for Unsaved { cache, key, conditions, restored_at } in to_save.caches {
        let name = listed(inclusions(&cache.paths));
        let workspace = files.workspace();
        let inventory = to_save.inventory.clone();
        let select = move || {
            let mut selection = workspace.select(&cache.paths)?;
            keys::check_readable(&selection)?;
            // From a cache, a source would come back once it is deleted.
            selection.entries.retain(|path, _| !inventory.contains(path));
            let times = selection.entries.values().filter_map(|about| about.modified().ok());
            let latest = times.max().unwrap_or(SystemTime::UNIX_EPOCH).min(SystemTime::now());
            if restored_at.is_some_and(|restored_at| latest < restored_at) {
                return Ok(None);
            }
            let mut archive = Archive::of(&selection, Form::Cache { latest });
            archive.check_size(limit)?;
            archive.preamble = inventory.manifest(&workspace.folder, conditions, latest).encode()?;
            Ok(Some((archive, selection.left_out)))
        };
        let cannot_pack = |error: PackError| format!("The cache of {name} {}", error.describe("saved", "cache_size"));
        let (archive, left_out) = match blocking(move || Ok(select())).await? {
            Ok(Some(selected)) => selected,
            Ok(None) => continue,
            Err(error) => {
                log.note(&cannot_pack(error))?;
                continue;
            }
        };
        LeftOut::notes(&left_out, &format!("the cache of {name}")).iter().try_for_each(|note| log.note(note))?;
        let path = own_path(assignment, files).map(|path| path.into_os_string().into_encoded_bytes());
        let sending = Arc::new(Sending { archive, limit, path, copies: files.copies.clone() });
        let sent =
            sending.send(|content| lease.calls.upload_cache(lease.attempt, key.family, &key.query, content)).await;
        log.note(&match sent {
            Ok(Ok(packed)) => {
                let scope = if packed.has_text {
                    "; it mentions the workspace's path, so it is restored only there"
                } else {
                    ""
                };
                format!("Saved the cache of {name} ({}){scope}", ByteSize(packed.size))
            }
            Ok(Err(error)) => cannot_pack(error),
            Err(error) => format!("The cache of {name} was not saved: {error}"),
        })?;
    }
    Ok(())
}
