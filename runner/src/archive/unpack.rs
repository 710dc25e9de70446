//! Unpacks an archive into a new folder of its own, from where it is moved into place once it has proved sound.

use std::collections::HashMap;
use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use pipeline_core::protocol::HardLinks;
use tar::{Entry, EntryType};

use super::merge::{Staged, set_time};
use crate::work_folder::random_text;

const BUFFER: usize = 256 * 1024;

/// A run of zeros of this length becomes a hole.
const BLOCK: usize = 4096;
const ZEROS: [u8; BLOCK] = [0; BLOCK];

#[derive(Clone)]
pub struct Unpacking {
    /// Where to make the new folder. It should be on the file system of the place that the files are for.
    pub under: PathBuf,
    /// All files get the same time, so that `make` finds none older than another.
    pub modified: SystemTime,
    pub hard_links: HardLinks,
}

/// Writes nothing outside its new folder, whatever the archive holds. The folder is removed if that fails.
pub fn unpack(archive: impl Read, options: &Unpacking) -> io::Result<Staged> {
    let staged = Staged::create(options.under.join(format!(".unpacking-{}", &random_text()[..8])), options.modified)?;
    let mut unpacker = Unpacker { staged, buffer: Vec::with_capacity(BUFFER) };
    let first_of: HashMap<usize, usize> = options.hard_links.iter().copied().collect();
    let mut first_paths: HashMap<usize, Option<PathBuf>> = first_of.values().map(|first| (*first, None)).collect();
    for (position, entry) in tar::Archive::new(archive).entries()?.enumerate() {
        let mut entry = entry?;
        let path: PathBuf = entry.path()?.components().collect();
        let twin = first_of.get(&position).and_then(|first| first_paths[first].clone());
        let placed = unpacker.place(&path, &mut entry, twin);
        placed.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))?;
        first_paths.entry(position).and_modify(|first| *first = Some(path));
    }
    Ok(unpacker.staged)
}

struct Unpacker {
    staged: Staged,
    buffer: Vec<u8>,
}

impl Unpacker {
    /// `twin` is an earlier entry of which this one is said to have been a hard link.
    fn place(&mut self, path: &Path, entry: &mut Entry<'_, impl Read>, twin: Option<PathBuf>) -> io::Result<()> {
        let parent = path.parent().filter(|_| path.components().all(|part| matches!(part, Component::Normal(_))));
        self.make_folder(parent.ok_or_else(|| io::Error::other("the path leads outside the folder"))?)?;
        let target = self.staged.folder.join(path);
        let mode = entry.header().mode()? & 0o777;
        let link_name = entry.link_name()?.map(PathBuf::from).ok_or_else(|| io::Error::other("the link has no target"));
        match entry.header().entry_type() {
            EntryType::Directory => {
                self.make_folder(path)?;
                self.staged.folders.insert(path.into(), Some(mode));
                Ok(())
            }
            EntryType::Symlink => {
                symlink(link_name?, &target)?;
                set_time(&target, self.staged.modified)
            }
            EntryType::Link => {
                let first =
                    self.own_file(&link_name?).ok_or_else(|| io::Error::other("it links to no earlier file"))?;
                fs::hard_link(first, target)
            }
            EntryType::Regular => match twin.and_then(|twin| self.own_file(&twin)) {
                Some(twin) => self.link_or_write(&target, mode, entry, &twin),
                None => self.write(&target, mode, entry),
            },
            _ => Err(io::Error::other("an artifact holds only files, folders and links")),
        }
    }

    /// Fails if a file or a link is in the way, so no link is ever followed.
    fn make_folder(&mut self, path: &Path) -> io::Result<()> {
        let missing = path.ancestors().take_while(|it| *it != "" && !self.staged.folders.contains_key(*it));
        for folder in missing.collect::<Vec<_>>().into_iter().rev() {
            fs::create_dir(self.staged.folder.join(folder))?;
            self.staged.folders.insert(folder.into(), None);
        }
        Ok(())
    }

    /// The whole path of a plain file that this archive has brought.
    fn own_file(&self, path: &Path) -> Option<PathBuf> {
        path.parent().filter(|parent| *parent == "" || self.staged.folders.contains_key(*parent))?;
        Some(self.staged.folder.join(path)).filter(|file| file.symlink_metadata().is_ok_and(|about| about.is_file()))
    }

    /// Links only if the two really are the same, since the list of links is not covered by the digest.
    fn link_or_write(
        &mut self,
        target: &Path,
        mode: u32,
        entry: &mut Entry<'_, impl Read>,
        twin: &Path,
    ) -> io::Result<()> {
        let is_alike = |about: fs::Metadata| (about.len(), about.permissions().mode() & 0o777) == (entry.size(), mode);
        let Some(earlier) = File::open(twin).ok().filter(|file| file.metadata().is_ok_and(is_alike)) else {
            return self.write(target, mode, entry);
        };
        let mut theirs = Vec::new();
        let mut same = 0;
        while self.read_chunk(entry)? {
            theirs.resize(self.buffer.len(), 0);
            earlier.read_exact_at(&mut theirs, same)?;
            if theirs != self.buffer {
                let chunk = self.buffer.clone();
                return self.write(target, mode, &mut earlier.take(same).chain(&chunk[..]).chain(entry));
            }
            same += theirs.len() as u64;
        }
        // A file system may have no hard links, or allow no more of them.
        fs::hard_link(twin, target).or_else(|_| self.write(target, mode, &mut &earlier))
    }

    /// Returns whether there was any more.
    fn read_chunk(&mut self, from: &mut impl Read) -> io::Result<bool> {
        self.buffer.clear();
        Ok(from.take(BUFFER as u64).read_to_end(&mut self.buffer)? > 0)
    }

    fn write(&mut self, target: &Path, mode: u32, content: &mut impl Read) -> io::Result<()> {
        let file = File::create_new(target)?;
        let mut size = 0;
        let mut ends_in_hole = false;
        while self.read_chunk(content)? {
            let holes: Vec<bool> = self.buffer.chunks(BLOCK).map(|block| block == ZEROS).collect();
            let mut rest = &self.buffer[..];
            for run in holes.chunk_by(bool::eq) {
                let (bytes, later) = rest.split_at(rest.len().min(run.len() * BLOCK));
                ends_in_hole = run[0];
                if !ends_in_hole {
                    file.write_all_at(bytes, size)?;
                }
                size += bytes.len() as u64;
                rest = later;
            }
        }
        if ends_in_hole {
            file.set_len(size)?;
        }
        file.set_modified(self.staged.modified)?;
        file.set_permissions(Permissions::from_mode(mode))
    }
}
