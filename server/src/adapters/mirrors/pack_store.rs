//! Shares pinned commits between servers, as git packs in the blob store.
//!
//! The source would not do: it may have lost the commit by the time that another server needs it.

use std::collections::BTreeSet;
use std::path::Path;

use futures_util::{StreamExt, TryFutureExt, TryStreamExt};
use pipeline_core::git::ObjectId;
use pipeline_store::{Pack, Store};
use tokio::io::AsyncWriteExt;

use super::git::{self, Git};
use super::{Copies, fetch};
use crate::adapters::blobs::Blobs;
use crate::error::{Error, Result};
use crate::random::random;

/// One pack in so many has everything and replaces those before it, so that a new server soon catches up.
const WHOLE_EVERY: i64 = 200;

/// A pack leaves out the history of this many of the latest pinned commits.
const MAX_HAVE: usize = 50;

/// In a mirror: the number and the name of the last pack that it has.
const MARK: &str = "shelf";

/// In a mirror that has pinned commits which the pack store may lack, as after the database was restored.
const HAS_UNSTORED_COMMITS: &str = "unshelved";

pub struct PackStore {
    pub store: Store,
    pub blobs: Blobs,
}

fn repository(git: &Git) -> String {
    git.folder.file_stem().unwrap_or_default().to_string_lossy().into()
}

fn mark(git: &Git) -> (i64, String) {
    let text = std::fs::read_to_string(git.folder.join(MARK)).unwrap_or_default();
    text.split_once(' ').and_then(|(number, blob)| Some((number.parse().ok()?, blob.into()))).unwrap_or_default()
}

impl Git {
    async fn note(&self, pack: &Pack) -> Result<()> {
        self.pin_all(&pack.tips).await?;
        std::fs::write(self.folder.join(MARK), format!("{} {}", pack.number, pack.blob)).map_err(Error::storage)
    }
}

impl PackStore {
    pub(super) async fn news(&self, git: &Git) -> Result<Vec<Pack>> {
        Ok(self.compare(git).await?.0)
    }

    /// The packs that the mirror lacks, and whether its mark is one of this pack store's.
    async fn compare(&self, git: &Git) -> Result<(Vec<Pack>, bool)> {
        let (number, blob) = mark(git);
        let mut db = self.store.read().await?;
        let mut packs = db.packs_after(&repository(git), number - 1).await?;
        match packs.first() {
            Some(first) if first.blob == blob => Ok((packs.split_off(1), true)),
            // A whole pack has replaced the one that the mark names.
            Some(first) if number > 0 && first.number > number => Ok((packs, true)),
            _ => Ok((db.packs_after(&repository(git), 0).await?, false)),
        }
    }

    /// The mirror must be locked.
    pub(super) async fn catch_up(&self, git: &Git) -> Result<()> {
        let (packs, is_known) = self.compare(git).await?;
        if !is_known && git.folder.exists() && !git.pinned(&["--count=1", "refs/pinned"]).await?.is_empty() {
            std::fs::write(git.folder.join(HAS_UNSTORED_COMMITS), "").map_err(Error::storage)?;
            let _ = std::fs::remove_file(git.folder.join(MARK));
        }
        for pack in packs {
            if let Some(tip) = pack.tips.first().filter(|_| !git.folder.exists()) {
                fetch::init(git, tip).await?;
            }
            // A whole pack may have replaced it just now.
            let gone = || Error::BlobStore(format!("{} is not there", pack.blob).into());
            let (_, mut bytes) = self.blobs.read(&pack.blob.as_str().into()).await?.ok_or_else(gone)?;
            let mut child = git.spawn(&["index-pack", "--stdin"])?;
            let mut stdin = child.stdin.take().ok_or_else(|| Error::internal("git has no pipes"))?;
            while let Some(part) = bytes.try_next().await.map_err(Error::unreadable)? {
                // If git has stopped reading, its exit says why.
                let _ = stdin.write_all(&part).await;
            }
            drop(stdin);
            let output = child.wait_with_output().await.map_err(Error::internal)?;
            if !output.status.success() {
                return Err(Error::internal(format!("{}: {}", pack.blob, String::from_utf8_lossy(&output.stderr))));
            }
            if !pack.shallow.is_empty() {
                let all = BTreeSet::from_iter(git.shallow()?.into_iter().chain(pack.shallow.clone()));
                let lines: String = all.iter().map(|id| format!("{id}\n")).collect();
                crate::adapters::data_folder::write_private(&git.folder.join("shallow"), &lines)
                    .map_err(Error::storage)?;
            }
            git.note(&pack).await?;
        }
        Ok(())
    }

