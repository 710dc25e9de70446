//! Moves an installation from SQLite and its data folder to PostgreSQL and a shared blob store.
//!
//! The old one stays usable.
//! The rows arrive last and in one transaction, so a transfer that breaks off can be run again.

use std::path::{Path, PathBuf};

use futures_util::TryStreamExt;
use object_store::ObjectMeta;
use pipeline_store::Store;
use serde::Serialize;

use super::inventory::{self, AT_ONCE};
use crate::adapters::blobs::{self, Blobs};
use crate::adapters::data_folder::{BLOBS, DATABASE, DATABASE_ELSEWHERE, DataFolder, KEY, MIRRORS};
use crate::adapters::mirrors::PackStore;
use crate::error::{Error, Result};
use crate::services::installation;
use crate::start_error::StartError;

#[derive(Debug, Default, Serialize)]
pub struct Transferred {
    pub rows: u64,
    pub blobs: u64,
    pub bytes: u64,
    pub repositories: usize,
    /// The new servers need it.
    pub secret_key_file: Option<PathBuf>,
    /// Artifacts whose bytes do not have their digests. They are copied as they are.
    pub damaged: Vec<String>,
}

pub async fn transfer(data: &Path, database: &str, blobs: &str) -> Result<Transferred, StartError> {
    let bad_folder = |cause| StartError::DataFolder { path: data.into(), cause };
    if !data.join(DATABASE).is_file() {
        return Err(bad_folder(std::io::Error::other("it has no pipeline.db")));
    } else if data.join(DATABASE_ELSEWHERE).exists() {
        let help =
            "its server has since run on another database; to go back to this one, start it once without `database`";
        return Err(bad_folder(std::io::Error::other(help)));
    } else if !database.starts_with("postgres") {
        return Err(Error::Invalid("the new database must be a postgres:// URL".into()).into());
    }
    let folder = DataFolder::open(data).map_err(bad_folder)?;
    let old = Store::open_file(&folder.join(DATABASE)).await?;
    let old_blobs = Blobs::in_folder(&folder.join(BLOBS)).map_err(bad_folder)?;
    let pack_store =
        PackStore { store: Store::open(database).await?, blobs: Blobs::at(blobs).map_err(StartError::Blobs)? };

    let mut from = old.read().await?;
    if from.installation().await? != installation::mark_of(&old_blobs).await? {
        let help = "its server had the setting `blobs`; copy all that is there into its folder `blobs` first";
        return Err(bad_folder(std::io::Error::other(help)));
    }
    let mut tables = from.tables().await?;
    tables.retain(|table| table != "packs");
    let mut tx = pack_store.store.write().await?;
    for table in &tables {
        if tx.count(table).await? > 0 {
            return Err(Error::Conflict(
                "the new database is in use; name an empty one, on which no server has run".into(),
            )
            .into());
        }
    }
    installation::pair(&mut tx, &pack_store.blobs).await?;
    tx.commit().await?;

    let mut done =
        Transferred { secret_key_file: Some(folder.join(KEY)).filter(|file| file.exists()), ..Transferred::default() };
    let listed = old_blobs
        .store
        .list(None)
        .map_err(Error::unreadable)
        .try_filter(|blob| std::future::ready(blob.location.parts().count() > 1));
    let mut copies =
        std::pin::pin!(listed.map_ok(|blob| copy(&old_blobs, &pack_store.blobs, blob)).try_buffer_unordered(AT_ONCE));
    while let Some((blob, is_sound)) = copies.try_next().await? {
        done.blobs += 1;
        done.bytes += blob.size;
        done.damaged.extend((!is_sound).then(|| blob.location.to_string()));
    }
    done.repositories = pack_store.put_all(&folder.join(MIRRORS)).await?;

    let mut tx = pack_store.store.write().await?;
    for table in &tables {
        done.rows += tx.copy_table(&mut from, table).await?;
    }
    tx.commit().await?;
    drop(from);
    old.close().await;
    Ok(done)
}

/// Also returns `false` for an artifact that does not have its digest.
async fn copy(from: &Blobs, to: &Blobs, blob: ObjectMeta) -> Result<(ObjectMeta, bool)> {
    let path = &blob.location;
    let read = inventory::read(from, path, Some(to)).await?.ok_or_else(|| Error::Damaged(path.to_string()))?;
    let name = path.as_ref().trim_end_matches(blobs::COMPRESSED);
    let is_sound = !name.starts_with("artifacts/")
        || (read.is_decodable && name == blobs::artifact(read.content.digest()).as_ref());
    Ok((blob, is_sound))
}
