//! Writes the archive of a selection, and digests it on the way.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use memchr::memmem;
use pipeline_core::ids::{Digest, Digester};
use pipeline_core::protocol::{HardLinks, MAX_HARD_LINKS};
use rustix::fs::{CWD, Mode, OFlags, openat};
use tar::{Builder, EntryType, Header};

use super::{PackError, Selection};

const BUFFER: usize = 256 * 1024;

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    /// Without times, and with each name of a hard-linked file as a copy, since the digest must depend on neither.
    Artifact,
    /// With hard links, and with each entry's time in nanoseconds. No time is later than this one.
    Cache { latest: SystemTime },
}

struct Entry {
    path: PathBuf,
    about: Metadata,
    /// The position of an earlier name of the same file.
    first: Option<usize>,
}

pub struct Archive {
    folder: PathBuf,
    entries: Vec<Entry>,
    form: Form,
    /// Comes before the tar archive, and counts towards the digest.
    pub preamble: Vec<u8>,
}

#[derive(Debug, Clone, Copy)]
pub struct Packed {
    pub digest: Digest,
    pub size: u64,
    /// Whether the text that was looked for is in a file or a link.
    pub has_text: bool,
}

/// Digests what is written, and looks for a text in it.
struct Inspector<'a, W> {
    to: W,
    limit: u64,
    digester: Digester,
    /// `None` once it is found.
    wanted: Option<&'a [u8]>,
    /// The end of what came before, in which the text may have begun.
    window: Vec<u8>,
}

impl<W: Write> Write for Inspector<'_, W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.digester.update(bytes);
        if let Some(text) = self.wanted {
            self.window.extend_from_slice(bytes);
            self.wanted = memmem::find(&self.window, text).is_none().then_some(text);
            self.window.drain(..self.window.len().saturating_sub(text.len()));
        }
        if self.digester.size() > self.limit {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        self.to.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Archive {
    pub fn of(selection: &Selection, form: Form) -> Self {
        let mut entries: Vec<Entry> = Vec::new();
        let mut first_names = HashMap::new();
        let mut selected = selection.entries.iter().peekable();
        while let Some((path, about)) = selected.next() {
            // A link that the selection went through is saved as the folder that it stands for.
            let was_entered = about.is_symlink() && selected.peek().is_some_and(|(next, _)| next.starts_with(path));
            let target = was_entered.then(|| selection.folder.join(path).metadata().ok()).flatten();
            let about = target.unwrap_or_else(|| about.clone());
            let is_linked = about.is_file() && about.nlink() > 1;
            let first = is_linked.then(|| *first_names.entry((about.dev(), about.ino())).or_insert(entries.len()));
            entries.push(Entry { path: path.clone(), about, first: first.filter(|first| *first < entries.len()) });
        }
        Self { folder: selection.folder.clone(), entries, form, preamble: Vec::new() }
    }

    pub fn hard_links(&self) -> HardLinks {
        let mut links: HardLinks =
            self.entries.iter().enumerate().filter_map(|(at, entry)| Some((at, entry.first?))).collect();
        links.sort_by_key(|(at, _)| std::cmp::Reverse(self.entries[*at].about.len()));
        links.truncate(MAX_HARD_LINKS);
        links
    }

    fn link_target(&self, entry: &Entry) -> Option<&PathBuf> {
        entry.first.filter(|_| self.form != Form::Artifact).map(|first| &self.entries[first].path)
    }

    fn file_sizes(&self) -> impl Iterator<Item = u64> {
        let files = self.entries.iter().filter(|entry| entry.about.is_file() && self.link_target(entry).is_none());
        files.map(|entry| entry.about.len())
    }

    /// Close to the size of the archive, and seldom less.
    pub fn estimated_size(&self) -> u64 {
        self.file_sizes().fold(self.preamble.len() as u64 + 1024 * (self.entries.len() as u64 + 1), u64::saturating_add)
    }

    /// Refuses at once what cannot fit.
    pub fn check_size(&self, limit: u64) -> Result<(), PackError> {
        if self.file_sizes().fold(0, u64::saturating_add) > limit { Err(PackError::TooLarge(limit)) } else { Ok(()) }
    }

    /// `text` is looked for on the way.
    pub fn write(&self, to: impl Write, limit: u64, text: Option<&[u8]>) -> Result<Packed, PackError> {
        self.check_size(limit)?;
        let mut inspector = Inspector { to, limit, digester: Digester::default(), wanted: text, window: Vec::new() };
        let written = self.write_entries(&mut inspector);
        let Inspector { digester, wanted, .. } = inspector;
        if digester.size() > limit {
            return Err(PackError::TooLarge(limit));
        }
        written.map(|()| Packed { digest: digester.digest(), size: digester.size(), has_text: wanted != text })
    }

    /// `parent` is the folder of the file before. Opening a file from there saves looking up the whole path.
    fn open<'a>(&self, path: &'a Path, parent: &mut Option<(&'a Path, File)>) -> io::Result<File> {
        let wanted = path.parent().unwrap_or(Path::new(""));
        let open =
            |folder: BorrowedFd<'_>, path: &Path, flags| openat(folder, path, flags | OFlags::CLOEXEC, Mode::empty());
        let folder = match parent.take().filter(|(known, _)| known.as_os_str() == wanted.as_os_str()) {
            Some((_, folder)) => folder,
            None => open(CWD, &self.folder.join(wanted), OFlags::PATH)?.into(),
        };
        let file = open(folder.as_fd(), path.file_name().unwrap_or_default().as_ref(), OFlags::RDONLY)?;
        *parent = Some((wanted, folder));
        Ok(file.into())
    }

    fn write_entries(&self, mut to: impl Write) -> Result<(), PackError> {
        to.write_all(&self.preamble)?;
        let mut archive = Builder::new(BufWriter::with_capacity(BUFFER, to));
        let mut parent: Option<(&Path, File)> = None;
        for entry in &self.entries {
            let Entry { path, about, .. } = entry;
            let unreadable = |cause| PackError::Unreadable { path: path.clone(), cause };
            let mut header = Header::new_gnu();
            header.set_mode(about.mode() & 0o777);
            header.set_uid(0);
            header.set_gid(0);
            header.set_size(0);
            if let Form::Cache { latest } = self.form {
                header.set_mtime(super::to_nanoseconds(about.modified()?.min(latest)));
            }
            if about.is_dir() {
                header.set_entry_type(EntryType::Directory);
                archive.append_data(&mut header, path, io::empty())?;
            } else if about.is_symlink() {
                header.set_entry_type(EntryType::Symlink);
                let target = fs::read_link(self.folder.join(path)).map_err(unreadable)?;
                // `append_link` tidies a short target, and `dir/` is not the same link as `dir`.
                match header.set_link_name_literal(target.as_os_str().as_encoded_bytes()) {
                    Ok(()) => archive.append_data(&mut header, path, io::empty())?,
                    Err(_) => archive.append_link(&mut header, path, target)?,
                }
            } else if let Some(target) = self.link_target(entry) {
                header.set_entry_type(EntryType::Link);
                archive.append_link(&mut header, path, target)?;
            } else {
                header.set_entry_type(EntryType::Regular);
                header.set_size(about.len());
                let file = self.open(path, &mut parent).map_err(unreadable)?;
                let mut content = BufReader::with_capacity(BUFFER.min(about.len() as usize), file).take(about.len());
                archive.append_data(&mut header, path, &mut content)?;
                if content.limit() > 0 {
                    return Err(unreadable(io::Error::other("it shrank while it was being saved")));
                }
            }
        }
        Ok(archive.into_inner()?.flush()?)
    }
}
