//! Unpacks an archive into a new folder of its own, from where it is moved into place once it has proved sound.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::time::{Duration, SystemTime};

use pipeline_core::protocol::HardLinks;
use tar::{Entry, EntryType};

use super::merge::{Staged, set_time};
use super::write_files::{NewFile, Properties, SMALL_FILE, SmallFiles, about};
use crate::work_folder::random_text;

const BUFFER: usize = 256 * 1024;

#[derive(Clone, Copy)]
pub enum Times {
    /// All files get the same time, so that `make` finds none older than another.
    All(SystemTime),
    /// Those of a cache's entries, made earlier by this much.
    Saved { earlier_by: Duration },
}

#[derive(Clone)]
pub struct Unpacking {
    /// Where to make the new folder. It should be on the file system of the place that the files are for.
    pub under: PathBuf,
    pub times: Times,
    pub hard_links: HardLinks,
}

/// Writes nothing outside its new folder, whatever the archive holds. The folder is removed if that fails.
pub fn unpack(archive: impl Read, options: &Unpacking) -> io::Result<Staged> {
    let staged = Staged::create(options.under.join(format!(".unpacking-{}", &random_text()[..8])))?;
    let small_files = SmallFiles::new(staged.folder.clone());
    let mut unpacker = Unpacker { small_files, staged, times: options.times, buffer: Vec::with_capacity(BUFFER) };
    let first_of: HashMap<usize, usize> = options.hard_links.iter().copied().collect();
    let mut first_paths: HashMap<usize, Option<PathBuf>> = first_of.values().map(|first| (*first, None)).collect();
    for (position, entry) in tar::Archive::new(archive).entries()?.enumerate() {
        let mut entry = entry?;
        let path: PathBuf = entry.path()?.components().collect();
        let twin = first_of.get(&position).and_then(|first| first_paths[first].clone());
        let placed = unpacker.place(&path, &mut entry, twin);
        placed.map_err(about(&path))?;
        first_paths.entry(position).and_modify(|first| *first = Some(path));
    }
    unpacker.small_files.flush().map(|()| unpacker.staged)
}

struct Unpacker {
    /// It comes first, so that its threads have ended before the staged folder is removed.
    small_files: SmallFiles,
    staged: Staged,
    times: Times,
    buffer: Vec<u8>,
}

impl Unpacker {
    /// `twin` is an earlier entry of which this one is said to have been a hard link.
    fn place(&mut self, path: &Path, entry: &mut Entry<'_, impl Read>, twin: Option<PathBuf>) -> io::Result<()> {
        let parent = path.parent().filter(|_| path.components().all(|part| matches!(part, Component::Normal(_))));
        self.make_folder(parent.ok_or_else(|| io::Error::other("the path leads outside the folder"))?)?;
        let target = self.staged.folder.join(path);
        let time = match self.times {
            Times::All(time) => time,
            Times::Saved { earlier_by } => super::from_nanoseconds(entry.header().mtime()?) - earlier_by,
        };
        let properties = (entry.header().mode()? & 0o777, time);
        if twin.is_some() || entry.header().entry_type() == EntryType::Link {
            self.small_files.flush()?;
        }
        let link_name = entry.link_name()?.map(PathBuf::from).ok_or_else(|| io::Error::other("the link has no target"));
        match entry.header().entry_type() {
            EntryType::Directory => {
                self.make_folder(path)?;
                self.staged.folders.insert(path.into(), Some(properties));
                Ok(())
            }
            EntryType::Symlink => {
                symlink(link_name?, &target)?;
                set_time(&target, time)
            }
            EntryType::Link => {
                let first =
                    self.own_file(&link_name?).ok_or_else(|| io::Error::other("it links to no earlier file"))?;
                fs::hard_link(first, target)
            }
            EntryType::Regular => match twin.and_then(|twin| self.own_file(&twin)) {
                Some(twin) => self.link_or_write(&target, properties, entry, &twin),
                None if entry.size() <= SMALL_FILE => self.small_files.add(path, properties, entry),
                None => self.write(&target, properties, entry),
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
        properties: Properties,
        entry: &mut Entry<'_, impl Read>,
        twin: &Path,
    ) -> io::Result<()> {
        let is_alike =
            |about: fs::Metadata| (about.len(), about.permissions().mode() & 0o777) == (entry.size(), properties.0);
        let Some(earlier) = File::open(twin).ok().filter(|file| file.metadata().is_ok_and(is_alike)) else {
            return self.write(target, properties, entry);
        };
        let mut theirs = Vec::new();
        let mut same = 0;
        while self.read_chunk(entry)? {
            theirs.resize(self.buffer.len(), 0);
            earlier.read_exact_at(&mut theirs, same)?;
            if theirs != self.buffer {
                let chunk = self.buffer.clone();
                return self.write(target, properties, &mut earlier.take(same).chain(&chunk[..]).chain(entry));
            }
            same += theirs.len() as u64;
        }
        // A file system may have no hard links, or allow no more of them.
        fs::hard_link(twin, target).or_else(|_| self.write(target, properties, &mut &earlier))
    }

    /// Returns whether there was any more.
    fn read_chunk(&mut self, from: &mut impl Read) -> io::Result<bool> {
        self.buffer.clear();
        Ok(from.take(BUFFER as u64).read_to_end(&mut self.buffer)? > 0)
    }

    fn write(&mut self, target: &Path, properties: Properties, content: &mut impl Read) -> io::Result<()> {
        let mut file = NewFile::create(rustix::fs::CWD, target, properties.0)?;
        while self.read_chunk(content)? {
            file.append(&self.buffer)?;
        }
        file.finish(properties)
    }
}
