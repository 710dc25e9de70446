use std::collections::BTreeMap;
use std::fs::{self, File, Metadata, Permissions};
use std::io::{self, BufReader, BufWriter, ErrorKind, Read};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Component, Path, PathBuf};
use std::time::SystemTime;

use tar::{Archive, Entry, EntryType};

const BUFFER: usize = 256 * 1024;

/// What to do with a folder that stands where the archive has a file or a link.
#[derive(Clone, Copy, PartialEq)]
pub enum InTheWay {
    Replace,
    Refuse,
    /// Whatever is there stays, a file or a link too.
    Keep,
}

/// Writes the archive's tree into `folder`, and nowhere else, whatever the archive or the folder hold.
///
/// A link that stands in the way is replaced, never followed.
pub fn unpack(archive: &Path, folder: &Path, in_the_way: InTheWay) -> io::Result<()> {
    let mut unpacker = Unpacker {
        root: folder,
        in_the_way,
        checked: PathBuf::new(),
        folder_modes: BTreeMap::new(),
        now: SystemTime::now(),
    };
    for entry in Archive::new(BufReader::with_capacity(BUFFER, File::open(archive)?)).entries()? {
        let mut entry = entry?;
        let path = entry.path()?.into_owned();
        unpacker
            .place(&path, &mut entry)
            .map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", path.display())))?;
    }
    // Last and innermost first, since a folder may be read-only.
    unpacker.folder_modes.into_iter().rev().try_for_each(|(folder, mode)| fs::set_permissions(folder, mode))
}

struct Unpacker<'a> {
    root: &'a Path,
    in_the_way: InTheWay,
    /// This and all above it are known to be real folders.
    checked: PathBuf,
    folder_modes: BTreeMap<PathBuf, Permissions>,
    /// All files get the same time, so that `make` finds none out of date.
    now: SystemTime,
}

impl Unpacker<'_> {
    fn place(&mut self, path: &Path, entry: &mut Entry<'_, impl Read>) -> io::Result<()> {
        let parent = path.parent().filter(|_| path.components().all(|part| matches!(part, Component::Normal(_))));
        let parent = parent.ok_or_else(|| io::Error::other("the path leads outside the folder"))?;
        let (target, mode) = (self.root.join(path), Permissions::from_mode(entry.header().mode()? & 0o777));
        let is_taken = || {
            let mut existing = target
                .ancestors()
                .take_while(|it| *it != self.root)
                .filter_map(|it| Some((it, it.symlink_metadata().ok()?)));
            existing.any(|(there, about)| there == target || !about.is_dir())
        };
        if self.in_the_way == InTheWay::Keep && is_taken() {
            return Ok(());
        }
        match entry.header().entry_type() {
            EntryType::Directory => {
                self.make_folders(path)?;
                self.folder_modes.insert(target, mode);
                Ok(())
            }
            EntryType::Symlink => {
                self.make_folders(parent)?;
                self.clear(&target)?;
                symlink(entry.link_name()?.ok_or_else(|| io::Error::other("the link has no target"))?, target)
            }
            EntryType::Regular => {
                self.make_folders(parent)?;
                self.clear(&target)?;
                let mut file = BufWriter::with_capacity(BUFFER.min(entry.size() as usize), File::create_new(target)?);
                io::copy(entry, &mut file)?;
                let file = file.into_inner()?;
                file.set_modified(self.now)?;
                file.set_permissions(mode)
            }
            _ => Err(io::Error::other("an artifact holds only files, folders and symbolic links")),
        }
    }

    fn make_folders(&mut self, path: &Path) -> io::Result<()> {
        let mut so_far = PathBuf::new();
        for part in path {
            so_far.push(part);
            let folder = self.root.join(&so_far);
            if self.checked.starts_with(&so_far) {
                continue;
            }
            match folder.symlink_metadata().ok().filter(Metadata::is_dir).map(|about| about.permissions()) {
                // An earlier artifact may have left it read-only.
                Some(mode) if mode.mode() & 0o700 != 0o700 => {
                    fs::set_permissions(&folder, Permissions::from_mode(0o700))?;
                    self.folder_modes.entry(folder).or_insert(mode);
                }
                Some(_) => {}
                None => self.clear(&folder).and_then(|()| fs::create_dir(folder))?,
            }
        }
        self.checked = so_far;
        Ok(())
    }

    fn clear(&mut self, path: &Path) -> io::Result<()> {
        match fs::remove_file(path) {
            Err(error) if error.kind() == ErrorKind::IsADirectory && self.in_the_way == InTheWay::Replace => {
                // A link may take its place, and no mode must be set through that.
                self.folder_modes.retain(|folder, _| !folder.starts_with(path));
                crate::remove_tree(path)
            }
            Err(error) if error.kind() != ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }
}
