//! Moves an unpacked tree into a folder that may hold files already.

use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use rustix::fs::{AtFlags, CWD, Timespec, Timestamps};

use crate::work_folder::remove_tree;

/// What to do with a folder that stands where the archive has a file or a link.
#[derive(Clone, Copy, PartialEq)]
pub enum InTheWay {
    Replace,
    Refuse,
    /// Whatever is there stays, a file or a link too. If the move fails, it is undone.
    Keep,
}

/// An unpacked tree in a folder of its own, which is removed when this is dropped.
pub struct Staged {
    pub(super) folder: PathBuf,
    /// Each with its mode and time, if the archive names it. Modes are set last, since a folder may be read-only.
    pub(super) folders: BTreeMap<PathBuf, Option<(u32, SystemTime)>>,
}

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = remove_tree(&self.folder);
    }
}

/// Of a link itself, not of what it leads to.
pub fn set_time(path: &Path, time: SystemTime) -> io::Result<()> {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    let time = Timespec::try_from(since_epoch).map_err(io::Error::other)?;
    let times = Timestamps { last_access: time, last_modification: time };
    Ok(rustix::fs::utimensat(CWD, path, &times, AtFlags::SYMLINK_NOFOLLOW)?)
}

fn remove(path: &Path) -> io::Result<()> {
    if path.symlink_metadata()?.is_dir() { remove_tree(path) } else { fs::remove_file(path) }
}

impl Staged {
    pub(super) fn create(folder: PathBuf) -> io::Result<Self> {
        fs::create_dir(&folder)?;
        Ok(Self { folder, folders: BTreeMap::new() })
    }

    /// Writes nowhere else, whatever the folder holds: a link that stands in the way is never followed.
    pub fn move_into(mut self, folder: &Path, in_the_way: InTheWay) -> io::Result<()> {
        let mut merge = Merge { staged: &mut self, to: folder, in_the_way, moved: Vec::new(), modes: BTreeMap::new() };
        let merged = merge.folder(Path::new("")).and_then(|()| merge.finish_folders());
        if merged.is_err() && in_the_way == InTheWay::Keep {
            merge.moved.iter().try_for_each(|path| remove(path))?;
        }
        merged
    }
}

struct Merge<'a> {
    staged: &'a mut Staged,
    to: &'a Path,
    in_the_way: InTheWay,
    moved: Vec<PathBuf>,
    /// For folders that were there before.
    modes: BTreeMap<PathBuf, u32>,
}

impl Merge<'_> {
    fn folder(&mut self, folder: &Path) -> io::Result<()> {
        for entry in fs::read_dir(self.staged.folder.join(folder))?.collect::<io::Result<Vec<_>>>()? {
            let path = folder.join(entry.file_name());
            let placed = self.place(&path, entry.file_type()?);
            placed
                .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", entry.file_name().display())))?;
        }
        Ok(())
    }

    fn place(&mut self, path: &Path, kind: fs::FileType) -> io::Result<()> {
        let target = self.to.join(path);
        match target.symlink_metadata() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(error) => return Err(error),
            Ok(there) if there.is_dir() && kind.is_dir() => {
                let own_mode = there.permissions().mode();
                // An earlier artifact may have left it read-only.
                if own_mode & 0o700 != 0o700 {
                    fs::set_permissions(&target, Permissions::from_mode(0o700))?;
                    self.modes.insert(path.into(), own_mode);
                }
                let mode = self.staged.folders.remove(path).flatten().filter(|_| self.in_the_way != InTheWay::Keep);
                self.modes.extend(mode.map(|(mode, _)| (path.into(), mode)));
                return self.folder(path);
            }
            Ok(_) if self.in_the_way == InTheWay::Keep => {
                if kind.is_dir() {
                    self.staged.folders.retain(|folder, _| !folder.starts_with(path));
                }
                return Ok(());
            }
            Ok(there) if there.is_dir() && self.in_the_way == InTheWay::Refuse => {
                return Err(ErrorKind::IsADirectory.into());
            }
            Ok(_) => remove(&target)?,
        }
        let source = self.staged.folder.join(path);
        match fs::rename(&source, &target) {
            // Part of the folder is another file system.
            Err(error) if error.kind() == ErrorKind::CrossesDevices => match kind {
                _ if kind.is_dir() => fs::create_dir(&target).and_then(|()| self.folder(path))?,
                _ if kind.is_symlink() => symlink(fs::read_link(source)?, &target)?,
                _ => drop(fs::copy(source, &target)?),
            },
            renamed => renamed?,
        }
        self.moved.push(target);
        Ok(())
    }

    /// Innermost first.
    fn finish_folders(&mut self) -> io::Result<()> {
        for (path, (mode, time)) in self.staged.folders.iter().filter_map(|(path, about)| Some((path, (*about)?))) {
            set_time(&self.to.join(path), time)?;
            self.modes.insert(path.clone(), mode);
        }
        let mut modes = self.modes.iter().rev();
        modes.try_for_each(|(path, mode)| fs::set_permissions(self.to.join(path), Permissions::from_mode(*mode)))
    }
}
