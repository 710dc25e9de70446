//! The files of one repository's checkout, and the record that shows whether a step has changed them.
//!
//! The record of the files is the runner's own copy of git's index. A file counts as unchanged only if its inode and
//! its change time are as recorded. The kernel sets the change time at every write, `chmod`, `chown`, link and rename,
//! and no call can set it back.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::SystemTime;
use std::{fs, io};

use pipeline_core::formats::git_index::{Entry, Index, Stat};
use pipeline_core::ids::Digest;
use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, RawDir, Timespec, Timestamps};
use rustix::io::Errno;

use crate::parallel;
use crate::work_folder::remove_tree;

const BLOCK_SIZE: u64 = 4096;

/// The flags of `chattr` that a folder passes on to new files, or that forbid changing it.
const FOLDER_FLAGS: u32 = 0xFF;

pub struct Tree {
    pub root: PathBuf,
    pub index: Index,
    /// A digest of the mode, the owner and the attributes that git's folders have here.
    pub folder_properties: Option<Digest>,
}

/// What the index says that one folder holds.
#[derive(Default)]
struct Folder<'a> {
    path: &'a [u8],
    /// The names in order, with their positions in the index.
    files: Vec<(&'a [u8], usize)>,
    /// A submodule counts as an empty folder.
    folders: Vec<&'a [u8]>,
    is_submodule: bool,
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn split_last(path: &[u8]) -> (&[u8], &[u8]) {
    memchr::memrchr(b'/', path).map_or((&[], path), |slash| (&path[..slash], &path[slash + 1..]))
}

/// The folders by their depth. The first level holds only the root.
fn levels(index: &Index) -> Vec<Vec<Folder<'_>>> {
    type Places<'a> = HashMap<&'a [u8], (usize, usize)>;
    fn place<'a>(levels: &mut Vec<Vec<Folder<'a>>>, places: &mut Places<'a>, path: &'a [u8]) -> (usize, usize) {
        if let Some(known) = places.get(path) {
            return *known;
        }
        let (parent, name) = split_last(path);
        let (above, position) = place(levels, places, parent);
        levels[above][position].folders.push(name);
        levels.resize_with(levels.len().max(above + 2), Vec::new);
        levels[above + 1].push(Folder { path, ..Folder::default() });
        *places.entry(path).or_insert((above + 1, levels[above + 1].len() - 1))
    }
    let mut levels = vec![vec![Folder::default()]];
    let mut places = Places::from([(&[][..], (0, 0))]);
    for (position, entry) in index.entries().enumerate().filter(|(_, entry)| !entry.is_skipped) {
        let (parent, name) = split_last(entry.path);
        let (depth, at) = place(&mut levels, &mut places, if entry.is_submodule() { entry.path } else { parent });
        match entry.is_submodule() {
            true => levels[depth][at].is_submodule = true,
            false => levels[depth][at].files.push((name, position)),
        }
    }
    levels.iter_mut().flatten().for_each(|folder| folder.folders.sort_unstable());
    levels
}

fn count_files(folders: &[Folder<'_>]) -> usize {
    folders.iter().map(|folder| folder.files.len() + 1).sum()
}

fn open_folder(within: impl std::os::fd::AsFd, path: &Path) -> rustix::io::Result<OwnedFd> {
    let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
    rustix::fs::openat(within, path, OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty())
}

#[allow(clippy::unnecessary_cast, reason = "the types of these fields differ between architectures")]
fn stat(folder: &OwnedFd, name: &[u8]) -> rustix::io::Result<Stat> {
    let it = rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?;
    let times = [it.st_ctime as u32, it.st_ctime_nsec as u32, it.st_mtime as u32, it.st_mtime_nsec as u32];
    Ok([
        times[0],
        times[1],
        times[2],
        times[3],
        it.st_dev as u32,
        it.st_ino as u32,
        it.st_uid,
        it.st_gid,
        it.st_size as u32,
    ])
}

fn properties(folder: &OwnedFd) -> io::Result<Digest> {
    let about = rustix::fs::fstat(folder)?;
    let flags = rustix::fs::ioctl_getflags(folder).map_or(0, |flags| flags.bits() & FOLDER_FLAGS);
    let mut text = format!("{:?}", (about.st_mode, about.st_uid, about.st_gid, about.st_dev, flags)).into_bytes();
    let mut names = [0; 1024];
    let size = match rustix::fs::flistxattr(folder, &mut names) {
        Err(Errno::NOTSUP) => 0,
        size => size?,
    };
    for name in names[..size].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
        let mut value = [0; 1024];
        let size = rustix::fs::fgetxattr(folder, name, &mut value)?;
        text.extend([name, &value[..size]].concat());
    }
    Ok(Digest::of(text))
}

