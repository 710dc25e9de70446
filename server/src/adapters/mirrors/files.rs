//! Files and folders at a pinned commit, with each submodule as the folder that a checkout has for it.

use std::collections::{BTreeMap, BTreeSet};

use pipeline_core::definition::settings::Files;
use pipeline_core::git::{ObjectId, Pin};
use pipeline_core::language::MAX_FILE_SIZE;
use pipeline_core::text::wording::shortened;
use tempfile::TempDir;

use super::git::Git;
use super::{Mirrors, SCRATCH, fetch};
use crate::error::{Error, Result};

/// For all the files of one call.
const MAX_TOGETHER: usize = 16 << 20;

const CHECK: [&str; 2] = ["--batch-check", "--follow-symlinks"];

pub struct Tree {
    git: Git,
    /// The commit, or one that joins it with its submodules.
    id: ObjectId,
    commit: ObjectId,
    _scratch: Option<TempDir>,
}

/// As `git fast-import` takes a path.
fn quoted(path: &str) -> String {
    format!("\"{}\"", path.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n"))
}

impl Mirrors {
    pub async fn tree(&self, pin: &Pin) -> Result<Tree> {
        let (root, _) = self.holding_with(&pin.root, None).await?;
        let commit = pin.root.commit.clone();
        if pin.submodules.is_empty() {
            return Ok(Tree { git: root, id: commit.clone(), commit, _scratch: None });
        }
        // A scratch repository borrows the objects of all the mirrors, and joins their trees in one.
        let under = self.folder.join(SCRATCH);
        let scratch = std::fs::create_dir_all(&under).and_then(|()| TempDir::new_in(under)).map_err(Error::storage)?;
        let git = Git { url: root.url, ..Git::at(scratch.path().join("joined")) };
        fetch::init(&git, &commit).await?;
        let mut alternates = String::new();
        for checkout in pin.checkouts() {
            let objects = std::path::absolute(self.holding(checkout).await?.folder.join("objects"));
            alternates += &format!("{}\n", objects.map_err(Error::storage)?.display());
        }
        std::fs::write(git.folder.join("objects/info/alternates"), alternates).map_err(Error::storage)?;

        let names = Vec::from_iter(pin.submodules.iter().map(|it| format!("{}^{{tree}}", it.checkout.commit)));
        let mut script = format!("commit refs/joined\nmark :1\ncommitter <> 0 +0000\ndata 0\nfrom {commit}\n");
        for (submodule, tree) in pin.submodules.iter().zip(git.look_up(&names).await?) {
            let (tree, _) =
                tree.ok_or_else(|| git.failure(&format!("it has lost `{}`", shortened(&submodule.path))))?;
            script += &format!("M 040000 {tree} {}\n", quoted(&submodule.path));
        }
        script += "\nget-mark :1\n";
        let joined = git.bytes(&["-c", "core.fsync=none", "fast-import", "--quiet"], &script).await?;
        let id = String::from_utf8_lossy(&joined).trim().to_owned().try_into().map_err(Error::internal)?;
        Ok(Tree { git, id, commit, _scratch: Some(scratch) })
    }
}

impl Tree {
    /// A pipeline file.
    pub async fn read_file(&self, path: &str) -> Result<Vec<u8>> {
        self.read_files([path.into()].into()).await?.remove(path).ok_or_else(|| {
            Error::Invalid(format!("there is no {}; commit it, or name another file with --file", self.place(path)))
        })
    }

    /// Those of the paths that are files, or links to files in the same commit.
    pub async fn read_files(&self, mut paths: BTreeSet<String>) -> Result<Files> {
        let git = &self.git;
        paths.retain(|path| !path.contains(char::is_control));
        if paths.is_empty() {
            return Ok(Files::new());
        }
        let names: String = paths.iter().map(|path| format!("{}:{path}\n", self.id)).collect();
        let listing = git.batch_check(&CHECK, &names).await?;
        let mut blobs = Vec::new();
        let mut missing = Vec::new();
        let mut lines = listing.lines();
        for path in paths {
            match lines.next().unwrap_or_default().split(' ').collect::<Vec<_>>()[..] {
                [id, "blob", size] => blobs.extend(size.parse::<usize>().ok().map(|size| (path, id, size))),
                // A link that leads nowhere takes two lines.
                ["dangling" | "loop" | "notdir" | "symlink", _] => drop(lines.next()),
                [.., "missing"] => missing.push(path),
                _ => {}
            }
        }
        self.check_absent(&missing).await?;
        if let Some((path, ..)) = blobs.iter().find(|(.., size)| *size > MAX_FILE_SIZE) {
            return Err(Error::TooLarge(format!(
                "{} is larger than the limit of {} MiB",
                self.place(path),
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
        let contents = git.bytes(&["cat-file", "--batch="], &ids).await?;
        let mut end = 0;
        let cut = |(path, _, size): (String, _, usize)| {
            end += size + 2;
            Ok((
                path,
                contents.get(end - size - 1..end - 1).ok_or_else(|| git.failure("a file is cut short"))?.to_vec(),
            ))
        };
        blobs.into_iter().map(cut).collect()
    }

    /// Every file, and every submodule that is not checked out, with its mode, kind and id.
    pub async fn entries(&self) -> Result<BTreeMap<String, String>> {
        let listing = self.git.bytes(&["ls-tree", "-r", "-z", self.id.as_str()], "").await?;
        let mut tree = BTreeMap::<String, String>::new();
        // Names that are not UTF-8 may read the same, and each must count.
        for (about, path) in String::from_utf8_lossy(&listing).split('\0').filter_map(|entry| entry.split_once('\t')) {
            *tree.entry(path.into()).or_default() += about;
        }
        Ok(tree)
    }

    /// Every file below the folder, with paths from there. A folder that the commit lacks has none.
    pub async fn list_folder(&self, folder: &str) -> Result<Vec<String>> {
        if folder.contains(char::is_control) || folder.starts_with('/') || folder.split('/').any(|part| part == "..") {
            return Ok(Vec::new());
        }
        let found = self.git.batch_check(&CHECK, &format!("{}:{folder}\n", self.id)).await?;
        let tree = match found.trim_end().split(' ').collect::<Vec<_>>()[..] {
            [tree, "tree", _] => tree,
            [.., "missing"] => return self.check_absent(&[folder.into()]).await.map(|()| Vec::new()),
            _ => return Ok(Vec::new()),
        };
        let listing = self.git.text(&["ls-tree", "-r", "-z", "--name-only", tree]).await?;
        Ok(listing.split_terminator('\0').map(String::from).collect())
    }

    /// Git says "missing" both of a path that the commit lacks and of one whose object the mirror has lost.
    async fn check_absent(&self, paths: &[String]) -> Result<()> {
        if paths.is_empty() {
            return Ok(());
        }
        let listing = self.git.text(&["ls-tree", "-r", "-t", "-z", self.id.as_str()]).await?;
        let entries = listing.split('\0').filter_map(|entry| entry.split_once('\t'));
        let mut files = entries.filter(|(about, _)| !about.starts_with("160000")).map(|(_, path)| path);
        match files.find(|file| paths.iter().any(|path| path == file)) {
            Some(lost) => Err(self.git.failure(&format!("it has lost {}", self.place(lost)))),
            None => Ok(()),
        }
    }

    fn place(&self, path: &str) -> String {
        format!("`{}` at commit {}", shortened(path), self.commit.short())
    }
}