    /// Pins them, once every server can have them. So what is pinned is in the pack store. The mirror must be locked.
    pub(super) async fn put(&self, git: &Git, wanted: &[ObjectId]) -> Result<()> {
        loop {
            self.catch_up(git).await?;
            let number = mark(git).0 + 1;
            let is_ahead = git.folder.join(HAS_UNSTORED_COMMITS).exists();
            let mut tips = git.unpinned(wanted).await?;
            if number > 1 && !is_ahead && tips.is_empty() {
                return Ok(());
            }
            let is_whole = is_ahead || number % WHOLE_EVERY == 1;
            let mut have = Vec::new();
            match is_whole {
                true => tips.extend(git.pinned(&["refs/pinned"]).await?),
                false => {
                    have = git.pinned(&[&format!("--count={MAX_HAVE}"), "--sort=-creatordate", "refs/pinned"]).await?
                }
            }
            let tips = Vec::from_iter(BTreeSet::from_iter(tips));
            if tips.is_empty() {
                return Ok(());
            }
            let blob = format!("packs/{}/{number}-{}", repository(git), hex::encode(random::<8>()));
            let bytes = git.pack(&tips, &have).await?.map_err(Error::internal).boxed();
            self.blobs.write(&blob.as_str().into(), bytes).await?;
            let pack = Pack { number, blob, tips, shallow: git.shallow()? };

            let mut tx = self.store.write().await?;
            let is_ours = tx.add_pack(&repository(git), &pack).await?;
            let unwanted = match (is_ours, is_whole) {
                (false, _) => vec![pack.clone()],
                (true, true) => tx.remove_packs_before(&repository(git), number).await?,
                (true, false) => Vec::new(),
            };
            tx.commit().await?;
            for pack in unwanted {
                let _ = self.blobs.delete(&pack.blob.into()).await;
            }
            if is_ours {
                let _ = std::fs::remove_file(git.folder.join(HAS_UNSTORED_COMMITS));
                return git.note(&pack).await;
            }
        }
    }

    /// Makes a mirror of each repository, as for a server on its own.
    pub async fn take_all(&self, folder: &Path) -> Result<Copies> {
        let repositories = self.store.read().await?.repositories_with_packs().await?;
        let mut copies = Vec::new();
        for name in repositories.iter().map(|name| format!("{name}.git")) {
            let git = Git::at(folder.join(&name));
            // A whole pack may replace those that are being read.
            let copied = self.catch_up(&git).or_else(|_| self.catch_up(&git)).await;
            let _ = std::fs::remove_file(git.folder.join(MARK));
            copies.push((name, copied));
        }
        Ok(copies)
    }

    /// All that the mirrors in a folder have pinned. Returns how many there were.
    pub async fn put_all(&self, folder: &Path) -> Result<usize> {
        let mirrors = git::all_in(folder)?;
        for git in &mirrors {
            // So all of it goes in, also if an earlier transfer has broken off.
            let forget = || std::fs::remove_file(git.folder.join(MARK));
            let _ = forget();
            self.put(git, &[]).await?;
            let _ = forget();
        }
        Ok(mirrors.len())
    }
}