fn timestamps(time: SystemTime) -> Timestamps {
    let since = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let time = Timespec { tv_sec: since.as_secs() as i64, tv_nsec: since.subsec_nanos().into() };
    Timestamps { last_access: time, last_modification: time }
}

/// Where everything goes that git did not write.
struct Discarded {
    folder: OwnedFd,
    count: AtomicUsize,
}

impl Discarded {
    fn add(&self, folder: &OwnedFd, path: &[u8]) -> io::Result<()> {
        let name = self.count.fetch_add(1, Ordering::Relaxed).to_string();
        Ok(rustix::fs::renameat(folder, path, &self.folder, name)?)
    }
}

impl Tree {
    /// Moves the unchanged files and folders into `to`, and leaves or puts all else in the old root. Returns whether
    /// nothing is missing. After an error, `to` holds files that must not be used.
    ///
    /// The root is not reused, because a container that a step has left running may have it mounted.
    pub fn move_unchanged(&mut self, to: &Path) -> io::Result<bool> {
        let from = open_folder(CWD, &self.root)?;
        let root = open_folder(CWD, to)?;
        let aside = self.root.with_extension("discarded");
        fs::create_dir(&aside)?;
        let discarded = Discarded { folder: open_folder(CWD, &aside)?, count: AtomicUsize::new(0) };
        let levels = levels(&self.index);
        let top = &levels[0][0];

        let mut moved = Vec::new();
        for (name, position) in &top.files {
            if stat(&from, name) == Ok(self.index.stat(*position)) {
                rustix::fs::renameat(&from, *name, &root, *name)?;
                moved.push((*position, stat(&root, name)?));
            }
        }
        for name in top.folders.iter().filter(|name| open_folder(&from, as_path(name)).is_ok()) {
            rustix::fs::renameat(&from, *name, &root, *name)?;
        }
        let mut is_complete = moved.len() == top.files.len();
        // One level at a time, so that no path leads through a link that a step has put in place of a folder.
        for level in &levels[1..] {
            let cleaned = parallel::map(level, count_files(level), |folder| self.clean(&root, folder, &discarded))?;
            is_complete &= !cleaned.contains(&false);
        }
        drop(levels);
        moved.into_iter().for_each(|(position, stat)| self.index.set_stat(position, stat));
        self.root = to.into();
        Ok(is_complete)
    }

    /// Returns whether the folder has all its files.
    fn clean(&self, root: &OwnedFd, expected: &Folder<'_>, discarded: &Discarded) -> io::Result<bool> {
        let folder = match open_folder(root, as_path(expected.path)) {
            Err(Errno::NOENT) => return Ok(expected.is_submodule && make_folder(root, expected.path).is_ok()),
            opened => opened?,
        };
        if Some(properties(&folder)?) != self.folder_properties {
            return discarded.add(root, expected.path).map(|()| false);
        }
        let mut unchanged = 0;
        let mut others = Vec::new();
        let mut buffer = Vec::with_capacity(32 * 1024);
        let mut entries = RawDir::new(&folder, buffer.spare_capacity_mut());
        while let Some(entry) = entries.next() {
            let entry = entry?;
            let name = entry.file_name().to_bytes();
            match expected.files.binary_search_by_key(&name, |(name, _)| name).map(|found| expected.files[found].1) {
                Ok(position) if stat(&folder, name)? == self.index.stat(position) => unchanged += 1,
                Err(_) if matches!(name, b"." | b"..") => {}
                Err(_) if entry.file_type() == FileType::Directory && expected.folders.binary_search(&name).is_ok() => {
                }
                _ => others.push(name.to_vec()),
            }
        }
        others.iter().try_for_each(|name| discarded.add(&folder, name))?;
        Ok(unchanged == expected.files.len())
    }

