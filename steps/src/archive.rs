//! Archives: those that are sent to hosts, and those that modules and recipes come in.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use tar::{Builder, Header, HeaderMode};
use walkdir::WalkDir;

use crate::error::Result;
use crate::{http, tool};

/// Links are replaced by what they lead to, since that is not on the host. `.git` is left out.
pub fn add_code(tar: &mut Builder<impl Write>, at: &Path, folder: &Path) -> io::Result<()> {
    tar.mode(HeaderMode::Deterministic);
    tar.follow_symlinks(true);
    for entry in WalkDir::new(folder)
        .follow_links(true)
        .sort_by_file_name()
        .into_iter()
        .filter_entry(|entry| entry.file_name() != ".git")
    {
        let entry = match entry {
            // Such as the link from a module's fixtures back to the module.
            Err(error) if error.path().is_some_and(Path::is_symlink) => continue,
            entry => entry?,
        };
        if entry.file_type().is_file() || entry.file_type().is_dir() {
            tar.append_path_with_name(
                entry.path(),
                at.join(entry.path().strip_prefix(folder).map_err(io::Error::other)?),
            )?;
        }
    }
    Ok(())
}

pub fn add_text(tar: &mut Builder<impl Write>, path: &str, text: &str) -> io::Result<()> {
    add_bytes(tar, path, 0o600, text.len() as u64, text.as_bytes())
}

pub fn add_bytes(tar: &mut Builder<impl Write>, path: &str, mode: u32, size: u64, bytes: impl Read) -> io::Result<()> {
    let mut header = Header::new_gnu();
    header.set_size(size);
    header.set_mode(mode);
    header.set_uid(0);
    header.set_gid(0);
    // tar warns of a time of 0.
    header.set_mtime(1);
    tar.append_data(&mut header, path, bytes)
}

pub fn is_url(text: &str) -> bool {
    text.starts_with("http://") || text.starts_with("https://")
}

/// Unpacks a tarball or a zip file, from a path or a URL. Most wrap all in one folder, which is none of `parts`.
pub async fn fetch(place: &str, scratch: &Path, parts: &[&str]) -> Result<PathBuf> {
    let file = if is_url(place) { scratch.join("download") } else { std::path::absolute(place)? };
    let to = scratch.join("unpacked");
    if is_url(place) {
        http::download(place, &file).await?;
    }
    std::fs::create_dir(&to)?;
    let mut magic = [0; 4];
    let is_zip =
        std::fs::File::open(&file).and_then(|mut it| it.read_exact(&mut magic)).is_ok() && magic == *b"PK\x03\x04";
    let (mut command, before, between) = match is_zip {
        true => (tool::UNZIP.command()?, ["-q", "-n"], "-d"),
        false => (tool::TAR.command()?, ["--no-same-owner", "-xf"], "-C"),
    };
    tool::succeed(
        command.args(before).arg(file).arg(between).arg(&to),
        if is_zip { "unpack the zip file" } else { "unpack the tarball" },
    )
    .await?;
    let entries: Vec<PathBuf> =
        to.read_dir()?.map(|entry| entry.map(|entry| entry.path())).collect::<Result<_, _>>()?;
    confined(&match &entries[..] {
        [only] if only.is_dir() && !only.is_symlink() && !parts.iter().any(|inner| only.ends_with(inner)) => {
            only.clone()
        }
        _ => to,
    })
}

/// Links are followed when code is shipped, so someone else's module must not lead to the runner's own files.
pub fn confined(folder: &Path) -> Result<PathBuf> {
    let folder = folder.canonicalize()?;
    for entry in walkdir::WalkDir::new(&folder) {
        let link = entry.map_err(std::io::Error::from)?.into_path();
        if link.is_symlink() && link.canonicalize().is_ok_and(|target| !target.starts_with(&folder)) {
            tell!(
                "Leaving out {}, a link that leads out of the rest",
                link.strip_prefix(&folder).unwrap_or(&link).display()
            );
            std::fs::remove_file(link)?;
        }
    }
    Ok(folder)
}
