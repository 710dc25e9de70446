//! The history that a snapshot has behind its own commit.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use pipeline_core::git::RefList;

use super::{git, output, text};
use crate::failure::Result;

/// A partial clone that lacks more objects than this is not completed, since that would be done for each run.
const MAX_FETCHED: usize = 5000;

fn in_snapshot(snapshot: &Path) -> Command {
    let mut command = git(snapshot);
    command.env("GIT_DIR", ".");
    command
}

fn with_input(command: &mut Command, snapshot: &Path, input: &str) -> Result<Vec<u8>> {
    let file = snapshot.join("input");
    fs::write(&file, input)?;
    output(command.stdin(File::open(file)?))
}

/// Gives the snapshot the branches of the user's `origin`, or else the user's own, so that a stage finds `origin/main`.
pub fn add_branches(tree: &Path, snapshot: &Path) -> Result {
    // `git clone` does not share the objects of a shallow repository.
    let own_file = |name: &str| text(git(tree).args(["rev-parse", "--git-path", name])).map(|path| tree.join(path));
    let shallow = own_file("shallow")?;
    if shallow.exists() {
        let objects = own_file("objects")?.canonicalize()?;
        fs::write(snapshot.join("objects/info/alternates"), [objects.as_os_str().as_encoded_bytes(), b"\n"].concat())?;
        fs::copy(shallow, snapshot.join("shallow"))?;
    }
    let mut updates = String::new();
    for (prefix, depth) in [("refs/remotes/origin/", 3), ("refs/heads/", 2)] {
        if updates.is_empty() {
            let format = format!("--format=update {}%(refname:lstrip={depth}) %(objectname)", RefList::OF_ORIGIN);
            updates = String::from_utf8_lossy(&output(git(tree).args(["for-each-ref", &format, prefix]))?).into();
        }
    }
    with_input(in_snapshot(snapshot).args(["update-ref", "--stdin"]), snapshot, &updates).map(drop)
}

/// A partial clone lacks files of its history, and a server needs them all. They are fetched into the snapshot.
/// If that cannot be done, the snapshot has no history.
pub fn complete_or_cut(tree: &Path, snapshot: &Path) -> Result {
    let promisors = ["config", "--get-regexp", r"^(remote\..*\.promisor|extensions\.partialclone)$"];
    if !git(tree).args(promisors).output()?.status.success() {
        return Ok(());
    }
    let Err(why) = complete(tree, snapshot) else { return Ok(()) };
    tell!("warning: stages get no history and no other branch, because this is a partial clone and {why}");
    let head = text(in_snapshot(snapshot).args(["rev-parse", "HEAD"]))?;
    let others = ["for-each-ref", "--format=%(objectname) %(*objectname) delete %(refname)"];
    let others = text(in_snapshot(snapshot).args(others))?;
    let deletions = others.lines().filter(|line| !line.contains(&head)).filter_map(|line| line.splitn(3, ' ').nth(2));
    let deletions: String = deletions.map(|line| format!("{line}\n")).collect();
    with_input(in_snapshot(snapshot).args(["update-ref", "--stdin"]), snapshot, &deletions)?;
    Ok(fs::write(snapshot.join("shallow"), head + "\n")?)
}

/// Each goes on "this is a partial clone and".
#[derive(Debug, thiserror::Error)]
enum Incomplete {
    #[error("what it lacks cannot be fetched")]
    CannotFetch,
    #[error("it lacks more than {MAX_FETCHED} objects")]
    TooMuchMissing,
    #[error("its remote lacks some objects too")]
    MissingInRemote,
}

/// Fetches the objects that a partial clone lacks.
fn complete(tree: &Path, snapshot: &Path) -> Result<(), Incomplete> {
    let cannot_fetch = |_| Incomplete::CannotFetch;
    let list = ["rev-list", "--objects", "--all", "--missing=print", "--quiet"];
    let mut fetched = 0;
    let mut before = String::new();
    // A clone without trees shows what it lacks one level at a time.
    loop {
        let missing = text(in_snapshot(snapshot).args(list)).map_err(cannot_fetch)?.replace('?', "");
        fetched += missing.lines().count();
        if missing.is_empty() {
            return Ok(());
        } else if fetched > MAX_FETCHED {
            return Err(Incomplete::TooMuchMissing);
        } else if missing == before {
            return Err(Incomplete::MissingInRemote);
        }
        // The user's repository knows its remote, and git fetches for it what it is asked to pack. The objects go
        // to the snapshot, so the user's repository stays as it is.
        let mut pack = git(tree);
        pack.env("GIT_OBJECT_DIRECTORY", snapshot.join("objects")).env("GIT_TERMINAL_PROMPT", "0");
        pack.args(["-c", "maintenance.auto=false", "-c", "gc.auto=0", "pack-objects", "--quiet", "--stdout"]);
        with_input(pack.stdout(std::process::Stdio::null()), snapshot, &format!("{missing}\n"))
            .map_err(cannot_fetch)?;
        before = missing;
    }
}
