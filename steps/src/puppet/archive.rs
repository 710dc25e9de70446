//! Puts Puppet code and generated files into tar archives.

use std::io::{self, Write};
use std::path::Path;

use tar::{Builder, Header, HeaderMode};
use walkdir::WalkDir;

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
    let mut header = Header::new_gnu();
    header.set_size(text.len() as u64);
    header.set_mode(0o600);
    header.set_uid(0);
    header.set_gid(0);
    // tar warns of a time of 0.
    header.set_mtime(1);
    tar.append_data(&mut header, path, text.as_bytes())
}
