//! Files and folders at a pinned commit.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::git::Checkout;
use pipeline_core::language::MAX_FILE_SIZE;
use pipeline_core::settings::Files;
use pipeline_core::wording::shortened;

use super::Mirrors;
use crate::error::{Error, Result};

/// For all the files of one call.
const MAX_TOGETHER: usize = 16 << 20;

impl Mirrors {
    /// A pipeline file.
    pub async fn read_file(&self, checkout: &Checkout, path: &str) -> Result<Vec<u8>> {
        self.read_files(checkout, [path.into()].into()).await?.remove(path).ok_or_else(|| {
            Error::Invalid(format!(
                "there is no {}; commit it, or name another file with --file",
                place(checkout, path)
            ))
        })
    }

    /// Those of the paths that are files, or links to files in the same commit.
    pub async fn read_files(&self, checkout: &Checkout, mut paths: BTreeSet<String>) -> Result<Files> {
        let git = self.holding(checkout).await?;
        paths.retain(|path| !path.contains(char::is_control));
        if paths.is_empty() {
            return Ok(Files::new());
        }
        let names: String = paths.iter().map(|path| format!("{}:{path}\n", checkout.commit)).collect();
        let listing = git.bytes(&["cat-file", "--batch-check", "--follow-symlinks"], &names).await?;
        let (listing, mut blobs) = (String::from_utf8_lossy(&listing), Vec::new());
        let mut lines = listing.lines();
        for path in paths {
            match lines.next().unwrap_or_default().split(' ').collect::<Vec<_>>()[..] {
                [id, "blob", size] => blobs.extend(size.parse::<usize>().ok().map(|size| (path, id, size))),
                // A link that leads nowhere takes two lines.
                ["dangling" | "loop" | "notdir" | "symlink", _] => drop(lines.next()),
                _ => {}
            }
        }
        if let Some((path, ..)) = blobs.iter().find(|(.., size)| *size > MAX_FILE_SIZE) {
            return Err(Error::TooLarge(format!(
                "{} is larger than the limit of {} MiB",
                place(checkout, path),
                MAX_FILE_SIZE >> 20
            )));
        }
        if blobs.iter().map(|(.., size)| size).sum::<usize>() > MAX_TOGETHER {
            return Err(Error::TooLarge(format!(
                "the files of the settings, or the fragments, pass the limit of {} MiB",
                MAX_TOGETHER >> 20
            )));
        }
        let ids: String = blobs.iter().map(|(_, id, _)| format!("{id}\n")).collect();
        // Each comes between an empty heading's newline and one of its own.
        let (contents, mut end) = (git.bytes(&["cat-file", "--batch="], &ids).await?, 0);
        let cut = |(path, _, size): (String, _, usize)| {
            end += size + 2;
            Ok((
                path,
                contents.get(end - size - 1..end - 1).ok_or_else(|| git.failure("a file is cut short"))?.to_vec(),
            ))
        };
        blobs.into_iter().map(cut).collect()
    }

    /// Every file and submodule, with its mode, kind and id.
    pub async fn tree(&self, checkout: &Checkout) -> Result<BTreeMap<String, String>> {
        let listing =
            self.holding(checkout).await?.bytes(&["ls-tree", "-r", "-z", checkout.commit.as_str()], "").await?;
        let mut tree = BTreeMap::<String, String>::new();
        // Names that are not UTF-8 may read the same, and each must count.
        for (about, path) in String::from_utf8_lossy(&listing).split('\0').filter_map(|entry| entry.split_once('\t')) {
            *tree.entry(path.into()).or_default() += about;
        }
        Ok(tree)
    }

    /// Every file below the folder, with paths from there. A folder that the commit lacks has none.
    pub async fn list_folder(&self, checkout: &Checkout, folder: &str) -> Result<Vec<String>> {
        let tree = format!("{}:{folder}", checkout.commit);
        match self.holding(checkout).await?.text(&["ls-tree", "-r", "-z", "--name-only", &tree]).await {
            Err(Error::Source(said))
                if ["Not a valid object name", "not a tree object", "relative path"]
                    .iter()
                    .any(|it| said.contains(it)) =>
            {
                Ok(Vec::new())
            }
            listing => Ok(listing?.split_terminator('\0').map(String::from).collect()),
        }
    }
}

fn place(checkout: &Checkout, path: &str) -> String {
    format!("`{}` at commit {}", shortened(path), checkout.commit.short())
}
