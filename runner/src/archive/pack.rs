//! Writes the archive of a selection. It is written twice: once for its digest, and once to be sent.

use std::collections::HashMap;
use std::fs::{self, File, Metadata};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use memchr::memmem;
use pipeline_core::ids::{Digest, Digester};
use pipeline_core::protocol::{HardLinks, MAX_HARD_LINKS};
use tar::{Builder, EntryType, Header};

use super::{PackError, Selection};

const BUFFER: usize = 256 * 1024;

/// How the further names of a hard-linked file are written.
#[derive(Clone, Copy, PartialEq)]
pub enum Links {
    /// For artifacts, whose digest must not depend on them.
    AsCopies,
    AsLinks,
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
    links: Links,
}

#[derive(Debug, Clone, Copy)]
pub struct Packed {
    pub digest: Digest,
    pub size: u64,
    /// Whether the text that was looked for is in a file or a link.
    pub has_text: bool,
}

/// Digests what is written, and looks for a text in it.
struct Inspector<'a> {
    digester: Digester,
    /// `None` once it is found.
    wanted: Option<&'a [u8]>,
    /// The end of what came before, in which the text may have begun.
    window: Vec<u8>,
}

impl Write for Inspector<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.digester.update(bytes);
        if let Some(text) = self.wanted {
            self.window.extend_from_slice(bytes);
            self.wanted = memmem::find(&self.window, text).is_none().then_some(text);
            self.window.drain(..self.window.len().saturating_sub(text.len()));
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Archive {
    pub fn of(selection: &Selection, links: Links) -> Self {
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
        Self { folder: selection.folder.clone(), entries, links }
    }

    pub fn hard_links(&self) -> HardLinks {
        let mut links: HardLinks =
            self.entries.iter().enumerate().filter_map(|(at, entry)| Some((at, entry.first?))).collect();
        links.sort_by_key(|(at, _)| std::cmp::Reverse(self.entries[*at].about.len()));
        links.truncate(MAX_HARD_LINKS);
        links
    }

    fn link_target(&self, entry: &Entry) -> Option<&PathBuf> {
        entry.first.filter(|_| self.links == Links::AsLinks).map(|first| &self.entries[first].path)
    }

    /// Reads all the files, and writes nothing. `text` is looked for on the way.
    pub fn inspect(&self, limit: u64, text: Option<&[u8]>) -> Result<Packed, PackError> {
        let files = self.entries.iter().filter(|entry| entry.about.is_file() && self.link_target(entry).is_none());
        if files.fold(0, |size: u64, entry| size.saturating_add(entry.about.len())) > limit {
            return Err(PackError::TooLarge(limit));
        }
        let mut inspector = Inspector { digester: Digester::default(), wanted: text, window: Vec::new() };
        self.write(&mut inspector)?;
        let Inspector { digester, wanted, .. } = inspector;
        if digester.size() > limit {
            return Err(PackError::TooLarge(limit));
        }
        Ok(Packed { digest: digester.digest(), size: digester.size(), has_text: wanted != text })
    }

    pub fn write(&self, to: impl Write) -> Result<(), PackError> {
        let mut archive = Builder::new(BufWriter::with_capacity(BUFFER, to));
        for entry in &self.entries {
            let Entry { path, about, .. } = entry;
            let real = self.folder.join(path);
            let unreadable = |cause| PackError::Unreadable { path: path.clone(), cause };
            let mut header = Header::new_gnu();
            header.set_mode(about.mode() & 0o777);
            header.set_uid(0);
            header.set_gid(0);
            header.set_size(0);
            if about.is_dir() {
                header.set_entry_type(EntryType::Directory);
                archive.append_data(&mut header, path, io::empty())?;
            } else if about.is_symlink() {
                header.set_entry_type(EntryType::Symlink);
                let target = fs::read_link(&real).map_err(unreadable)?;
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
                let file = File::open(&real).map_err(unreadable)?;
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
