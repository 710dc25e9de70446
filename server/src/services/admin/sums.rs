//! The list of a backup's files with their digests, as `sha256sum` writes it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path};

use pipeline_core::ids::{Digest, Digester};
use walkdir::{DirEntry, WalkDir};

use super::inventory::ALTERED;
use super::{Checked, Flaw, Result};
use crate::adapters::data_folder::{DATABASE, SUMS, SUMS_TO_COME};
use crate::start_error::StartError;

/// The top of a file system has it, and only root may look in.
pub const LOST_AND_FOUND: &str = "lost+found";

fn contents(folder: &Path) -> impl Iterator<Item = walkdir::Result<DirEntry>> {
    let counts = |entry: &DirEntry| [LOST_AND_FOUND, SUMS, SUMS_TO_COME].iter().all(|it| entry.file_name() != *it);
    WalkDir::new(folder).sort_by_file_name().into_iter().filter_entry(counts)
}

/// Marks the folder as a backup that is not whole yet.
pub fn begin(folder: &Path) -> io::Result<File> {
    let list = File::options().write(true).create_new(true).mode(0o600).open(folder.join(SUMS_TO_COME))?;
    File::open(folder)?.sync_all().map(|()| list)
}

/// All that was written is on disk before the list has its name.
pub fn finish(list: File, folder: &Path) -> io::Result<()> {
    let mut list = BufWriter::new(list);
    for entry in contents(folder) {
        let entry = entry?;
        let file = File::open(entry.path())?;
        file.sync_all()?;
        if entry.file_type().is_file() {
            let path = entry.path().strip_prefix(folder).map_err(io::Error::other)?;
            writeln!(list, "{}  {}", Digester::read(file)?.digest(), path.display())?;
        }
    }
    list.into_inner()?.sync_all()?;
    fs::rename(folder.join(SUMS_TO_COME), folder.join(SUMS))?;
    File::open(folder)?.sync_all()
}

/// Reads each file of the list. `copy_to` gets those that are there, damaged or not.
pub fn check(folder: &Path, copy_to: Option<&Path>) -> Result<Checked> {
    let list = folder.join(SUMS);
    let mut checked = Checked::default();
    // The list itself may have been cut short.
    let files = contents(folder).flatten().filter(|entry| entry.file_type().is_file());
    let mut unlisted = BTreeSet::from_iter(files.map(DirEntry::into_path).chain([folder.join(DATABASE)]));
    for (index, line) in
        BufReader::new(File::open(&list).map_err(StartError::cannot("read", &list))?).lines().enumerate()
    {
        let entry = line.and_then(|line| {
            let is_inside = |path: &str| Path::new(path).components().all(|part| matches!(part, Component::Normal(_)));
            let entry = line.split_once("  ").filter(|(_, path)| is_inside(path));
            let entry =
                entry.and_then(|(digest, path)| Some((Digest::try_from(digest.to_owned()).ok()?, path.to_owned())));
            entry.ok_or_else(|| io::Error::other(format!("line {} is not a digest and a path", index + 1)))
        });
        let (expected, path) = entry.map_err(StartError::cannot("read", &list))?;
        let file = folder.join(&path);
        unlisted.remove(&file);
        let problem = match File::open(&file).and_then(Digester::read) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => "it is missing".into(),
            Err(error) => format!("it cannot be read: {error}"),
            Ok(found) => {
                copy_to
                    .map(|to| copy(&file, &to.join(&path)))
                    .transpose()
                    .map_err(StartError::cannot("copy", &file))?;
                checked.files += 1;
                checked.bytes += found.size();
                if found.digest() == expected {
                    continue;
                }
                ALTERED.into()
            }
        };
        checked.flaws.push(Flaw { path, problem, run: None });
    }
    checked.flaws.extend(unlisted.iter().filter_map(|file| {
        let path = file.strip_prefix(folder).ok()?.display().to_string();
        Some(Flaw { path, problem: format!("it is not in {SUMS}"), run: None })
    }));
    Ok(checked)
}

fn copy(from: &Path, to: &Path) -> io::Result<()> {
    to.parent().map(fs::create_dir_all).transpose()?;
    let mut copy = File::options().write(true).create(true).truncate(true).mode(0o600).open(to)?;
    io::copy(&mut File::open(from)?, &mut copy)?;
    copy.sync_all()
}
