//! Writes the files of an archive. Small ones are gathered, and written by other threads while more are read.

use std::collections::VecDeque;
use std::fs::{File, Permissions};
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::thread::JoinHandle;
use std::time::SystemTime;

use rustix::fs::{Mode, OFlags};

use crate::parallel::THREADS;

/// A run of zeros of this length becomes a hole.
const BLOCK: usize = 4096;
const ZEROS: [u8; BLOCK] = [0; BLOCK];

pub const SMALL_FILE: u64 = 64 * 1024;
const BATCH_SIZE: usize = 2 << 20;
const BATCH_FILES: usize = 512;

/// A file's mode and time.
pub type Properties = (u32, SystemTime);

pub fn about(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}

/// A file that is being written. Runs of zeros become holes.
pub struct NewFile {
    file: File,
    size: u64,
    ends_in_hole: bool,
}

impl NewFile {
    pub fn create(folder: impl std::os::fd::AsFd, path: &Path, mode: u32) -> io::Result<Self> {
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        Ok(Self {
            file: rustix::fs::openat(folder, path, flags, Mode::from_raw_mode(mode))?.into(),
            size: 0,
            ends_in_hole: false,
        })
    }

    pub fn append(&mut self, mut rest: &[u8]) -> io::Result<()> {
        let holes: Vec<bool> = rest.chunks(BLOCK).map(|block| block == ZEROS).collect();
        for run in holes.chunk_by(bool::eq) {
            let (bytes, later) = rest.split_at(rest.len().min(run.len() * BLOCK));
            self.ends_in_hole = run[0];
            if !self.ends_in_hole {
                self.file.write_all_at(bytes, self.size)?;
            }
            self.size += bytes.len() as u64;
            rest = later;
        }
        Ok(())
    }

    pub fn finish(self, (mode, time): Properties) -> io::Result<()> {
        if self.ends_in_hole {
            self.file.set_len(self.size)?;
        }
        self.file.set_modified(time)?;
        // The umask may have taken something away. Looking is cheaper than a change, which the file system journals.
        if self.file.metadata()?.permissions().mode() & 0o777 != mode {
            self.file.set_permissions(Permissions::from_mode(mode))?;
        }
        Ok(())
    }
}

#[derive(Default)]
struct Batch {
    /// Each with its part of `contents`.
    files: Vec<(PathBuf, Properties, Range<usize>)>,
    contents: Vec<u8>,
}

impl Batch {
    fn write(&self, top: &Path) -> io::Result<()> {
        for files in self.files.chunk_by(|a, b| a.0.parent() == b.0.parent()) {
            let parent = files[0].0.parent().unwrap_or(Path::new(""));
            let folder = File::open(top.join(parent)).map_err(about(parent))?;
            for (path, properties, content) in files {
                let write = || {
                    let mut file =
                        NewFile::create(&folder, path.file_name().unwrap_or_default().as_ref(), properties.0)?;
                    file.append(&self.contents[content.clone()])?;
                    file.finish(*properties)
                };
                write().map_err(about(path))?;
            }
        }
        Ok(())
    }
}

/// When this is dropped, none of its threads writes any more.
pub struct SmallFiles {
    top: PathBuf,
    batch: Batch,
    writers: VecDeque<JoinHandle<io::Result<()>>>,
}

impl SmallFiles {
    pub fn new(top: PathBuf) -> Self {
        Self { top, batch: Batch::default(), writers: VecDeque::new() }
    }

    /// The file's folder must exist.
    pub fn add(&mut self, path: &Path, properties: Properties, content: &mut impl Read) -> io::Result<()> {
        let start = self.batch.contents.len();
        content.read_to_end(&mut self.batch.contents)?;
        self.batch.files.push((path.into(), properties, start..self.batch.contents.len()));
        if self.batch.contents.len() >= BATCH_SIZE || self.batch.files.len() >= BATCH_FILES {
            self.wait_until_at_most(*THREADS - 1)?;
            let contents = Vec::with_capacity(BATCH_SIZE + SMALL_FILE as usize);
            let batch = std::mem::replace(&mut self.batch, Batch { files: Vec::new(), contents });
            let top = self.top.clone();
            self.writers.push_back(std::thread::Builder::new().spawn(move || batch.write(&top))?);
        }
        Ok(())
    }

    fn wait_until_at_most(&mut self, writers: usize) -> io::Result<()> {
        while self.writers.len() > writers
            && let Some(oldest) = self.writers.pop_front()
        {
            oldest.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        }
        Ok(())
    }

    /// Returns once all files are written.
    pub fn flush(&mut self) -> io::Result<()> {
        std::mem::take(&mut self.batch).write(&self.top)?;
        self.wait_until_at_most(0)
    }
}

impl Drop for SmallFiles {
    fn drop(&mut self) {
        self.writers.drain(..).for_each(|writer| drop(writer.join()));
    }
}
