//! Replaces Git LFS pointers with the files that they stand for, which come from the server.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::{fs, io};

use bytes::Bytes;
use pipeline_core::formats::lfs_pointer::{self, Pointer};
use pipeline_core::git::ObjectId;
use pipeline_core::ids::Digester;
use pipeline_core::protocol::{LfsRequest, MAX_LFS_BATCH};
use tokio::io::AsyncWriteExt;

use super::git::git;
use super::tree::{Tree, as_path};
use crate::halt::Halt;
use crate::http::CallError;
use crate::lease_guard::LeaseGuard;

/// A pointer's blob, and the files that hold the pointer.
struct Wanted {
    blob: ObjectId,
    pointer: Pointer,
    files: Vec<PathBuf>,
}

/// Whether an attribute file gives any path to Git LFS.
pub fn is_used(tree: &Tree) -> bool {
    let has_filter = |line: &str| !line.trim_start().starts_with('#') && line.contains("filter=lfs");
    let files = tree.attribute_files().filter(|entry| entry.mode & 0o170_000 == 0o100_000);
    let mut texts = files.flat_map(|entry| fs::read(tree.root.join(as_path(entry.path))));
    texts.any(|text| String::from_utf8_lossy(&text).lines().any(has_filter))
}

/// `position` is that of the repository in the pin.
pub async fn fetch(tree: &Tree, position: usize, lease: &LeaseGuard<'_>) -> Result<(), Halt> {
    const WHAT: &str = "fetch the Git LFS files";
    let listed = git(&tree.root, &["ls-files", "-z", ":(attr:filter=lfs)"], None).await.map_err(Halt::cannot(WHAT))?;
    let paths: HashSet<&[u8]> = listed.split(|byte| *byte == 0).collect();
    let mut wanted = BTreeMap::new();
    for entry in tree.index.entries().filter(|entry| !entry.is_skipped && paths.contains(entry.path)) {
        let file = tree.root.join(as_path(entry.path));
        let about = file.symlink_metadata().map_err(Halt::cannot(WHAT))?;
        if !about.is_file() || about.len() > lfs_pointer::MAX_SIZE {
            continue;
        }
        let pointer = Pointer::parse(&fs::read(&file).map_err(Halt::cannot(WHAT))?)
            .map_err(|error| Halt::failed(format!("cannot check out `{}`: {error}", as_path(entry.path).display())))?;
        if let Some(pointer) = pointer {
            let blob = ObjectId::try_from(hex::encode(entry.id)).map_err(Halt::cannot(WHAT))?;
            wanted.entry(blob.clone()).or_insert(Wanted { blob, pointer, files: Vec::new() }).files.push(file);
        }
        tokio::task::coop::consume_budget().await;
    }
    for batch in Vec::from_iter(wanted.into_values()).chunks(MAX_LFS_BATCH) {
        lease.retry(|| download(batch, position, lease)).await.map_err(Halt::call_failed(WHAT))?;
    }
    Ok(())
}

async fn download(batch: &[Wanted], position: usize, lease: &LeaseGuard<'_>) -> Result<(), CallError> {
    let request = LfsRequest { pointers: batch.iter().map(|wanted| wanted.blob.clone()).collect() };
    let mut download = lease.calls.download_lfs(lease.attempt, position, &request).await?;
    let mut received = Bytes::new();
    for Wanted { pointer, files, .. } in batch {
        // Writing over a file keeps the mode that git gave it.
        let mut file = tokio::fs::File::create(&files[0]).await?;
        let mut digester = Digester::default();
        while digester.size() < pointer.size {
            if received.is_empty() {
                received =
                    download.chunk().await?.ok_or_else(|| CallError::Unavailable("the answer ends early".into()))?;
            }
            let part = received.split_to(received.len().min((pointer.size - digester.size()) as usize));
            digester.update(&part);
            file.write_all(&part).await?;
        }
        file.flush().await?;
        if digester.digest() != pointer.oid {
            return Err(CallError::Damaged { digest: digester.digest(), promised: pointer.oid });
        }
        for other in &files[1..] {
            let mut from = tokio::fs::File::open(&files[0]).await?.into_std().await;
            let mut to = tokio::fs::File::create(other).await?.into_std().await;
            tokio::task::spawn_blocking(move || io::copy(&mut from, &mut to)).await.map_err(io::Error::other)??;
        }
    }
    Ok(())
}
