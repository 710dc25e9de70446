//! The list of a backup's files with their digests, as `sha256sum` writes it.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Component, Path};

use pipeline_core::ids::{Digest, Digester};

use super::{Checked, Flaw, Result};
use crate::StartError;
use crate::data_folder::SUMS;

/// Also hands the bytes to `copy`.
fn digest(mut file: File, copy: &mut dyn Write) -> io::Result<Digester> {
    let (mut digester, mut buffer) = (Digester::default(), vec![0; 64 << 10]);
    while let length @ 1.. = file.read(&mut buffer)? {
        digester.update(&buffer[..length]);
        copy.write_all(&buffer[..length])?;
    }
    Ok(digester)
}

/// All that was written is on disk before the list appears.
pub fn write(folder: &Path) -> io::Result<()> {
    let mut list = BufWriter::new(tempfile::NamedTempFile::new_in(folder)?);
    for entry in walkdir::WalkDir::new(folder).sort_by_file_name() {
        let entry = entry?;
        let file = File::open(entry.path())?;
        file.sync_all()?;
        if entry.file_type().is_file() && entry.path() != list.get_ref().path() {
            let path = entry.path().strip_prefix(folder).map_err(io::Error::other)?;
            writeln!(list, "{}  {}", digest(file, &mut io::sink())?.digest(), path.display())?;
        }
    }
    let list = list.into_inner()?;
    list.as_file().sync_all()?;
    list.persist(folder.join(SUMS))?;
    File::open(folder)?.sync_all()
}

/// Reads each file of the list. `copy_to` gets those that are there, damaged or not.
pub fn check(folder: &Path, copy_to: Option<&Path>) -> Result<Checked> {
    let (list, mut checked) = (folder.join(SUMS), Checked::default());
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
        checked.files += 1;
        let problem = match File::open(folder.join(&path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => "it is missing".into(),
            opened => {
                let read = opened.and_then(|file| match copy_to {
                    Some(to) => copy(file, &to.join(&path)),
                    None => digest(file, &mut io::sink()),
                });
                let found = read.map_err(StartError::cannot(
                    if copy_to.is_some() { "copy" } else { "read" },
                    &folder.join(&path),
                ))?;
                checked.bytes += found.size();
                if found.digest() == expected {
                    continue;
                }
                format!("its digest is {}", found.digest())
            }
        };
        checked.flaws.push(Flaw { path, problem, run: None });
    }
    Ok(checked)
}

fn copy(file: File, to: &Path) -> io::Result<Digester> {
    to.parent().map(fs::create_dir_all).transpose()?;
    let mut copy = File::options().write(true).create(true).truncate(true).mode(0o600).open(to)?;
    let digester = digest(file, &mut copy)?;
    copy.sync_all().map(|()| digester)
}
