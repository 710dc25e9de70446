//! Restores a stage's caches, and saves those that were missing. No problem with a cache fails a stage.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use bytesize::ByteSize;
use pipeline_core::definition::Cache;
use pipeline_core::ids::Digest;
use pipeline_core::protocol::Assignment;
use pipeline_core::text::patterns::inclusions;
use pipeline_core::text::wording::listed;
use reqwest::StatusCode;
use serde_json::json;
use tokio::time::timeout;

use crate::archive::{Archive, InTheWay, LeftOut, Links, PackError, Packed, Selection, Unpacking};
use crate::attempt_files::AttemptFiles;
use crate::halt::{Halt, blocking};
use crate::http::CallError;
use crate::lease_guard::LeaseGuard;
use crate::spool::Spool;
use crate::transfer;

/// Restored files are this much older than the checkout, so that `make` takes no changed source for built.
const AGE: Duration = Duration::from_secs(3600);

/// A cache must leave a tenth of the disk free for the steps, or this much if that is less.
const RESERVE: u64 = 256 << 20;

/// Part of every key. The caches of version 0.1.0 may depend on a path that no stage has any more.
const FORMAT: u32 = 2;

/// How long the server may take to begin sending a cache.
const RESPONSE_TIMEOUT: Duration = Duration::from_secs(15);

/// In bytes a second. The steps are likely to do better than a slower download.
const SLOWEST: u64 = 200_000;

/// A cache that the server lacks.
pub struct Missing<'a> {
    cache: &'a Cache,
    /// From before the steps, which may change the files.
    key: Digest,
    /// Files of the checkout and the inputs among its paths. From a cache they would come back once they are deleted.
    sources: BTreeSet<PathBuf>,
}

/// The path that a cache must not mention if it is to work in other workspaces. In containers all have the same.
fn own_path<'a>(assignment: &Assignment, files: &'a AttemptFiles) -> Option<&'a Path> {
    assignment.container.is_none().then_some(&files.folder.0)
}

/// For a cache that mentions this path, as a virtualenv does.
fn key_at(path: &Path, key: Digest) -> Digest {
    Digest::of(json!([key, path.to_string_lossy()]).to_string())
}

/// A cache that lacks a file could break the stages that get it, so no file may be unreadable.
async fn pack(
    assignment: &Assignment,
    files: &AttemptFiles,
    patterns: &[String],
    without: BTreeSet<PathBuf>,
    links: Links,
    limit: u64,
) -> Result<Result<(Selection, Archive, Packed), PackError>, Halt> {
    let workspace = files.workspace();
    let patterns = patterns.to_vec();
    let path = own_path(assignment, files).map(|path| path.as_os_str().as_encoded_bytes().to_vec());
    let pack = move || {
        let mut selection = workspace.select(&patterns)?;
        selection.entries.retain(|path, _| !without.contains(path));
        if let Some((path, _)) = selection.left_out.iter().find(|(_, why)| **why == LeftOut::Unreadable) {
            return Err(PackError::Unreadable { path: path.clone(), cause: ErrorKind::PermissionDenied.into() });
        }
        let archive = Archive::of(&selection, links);
        let packed = archive.inspect(limit, path.as_deref())?;
        Ok((selection, archive, packed))
    };
    blocking(move || Ok(pack())).await
}

/// For each cache. No cache must have been restored yet.
async fn sources_among_caches(assignment: &Assignment, files: &AttemptFiles) -> Result<Vec<BTreeSet<PathBuf>>, Halt> {
    let caches = assignment.caches.clone();
    if caches.is_empty() {
        return Ok(Vec::new());
    }
    let workspace = files.workspace();
    let sources = move |cache: &Cache| {
        // A pattern that fails here fails again when the cache is saved, and is reported then.
        let selections = inclusions(&cache.paths).flat_map(|pattern| workspace.select_one(pattern, &cache.paths));
        selections.flat_map(|selection| selection.entries.into_keys()).collect()
    };
    blocking(move || Ok(caches.iter().map(sources).collect())).await
}

