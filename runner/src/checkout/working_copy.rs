//! One repository's checkout, and how it is kept from one attempt to the next.
//!
//! Of a kept `.git` only the packs are used again, and only those that are unchanged.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{fs, io};

use pipeline_core::formats::git_index::Index;
use pipeline_core::git::ObjectId;
use pipeline_core::ids::{Digest, Digester};
use serde::{Deserialize, Serialize};

use super::tree::Tree;
use crate::kept::{Item, Kept, stamp, stamp_of};

const PACKS: &str = ".git/objects/pack";

/// In the folder of a kept item: the files, and the [`Record`] followed by a line break and the index.
const TREE: &str = "tree";
const RECORD: &str = "record";

#[derive(Serialize, Deserialize)]
pub struct Record {
    /// Only an attempt with the same key may use the files again.
    pub key: Digest,
    pub commit: ObjectId,
    /// The stamps of the pack files, by name.
    pub packs: BTreeMap<String, Digest>,
    pub packs_size: u64,
    /// The series of attempts in which all files were given one time; see [`super::Checkouts::series`].
    pub series: Option<u64>,
}

pub struct WorkingCopy {
    pub tree: Tree,
    pub record: Record,
}

pub fn parse_index(bytes: Vec<u8>, commit: &ObjectId) -> io::Result<Index> {
    Index::parse(bytes, commit.as_str().len() / 2).map_err(io::Error::other)
}

impl Record {
    /// Gives the repository in `root` the packs of the store, and no others.
    ///
    /// They are copies, because a step could write to the store through a hard link.
    pub fn copy_packs(&mut self, store: &Path, root: &Path) -> io::Result<()> {
        let folder = root.join(PACKS);
        let mut old = std::mem::take(&mut self.packs);
        self.packs_size = 0;
        for entry in fs::read_dir(store)? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            if old.remove(&name).is_none() {
                fs::copy(store.join(&name), folder.join(&name))?;
            }
            let about = folder.join(&name).symlink_metadata()?;
            self.packs_size += about.len();
            self.packs.insert(name, stamp(&about));
        }
        old.keys().try_for_each(|name| fs::remove_file(folder.join(name)))
    }
}

impl WorkingCopy {
    /// Moves the folder out of the attempt, as it is.
    pub fn keep(mut self, kept: &Kept) -> io::Result<Option<PathBuf>> {
        if !kept.has_room_for(self.size()) || self.tree.root.canonicalize()? != self.tree.root {
            return Ok(None);
        }
        let folder = kept.new_folder()?;
        let moved = fs::rename(&self.tree.root, folder.join(TREE));
        self.register(kept, &folder, moved).map(|()| Some(folder))
    }

    fn size(&self) -> u64 {
        self.tree.size_on_disk() + self.record.packs_size
    }

    /// Lists `folder` as kept, or removes it if `filled` is an error.
    fn register(&mut self, kept: &Kept, folder: &Path, filled: io::Result<()>) -> io::Result<()> {
        let write = |()| {
            let mut digester = Digester::default();
            let mut file = fs::File::create_new(folder.join(RECORD))?;
            let head = serde_json::to_vec(&(&self.record, self.tree.folder_properties))?;
            for part in [&head[..], b"\n", self.tree.index.encode()] {
                digester.update(part);
                io::Write::write_all(&mut file, part)?;
            }
            Ok(digester.digest())
        };
        let proof = filled.and_then(write).inspect_err(|_| kept.trash.remove(folder.into()))?;
        kept.put(Item { key: self.record.key, folder: folder.into(), size: self.size(), proof });
        Ok(())
    }

    /// Moves what is unchanged in a kept item into `to`, and removes the rest. Also returns whether nothing is missing.
    pub fn restore(kept: &Kept, item: Item, to: &Path) -> io::Result<(Self, bool)> {
        let restored = Self::read(&item).and_then(|mut copy| {
            let packs = copy.tree.root.join(PACKS);
            let is_complete = copy.tree.move_unchanged(to)?;
            fs::create_dir_all(to.join(PACKS))?;
            for (name, recorded) in std::mem::take(&mut copy.record.packs) {
                let target = to.join(PACKS).join(&name);
                if stamp_of(&packs.join(&name)).ok() == Some(recorded) && fs::rename(packs.join(&name), &target).is_ok()
                {
                    copy.record.packs.insert(name, stamp_of(&target)?);
                }
            }
            Ok((copy, is_complete))
        });
        kept.trash.remove(item.folder);
        restored
    }

    fn read(item: &Item) -> io::Result<Self> {
        let file = item.folder.join(RECORD);
        let mut bytes = if file.is_file() { fs::read(file)? } else { Vec::new() };
        let line_break = memchr::memchr(b'\n', &bytes).filter(|_| Digest::of(&bytes) == item.proof);
        let line_break = line_break.ok_or_else(|| io::Error::other("its record has been changed"))?;
        let (record, folder_properties): (Record, _) = serde_json::from_slice(&bytes[..line_break])?;
        bytes.drain(..=line_break);
        let index = parse_index(bytes, &record.commit)?;
        Ok(Self { tree: Tree { root: item.folder.join(TREE), index, folder_properties }, record })
    }

    /// Frees the space that a step's files take in a kept item, and keeps the rest.
    pub fn clean(kept: &Kept, item: Item) -> io::Result<()> {
        let folder = kept.new_folder().inspect_err(|_| kept.trash.remove(item.folder.clone()))?;
        let _ = fs::create_dir(folder.join(TREE));
        let restored = Self::restore(kept, item, &folder.join(TREE));
        let (mut copy, _) = restored.inspect_err(|_| kept.trash.remove(folder.clone()))?;
        let ticked = kept.wait_for_tick().then_some(()).ok_or_else(|| io::Error::other("the clock is too coarse"));
        copy.register(kept, &folder, ticked)
    }
}