    /// Takes the index that git has written in a checkout. Git leaves an empty folder if the files in it were gone.
    pub fn replace_index(&mut self, index: Index) -> io::Result<()> {
        let old = std::mem::replace(&mut self.index, index);
        let new: std::collections::HashSet<&[u8]> = levels(&self.index).iter().flatten().map(|it| it.path).collect();
        for folder in levels(&old).iter().flatten() {
            let path = self.root.join(as_path(folder.path));
            let is_gone = !new.contains(folder.path) && new.contains(split_last(folder.path).0);
            if is_gone && path.symlink_metadata().is_ok_and(|about| about.is_dir()) {
                remove_tree(&path)?;
            }
        }
        Ok(())
    }

    /// Gives every file and folder the same time, and records the files. All files must be as git has written them.
    pub fn record(&mut self, time: SystemTime) -> io::Result<()> {
        let root = open_folder(CWD, &self.root)?;
        let times = timestamps(time);
        let folders = Vec::from_iter(levels(&self.index).into_iter().flatten());
        let stats = parallel::map(&folders, count_files(&folders), |expected| {
            let folder = open_folder(&root, as_path(expected.path))?;
            rustix::fs::futimens(&folder, &times)?;
            let touch = |(name, position): &(&[u8], usize)| {
                rustix::fs::utimensat(&folder, *name, &times, AtFlags::SYMLINK_NOFOLLOW)?;
                Ok((*position, stat(&folder, name)?))
            };
            expected.files.iter().map(touch).collect::<io::Result<Vec<_>>>()
        })?;
        let first = folders.get(1).map(|folder| properties(&open_folder(&root, as_path(folder.path))?));
        self.folder_properties = first.transpose()?;
        stats.into_iter().flatten().for_each(|(position, stat)| self.index.set_stat(position, stat));
        Ok(())
    }

    /// Calls `visit` for each file that is still as recorded, and gives the file the time that `visit` returns.
    pub fn visit_unchanged(&mut self, visit: impl Fn(&Entry<'_>) -> Option<SystemTime> + Sync) -> io::Result<()> {
        let root = open_folder(CWD, &self.root)?;
        let folders = Vec::from_iter(levels(&self.index).into_iter().flatten());
        let stats = parallel::map(&folders, count_files(&folders), |expected| {
            let mut stats = Vec::new();
            let Ok(folder) = open_folder(&root, as_path(expected.path)) else { return Ok(stats) };
            for (name, position) in &expected.files {
                if stat(&folder, name) == Ok(self.index.stat(*position))
                    && let Some(time) = visit(&self.index.entry(*position))
                {
                    rustix::fs::utimensat(&folder, *name, &timestamps(time), AtFlags::SYMLINK_NOFOLLOW)?;
                    stats.push((*position, stat(&folder, name)?));
                }
            }
            Ok(stats)
        })?;
        stats.into_iter().flatten().for_each(|(position, stat)| self.index.set_stat(position, stat));
        Ok(())
    }

    pub fn index_file(&self) -> PathBuf {
        self.root.join(".git/index")
    }

    /// Lets git see the files as unchanged without reading them.
    pub fn write_index(&mut self) -> io::Result<()> {
        fs::write(self.index_file(), self.index.encode())
    }

    /// These decide what git writes for the other files.
    pub fn attribute_files(&self) -> impl Iterator<Item = Entry<'_>> {
        self.index
            .entries()
            .filter(|entry| entry.path.ends_with(b".gitattributes") && entry.name() == b".gitattributes")
    }

    pub fn size_on_disk(&self) -> u64 {
        let present = self.index.entries().enumerate().filter(|(_, entry)| !entry.is_skipped);
        present.map(|(position, _)| u64::from(self.index.stat(position)[8]).next_multiple_of(BLOCK_SIZE)).sum()
    }
}

/// As git makes one, whatever the runner's umask is.
fn make_folder(root: &OwnedFd, path: &[u8]) -> io::Result<()> {
    rustix::fs::mkdirat(root, path, Mode::from_raw_mode(0o755))?;
    let folder = fs::File::from(open_folder(root, as_path(path))?);
    folder.set_permissions(fs::Permissions::from_mode(folder.metadata()?.permissions().mode() | 0o755))
}
