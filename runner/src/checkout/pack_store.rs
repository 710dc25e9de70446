//! The packs that the server has sent for one repository. The runner asks only for what is new.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use pipeline_core::git::{Checkout, ObjectId, RefList};
use pipeline_core::protocol::PackRequest;

use super::git::{git, init};

/// How many of the latest commits the server is told that the runner has.
const MAX_HAVE: usize = 64;
/// How many lists of a repository's branches and tags are kept.
const MAX_REF_LISTS: usize = 20;
/// A pack and its two indexes for each of 50 fetches; then they are joined.
const MAX_PACK_FILES: usize = 150;

/// In a store: lists of refs, each of which is there with all that it names.
const REF_LISTS: &str = "ref-lists";

/// A bare repository without refs. An empty file in `tips/` says that an object is there with its history.
pub struct Packs(pub PathBuf);

impl Packs {
    fn tip(&self, id: &ObjectId) -> PathBuf {
        self.0.join("tips").join(id.as_str())
    }

    /// Noted after each change, because git would take a lost pack for a history that ends early.
    fn contents(&self) -> String {
        let entries = fs::read_dir(self.0.join("objects/pack")).into_iter().flatten().flatten();
        let packs = entries.filter(|entry| entry.path().extension().is_some_and(|end| end == "pack" || end == "idx"));
        let sizes: BTreeMap<_, _> =
            packs.map(|entry| (entry.file_name(), entry.metadata().map(|about| about.len()).ok())).collect();
        format!("{sizes:?}")
    }

    fn ref_list_file(&self, id: &ObjectId) -> PathBuf {
        self.0.join(REF_LISTS).join(id.as_str())
    }

    pub fn has(&self, checkout: &Checkout) -> bool {
        let has_list = checkout.refs.iter().all(|list| self.ref_list_file(list).exists());
        has_list && checkout.tips().all(|tip| self.tip(tip).exists())
    }

    /// `None` if the server could not send it.
    pub fn ref_list(&self, checkout: &Checkout) -> io::Result<Option<RefList>> {
        let Some(list) = &checkout.refs else { return Ok(Some(RefList::default())) };
        match fs::read(self.ref_list_file(list)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            bytes => Ok(Some(RefList::parse(&bytes?))),
        }
    }

    /// The names of the files in one of its folders, newest first.
    fn newest_in(&self, folder: &str) -> Vec<ObjectId> {
        let id = |entry: fs::DirEntry| {
            Some((entry.metadata().ok()?.modified().ok()?, entry.file_name().into_string().ok()?.try_into().ok()?))
        };
        let mut ids: Vec<(_, ObjectId)> =
            fs::read_dir(self.0.join(folder)).into_iter().flatten().flatten().filter_map(id).collect();
        ids.sort();
        ids.into_iter().rev().map(|(_, id)| id).collect()
    }

    pub async fn add(&self, checkout: &Checkout, pack: &Path) -> io::Result<()> {
        if !self.0.join("tips").exists() {
            fs::create_dir_all(&self.0)?;
            init(&self.0, checkout, &["--bare"]).await?;
            fs::create_dir(self.0.join("tips"))?;
        }
        git(&self.0, &["--git-dir=.", "index-pack", "--stdin"], Some(pack)).await?;
        fs::remove_file(pack)?;
        if fs::read_dir(self.0.join("objects/pack"))?.count() > MAX_PACK_FILES {
            git(
                &self.0,
                &["--git-dir=.", "repack", "-a", "-d", "-q", "--keep-unreachable", "--no-write-bitmap-index"],
                None,
            )
            .await?;
        }
        fs::write(self.0.join("contents"), self.contents())?;
        if let Some(list) = &checkout.refs
            && let Ok(text) = git(&self.0, &["--git-dir=.", "cat-file", "blob", list.as_str()], None).await
        {
            for old in self.newest_in(REF_LISTS).iter().skip(MAX_REF_LISTS - 1) {
                fs::remove_file(self.ref_list_file(old))?;
            }
            // By way of another name, since half a list must not be taken for a whole one.
            let draft = self.0.join("ref-list");
            fs::create_dir_all(self.0.join(REF_LISTS))?;
            fs::write(&draft, text).and_then(|()| fs::rename(draft, self.ref_list_file(list)))?;
        }
        let mut new_tips = checkout.tips().filter(|tip| !self.tip(tip).exists());
        new_tips.try_for_each(|tip| File::create(self.tip(tip)).map(drop))
    }

    pub fn is_whole(&self) -> bool {
        fs::read_to_string(self.0.join("contents")).ok() == Some(self.contents())
    }

    pub fn request(&self) -> PackRequest {
        let have = self.newest_in("tips").into_iter().take(MAX_HAVE).collect();
        PackRequest { have, ref_lists: Some(self.newest_in(REF_LISTS)) }
    }

    pub fn files(&self) -> PathBuf {
        self.0.join("objects/pack")
    }
}