pub async fn restore<'a>(
    assignment: &'a Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    log: &mut Spool,
) -> Result<Vec<Missing<'a>>, Halt> {
    let modified = files.created_at - AGE;
    let mut missing = Vec::new();
    for (cache, sources) in assignment.caches.iter().zip(sources_among_caches(assignment, files).await?) {
        let name = listed(inclusions(&cache.paths));
        let key =
            match pack(assignment, files, &cache.key, BTreeSet::new(), Links::AsCopies, assignment.max_artifact_size)
                .await?
            {
                Ok((.., key_files)) => {
                    Digest::of(json!([FORMAT, cache.paths, key_files.digest, std::env::consts::ARCH]).to_string())
                }
                Err(error) => {
                    log.note(&format!("No cache of {name}: its key {}", error.describe("read", "artifact_size")))?;
                    continue;
                }
            };
        let mut restored = Ok(false);
        for key in own_path(assignment, files).map(|path| key_at(path, key)).into_iter().chain([key]) {
            if matches!(restored, Ok(false)) {
                restored = restore_one(files, lease, key, modified).await;
            }
        }
        let short = key.short();
        log.note(&match &restored {
            Ok(true) => format!("Restored the cache of {name} (key {short})"),
            Ok(false) => format!("No cache of {name} yet (key {short})"),
            Err(error) => format!("The cache of {name} was not restored (key {short}): {error}"),
        })?;
        if matches!(restored, Ok(false) | Err(CallError::Damaged { .. })) {
            missing.push(Missing { cache, key, sources });
        }
    }
    Ok(missing)
}

/// Returns whether the server has it. After an error, none of it is left in the workspace.
async fn restore_one(
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    key: Digest,
    modified: SystemTime,
) -> Result<bool, CallError> {
    let too_slow = |_| CallError::Unavailable("the server is too slow in sending it".into());
    let answer = timeout(RESPONSE_TIMEOUT, lease.calls.download_cache(lease.attempt, key)).await.map_err(too_slow)?;
    let mut download = match answer {
        Err(CallError::Refused { status: StatusCode::NOT_FOUND, .. }) => return Ok(false),
        download => download?,
    };
    let size = download.length().unwrap_or(0);
    check_room(&files.folder.0, size)?;
    let options = Unpacking { under: files.folder.0.clone(), modified, hard_links: Vec::new() };
    let unpacked = transfer::unpack(&mut download, options, &files.writers);
    let staged =
        timeout(RESPONSE_TIMEOUT + Duration::from_secs(size / SLOWEST), unpacked).await.map_err(too_slow)??;
    let workspace = files.folder.workspace();
    files.write(move || staged.move_into(&workspace, InTheWay::Keep)).await?;
    Ok(true)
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
    missing: Vec<Missing<'_>>,
    log: &mut Spool,
) -> Result<(), Halt> {
    for Missing { cache, key, sources } in missing {
        let name = listed(inclusions(&cache.paths));
        let (selection, archive, packed) =
            match pack(assignment, files, &cache.paths, sources, Links::AsLinks, assignment.max_cache_size).await? {
                Ok(packed) => packed,
                Err(error) => {
                    log.note(&format!("The cache of {name} {}", error.describe("saved", "cache_size")))?;
                    continue;
                }
            };
        LeftOut::notes(&selection.left_out, &format!("the cache of {name}"))
            .iter()
            .try_for_each(|note| log.note(note))?;
        let (key, scope) = match own_path(assignment, files).filter(|_| packed.has_text) {
            Some(path) => (key_at(path, key), "; it mentions the workspace's path, so it is restored only there"),
            None => (key, ""),
        };
        let content = transfer::content_of(archive, packed.size);
        log.note(&match lease.calls.upload(lease.attempt, &format!("caches/{key}"), packed.digest, &content).await {
            Ok(()) => format!("Saved the cache of {name} ({}){scope}", ByteSize(packed.size)),
            Err(error) => format!("The cache of {name} was not saved: {error}"),
        })?;
    }
    Ok(())
}
