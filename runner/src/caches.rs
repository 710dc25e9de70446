//! Restores a stage's caches, and saves those that were missing. A cache that is not to be had fails no stage.

use bytesize::ByteSize;
use pipeline_core::ids::Digest;
use pipeline_core::reuse::Cache;
use pipeline_core::wording::listed;

use crate::archive::{self, InTheWay, PackError};
use crate::attempt::Attempt;
use crate::halt::{Halt, blocking};
use crate::http::CallError;
use crate::spool::Spool;

/// A cache that the server lacks, and its key from before the steps, which may change the files.
pub struct Missing<'a>(&'a Cache, Digest);

async fn pack(
    attempt: &Attempt<'_>,
    patterns: &[String],
    limit: u64,
) -> Result<Result<(Digest, u64), PackError>, Halt> {
    let (workspace, file, patterns) = (attempt.folder.workspace(), attempt.folder.transfer(), patterns.to_vec());
    blocking(move || Ok(archive::pack(&workspace, &patterns, &file, limit))).await
}

pub async fn restore<'a>(attempt: &Attempt<'a>, log: &mut Spool) -> Result<Vec<Missing<'a>>, Halt> {
    let (tenure, mut missing) = (attempt.tenure, Vec::new());
    for cache in &attempt.assignment.caches {
        let name = listed(&cache.paths);
        let key = match pack(attempt, &cache.key, attempt.assignment.max_artifact_size).await? {
            Ok((files, _)) => Digest::of(serde_json::json!([cache.paths, files, std::env::consts::ARCH]).to_string()),
            Err(error) => {
                log.note(&format!("No cache of {name}: its key {}", error.to_string().replace("saved", "read")))?;
                continue;
            }
        };
        let (file, workspace) = (attempt.folder.transfer(), attempt.folder.workspace());
        match tenure.calls.download_cache(tenure.attempt, key, &file).await {
            Ok(()) => {
                let unpack =
                    move || archive::unpack(&file, &workspace, InTheWay::Keep).map_err(Halt::cannot("restore a cache"));
                blocking(unpack).await?;
                log.note(&format!("Restored the cache of {name} (key {})", key.short()))?;
            }
            Err(error) => {
                let why = if matches!(error, CallError::Refused { .. }) { String::new() } else { format!(": {error}") };
                log.note(&format!("No cache of {name} yet (key {}){why}", key.short()))?;
                missing.push(Missing(cache, key));
            }
        }
    }
    Ok(missing)
}

pub async fn save(attempt: &Attempt<'_>, missing: Vec<Missing<'_>>, log: &mut Spool) -> Result<(), Halt> {
    let (tenure, file) = (attempt.tenure, attempt.folder.transfer());
    for Missing(cache, key) in missing {
        let saved = match pack(attempt, &cache.paths, attempt.assignment.max_cache_size).await? {
            Ok((digest, size)) => {
                let sent = tenure.calls.upload(tenure.attempt, &format!("caches/{key}"), digest, size, &file).await;
                sent.map(|()| ByteSize(size)).map_err(|error| format!("was not saved: {error}"))
            }
            Err(error) => Err(error.to_string().replace("artifact_size", "cache_size")),
        };
        let name = listed(&cache.paths);
        log.note(&saved.map_or_else(
            |why| format!("The cache of {name} {why}"),
            |size| format!("Saved the cache of {name} ({size})"),
        ))?;
    }
    Ok(())
}
