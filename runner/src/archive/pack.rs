use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use pipeline_core::ids::{Digest, Digester};
use tar::{Builder, EntryType, Header};

use super::PackError;
use super::select::select;

const BUFFER: usize = 256 * 1024;

struct Digesting {
    file: File,
    digester: Digester,
}

impl Write for Digesting {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let written = self.file.write(bytes)?;
        self.digester.update(&bytes[..written]);
        Ok(written)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// Writes the archive of what `patterns` match to `to`, and returns its digest and size.
pub fn pack(workspace: &Path, patterns: &[String], to: &Path, limit: u64) -> Result<(Digest, u64), PackError> {
    let paths = select(workspace, patterns)?;
    let writer = Digesting { file: File::create(to)?, digester: Digester::default() };
    let mut archive = Builder::new(BufWriter::with_capacity(BUFFER, writer));
    let mut paths = paths.iter().peekable();
    while let Some(path) = paths.next() {
        let real = workspace.join(path);
        let unreadable = |cause| PackError::Unreadable { path: path.clone(), cause };
        // A link that the selection went through is saved as the folder that it stands for.
        let was_entered = paths.peek().is_some_and(|next| next.starts_with(path))
            || patterns
                .iter()
                .any(|pattern| pattern.ends_with('/') && Path::new(pattern.trim_start_matches("./")) == path);
        let about = if was_entered { real.metadata() } else { real.symlink_metadata() }.map_err(unreadable)?;

        let mut header = Header::new_gnu();
        header.set_mode(about.permissions().mode() & 0o777);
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
        } else if about.is_file() {
            if archive.get_ref().get_ref().digester.size().saturating_add(about.len()) > limit {
                return Err(PackError::TooLarge(limit));
            }
            header.set_entry_type(EntryType::Regular);
            header.set_size(about.len());
            let file =
                BufReader::with_capacity(BUFFER.min(about.len() as usize), File::open(&real).map_err(unreadable)?);
            let mut content = file.take(about.len());
            archive.append_data(&mut header, path, &mut content)?;
            if content.limit() > 0 {
                return Err(unreadable(io::Error::other("it shrank while it was being saved")));
            }
        } else {
            return Err(PackError::Special(path.clone()));
        }
    }
    let Digesting { digester, .. } = archive.into_inner()?.into_inner().map_err(io::IntoInnerError::into_error)?;
    if digester.size() > limit {
        return Err(PackError::TooLarge(limit));
    }
    Ok((digester.digest(), digester.size()))
}
