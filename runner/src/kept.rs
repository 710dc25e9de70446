//! What a runner keeps on disk between attempts: working trees and archives, within one limit.
//!
//! A step can write to the runner's disk. So the list of what is kept lives only in memory, and each item has a digest
//! there with which its user proves that the item is unchanged.

use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};
use std::{fs, io};

use pipeline_core::ids::Digest;
use rustix::fs::{AtFlags, CWD, Timespec, Timestamps, UTIME_NOW};

use crate::trash::Trash;
use crate::work_folder::random_text;

const MAX_ITEMS: usize = 1000;

/// Items are dropped while less than this share of the disk, and less than [`AMPLE_SPACE`], is free.
const RESERVE_DIVISOR: u64 = 10;
const AMPLE_SPACE: u64 = 10 << 30;

/// The file systems that record every change to a file in its change time: ext4, XFS, Btrfs, overlayfs, ZFS, F2FS and
/// bcachefs. Tmpfs misses writes through `mmap`, and network file systems cache their times.
const RELIABLE_FILE_SYSTEMS: [u32; 7] =
    [0xEF53, 0x5846_5342, 0x9123_683E, 0x794C_7630, 0x2FC1_2FC1, 0xF2F5_2010, 0xCA45_1A4E];

/// Twice the longest tick of the kernel's clock.
const MAX_TICK: Duration = Duration::from_millis(20);

pub struct Item {
    pub key: Digest,
    pub folder: PathBuf,
    /// In bytes on disk.
    pub size: u64,
    pub proof: Digest,
}

pub struct Kept {
    folder: PathBuf,
    limit: u64,
    /// The item that was used longest ago comes first.
    items: Mutex<VecDeque<Item>>,
    pub trash: Trash,
}

impl Kept {
    pub fn new(folder: PathBuf, limit: u64) -> Self {
        let is_reliable =
            rustix::fs::statfs(&folder).is_ok_and(|it| RELIABLE_FILE_SYSTEMS.contains(&(it.f_type as u32)));
        if limit > 0 && !is_reliable {
            tracing::info!(
                "workspaces are not kept, because the work folder's file system may not record every change"
            );
        }
        Self { folder, limit: if is_reliable { limit } else { 0 }, items: Mutex::default(), trash: Trash::new() }
    }

    fn items(&self) -> MutexGuard<'_, VecDeque<Item>> {
        self.items.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn has_room_for(&self, size: u64) -> bool {
        size < self.limit
    }

    pub fn has(&self, key: Digest) -> bool {
        self.items().iter().any(|item| item.key == key)
    }

    /// The folder and the proof of an item, which stays in the list and counts as just used.
    pub fn borrow(&self, key: Digest) -> Option<(PathBuf, Digest)> {
        let mut items = self.items();
        let position = items.iter().rposition(|item| item.key == key)?;
        let item = items.remove(position)?;
        items.push_back(item);
        items.back().map(|item| (item.folder.clone(), item.proof))
    }

    /// The free space on the disk, and how much of it should stay free.
    fn disk_space(&self) -> (u64, u64) {
        let space = |disk: rustix::fs::StatVfs| {
            (disk.f_bavail * disk.f_frsize, AMPLE_SPACE.min(disk.f_blocks * disk.f_frsize / RESERVE_DIVISOR))
        };
        rustix::fs::statvfs(&self.folder).map(space).unwrap_or_default()
    }

    pub fn spare_space(&self) -> u64 {
        let (free, reserve) = self.disk_space();
        free.saturating_sub(reserve)
    }

    /// An empty folder for an item.
    pub fn new_folder(&self) -> io::Result<PathBuf> {
        let folder = self.folder.join(&random_text()[..16]);
        fs::create_dir(&folder).map(|()| folder)
    }

    /// Takes out the newest of the items that match. The caller puts the item back or removes its folder.
    pub fn take(&self, matches: impl Fn(&Item) -> bool) -> Option<Item> {
        let mut items = self.items();
        let position = items.iter().rposition(matches)?;
        items.remove(position)
    }

    pub fn put(&self, item: Item) {
        if !self.has_room_for(item.size) {
            return self.trash.remove(item.folder);
        }
        self.items().push_back(item);
        self.make_room();
    }

    /// Drops the oldest items until the limit holds and the disk has its reserve.
    pub fn make_room(&self) {
        let mut items = self.items();
        let total: u64 = items.iter().map(|item| item.size).sum();
        if total == 0 {
            return;
        }
        let (free, reserve) = self.disk_space();
        let mut excess = total.saturating_sub(self.limit).max(reserve.saturating_sub(free));
        while (excess > 0 || items.len() > MAX_ITEMS)
            && let Some(oldest) = items.pop_front()
        {
            excess = excess.saturating_sub(oldest.size);
            self.trash.remove(oldest.folder);
        }
    }

    /// Waits until a change to a file would give it a later change time than any file has now. Returns `false` if
    /// the file system's clock is too coarse for that.
    pub fn wait_for_tick(&self) -> bool {
        let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
        let read_clock = || {
            let times = Timestamps { last_access: now, last_modification: now };
            rustix::fs::utimensat(CWD, &self.folder, &times, AtFlags::empty()).ok()?;
            self.folder.metadata().ok().map(|about| (about.ctime(), about.ctime_nsec()))
        };
        let first = read_clock();
        let began = Instant::now();
        loop {
            let is_late = began.elapsed() > MAX_TICK;
            if first.is_some() && read_clock() > first {
                return true;
            }
            if is_late {
                return false;
            }
            std::thread::sleep(Duration::from_micros(250));
        }
    }

    /// For a runner that exits.
    pub async fn close(&self) {
        let items = std::mem::take(&mut *self.items());
        items.into_iter().for_each(|item| self.trash.remove(item.folder));
        self.trash.wait_until_empty().await;
    }
}

/// Differs after any change to the file, once [`Kept::wait_for_tick`] has returned.
pub fn stamp(about: &fs::Metadata) -> Digest {
    Digest::of(format!("{:?}", (about.dev(), about.ino(), about.ctime(), about.ctime_nsec(), about.size())))
}

pub fn stamp_of(path: &Path) -> io::Result<Digest> {
    path.symlink_metadata().map(|about| stamp(&about))
}
