//! Copies a working tree, as it stands, into a commit of a scratch repository.
//!
//! `pipeline run` takes that for its source, so its stages get the same kind of checkout as on a
//! server. The user's own repository is only read.

mod history;

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use pipeline_core::git::REPOSITORY_VARIABLES;

use crate::failure::{Failure, Result};

/// Outside a repository nothing says where a project ends, and the folder may be someone's home.
const MAX_LOOSE_FILES: usize = 100_000;
const MAX_LOOSE_BYTES: u64 = 2 << 30;

pub fn git(folder: &Path) -> Command {
    let mut command = Command::new("git");
    for name in REPOSITORY_VARIABLES {
        command.env_remove(name);
    }
    command.current_dir(folder);
    command
}

fn output(command: &mut Command) -> Result<Vec<u8>> {
    let output = command.output().map_err(|error| Failure::new(format!("cannot run git: {error}; install it")))?;
    if !output.status.success() {
        return Err(Failure::cannot("copy the working tree")(String::from_utf8_lossy(&output.stderr).trim()));
    }
    Ok(output.stdout)
}

fn text(command: &mut Command) -> Result<String> {
    Ok(String::from_utf8_lossy(&output(command)?).trim_end().to_owned())
}

/// The files that a copy of the tree would have.
pub fn list(tree: &Path) -> Result<Vec<PathBuf>> {
    let mut lister = git(tree);
    let scratch = tempfile::tempdir()?;
    if !tree.join(".git").exists() {
        output(git(tree).args(["init", "--quiet", "--bare", "--template="]).arg(scratch.path()))?;
        lister.env("GIT_DIR", scratch.path()).env("GIT_WORK_TREE", tree);
    }
    files(tree, lister)
}

/// Makes the bare repository `to`, whose `HEAD` holds every file of `tree` that git does not ignore.
pub fn take(tree: &Path, to: &Path) -> Result {
    let is_repository = tree.join(".git").exists();
    if is_repository {
        output(
            git(tree).args(["clone", "--quiet", "--bare", "--shared", "--single-branch", "--template=", "."]).arg(to),
        )?;
    } else {
        output(git(tree).args(["init", "--quiet", "--bare", "--initial-branch=main", "--template="]).arg(to))?;
    }
    let scratch = || {
        let mut command = git(tree);
        // Without the user's filters, such as LFS, files are taken as they are on disk.
        command
            .env("GIT_DIR", to)
            .env("GIT_WORK_TREE", tree)
            .env("GIT_CONFIG_GLOBAL", "/dev/null")
            .env("GIT_CONFIG_NOSYSTEM", "1");
        command.args([
            "-c",
            "core.looseCompression=1",
            "-c",
            "user.name=pipeline run",
            "-c",
            "user.email=pipeline@localhost",
        ]);
        command
    };

    let files = files(tree, if is_repository { git(tree) } else { scratch() })?;
    let size = || {
        files.iter().filter_map(|file| tree.join(file).symlink_metadata().ok()).map(|about| about.len()).sum::<u64>()
    };
    if !is_repository && (files.len() > MAX_LOOSE_FILES || size() > MAX_LOOSE_BYTES) {
        return Err(Failure::new(format!(
            "{} is no git repository and holds more than {MAX_LOOSE_FILES} files or 2 GiB; give the pipeline a folder of its own",
            tree.display()
        )));
    }
    let list = to.join("files");
    std::fs::write(
        &list,
        files.iter().flat_map(|file| [file.as_os_str().as_bytes(), b"\0"]).collect::<Vec<_>>().concat(),
    )?;
    output(scratch().args(["update-index", "--add", "-z", "--stdin"]).stdin(File::open(list)?))?;

    let content = text(scratch().arg("write-tree"))?;
    let committed = text(scratch().args(["rev-parse", "--verify", "HEAD^{tree}"])).ok();
    if committed.as_ref() != Some(&content) {
        let parent = committed.iter().flat_map(|_| ["-p", "HEAD"]);
        let commit = text(scratch().args(["commit-tree", &content, "-m", "Uncommitted changes"]).args(parent))?;
        output(scratch().args(["update-ref", "HEAD", &commit]))?;
    }
    if is_repository {
        history::add_branches(tree, to)?;
        history::complete_or_cut(tree, to)?;
    }
    Ok(())
}

/// Puts a ref at the snapshot's own commit.
pub fn name_commit(snapshot: &Path, git_ref: &str) -> Result {
    output(git(snapshot).env("GIT_DIR", ".").args(["update-ref", git_ref, "HEAD"])).map(drop)
}

/// Submodules are taken as plain folders, so that their uncommitted changes count too.
fn files(folder: &Path, mut lister: Command) -> Result<Vec<PathBuf>> {
    let listing = output(lister.args(["ls-files", "--cached", "--others", "--exclude-standard", "-z"]))?;
    let mut found = Vec::new();
    for name in
        listing.split(|&byte| byte == 0).filter(|name| !name.is_empty()).map(|name| Path::new(OsStr::from_bytes(name)))
    {
        let path = folder.join(name);
        match path.symlink_metadata() {
            // Git still lists the files of a folder that a link has replaced.
            _ if path.ancestors().skip(1).take_while(|above| *above != folder).any(Path::is_symlink) => {}
            Ok(about) if about.is_file() || about.is_symlink() => found.push(name.into()),
            Ok(_) if path.join(".git").exists() => {
                found.extend(files(&path, git(&path))?.iter().map(|inner| name.join(inner)))
            }
            // Deleted, or a submodule that is not checked out.
            _ => {}
        }
    }
    Ok(found)
}
