//! Runs git, and writes the files of `.git` that a clone has.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::Stdio;

use pipeline_core::git::{Checkout, REPOSITORY_VARIABLES, RefList};
use pipeline_core::ids::Digest;
use tokio::process::Command;

use crate::supervisor::CREDENTIALS;

/// Whatever the machine's configuration says, the index is one plain file that describes every entry.
const PLAIN_INDEX: [&str; 6] = [
    "index.version=2",
    "index.sparse=false",
    "core.splitIndex=false",
    "core.fsmonitor=",
    "core.untrackedCache=false",
    "core.ignoreStat=false",
];

/// Leaves pointers in place of Git LFS files, also where git-lfs is installed, which would call the source.
const WITHOUT_LFS: [&str; 4] =
    ["filter.lfs.process=", "filter.lfs.smudge=", "filter.lfs.clean=", "filter.lfs.required=false"];

pub async fn init(folder: &Path, checkout: &Checkout, more: &[&str]) -> io::Result<()> {
    let format = format!("--object-format={}", checkout.commit.format());
    git(folder, &[&["init", "--quiet", "--template=", &format], more].concat(), None).await.map(drop)
}

/// The configuration that every checkout on this machine follows.
pub struct Configuration {
    pub digest: Digest,
    /// Whether a clone would get the content of Git LFS files.
    pub has_lfs: bool,
}

pub async fn configuration() -> io::Result<Configuration> {
    let listing = git(Path::new("/"), &["config", "--list"], None).await?;
    let text = String::from_utf8_lossy(&listing);
    let smudges = |line: &str| line.starts_with("filter.lfs.smudge=git-lfs") && !line.contains("--skip");
    let has_lfs = text.lines().any(smudges) && std::env::var_os("GIT_LFS_SKIP_SMUDGE").is_none();
    Ok(Configuration { digest: Digest::of(&listing), has_lfs })
}

/// As git's configuration takes a value, or the name of a subsection.
fn quoted(text: &str) -> String {
    format!("\"{}\"", text.replace('\\', r"\\").replace('"', "\\\""))
}

/// Gives a new repository the refs and the remote that a clone has.
///
/// Git's files are written directly. That is quick with thousands of refs, and takes any name that git allows.
pub fn write_refs(
    folder: &Path,
    checkout: &Checkout,
    mut list: RefList,
    branch: Option<&str>,
    sparse_patterns: Option<&str>,
) -> io::Result<()> {
    let repository = folder.join(".git");
    if !checkout.shallow.is_empty() {
        fs::write(repository.join("shallow"), checkout.shallow.iter().map(|id| format!("{id}\n")).collect::<String>())?;
    }
    list.refs.extend(checkout.tags.clone());
    let (refs, default_branch) = list.as_cloned(branch, &checkout.commit);
    let mut config = format!(
        "[remote \"origin\"]\n\turl = {}\n\tfetch = +refs/heads/*:refs/remotes/origin/*\n",
        quoted(&checkout.url.to_string())
    );
    let mut head = checkout.commit.to_string();
    if let Some(branch) = branch {
        let name = format!("refs/heads/{branch}");
        config += &format!("[branch {}]\n\tremote = origin\n\tmerge = {}\n", quoted(branch), quoted(&name));
        head = format!("ref: {name}");
    }
    if let Some(default) = default_branch {
        fs::create_dir_all(repository.join("refs/remotes/origin"))?;
        fs::write(repository.join("refs/remotes/origin/HEAD"), format!("ref: {default}\n"))?;
    }
    fs::write(
        repository.join("packed-refs"),
        refs.iter().map(|(name, id)| format!("{id} {name}\n")).collect::<String>(),
    )?;
    fs::write(repository.join("HEAD"), head + "\n")?;
    if let Some(patterns) = sparse_patterns {
        config += "[core]\n\tsparseCheckout = true\n\tsparseCheckoutCone = false\n";
        fs::create_dir_all(repository.join("info"))?;
        fs::write(repository.join("info/sparse-checkout"), patterns)?;
    }
    File::options().append(true).open(repository.join("config"))?.write_all(config.as_bytes())
}

/// Brings the files and the index to `HEAD`.
pub async fn write_files(folder: &Path) -> io::Result<()> {
    // Permissions are part of an artifact's digest and a cache's key, so they must not depend on the runner's umask.
    let mut with_umask = Command::new("/bin/sh");
    with_umask.args(["-c", r#"umask 022 && exec git "$@""#, "git"]).env_remove("GIT_INDEX_VERSION");
    let settings = PLAIN_INDEX.iter().chain(&WITHOUT_LFS);
    with_umask.args(settings.flat_map(|setting| ["-c", setting]));
    run(with_umask, folder, &["checkout", "--quiet", "--force", "--no-recurse-submodules"], None).await.map(drop)
}

pub async fn git(folder: &Path, arguments: &[&str], input: Option<&Path>) -> io::Result<Vec<u8>> {
    run(Command::new("git"), folder, arguments, input).await
}

async fn run(mut git: Command, folder: &Path, arguments: &[&str], input: Option<&Path>) -> io::Result<Vec<u8>> {
    // A step can write git's configuration, and so have git run a command of its own.
    for name in REPOSITORY_VARIABLES.into_iter().chain(CREDENTIALS) {
        git.env_remove(name);
    }
    git.env("GIT_DEFAULT_REF_FORMAT", "files");
    let stdin = input.map(File::open).transpose()?.map_or_else(Stdio::null, Stdio::from);
    // A group of its own keeps a Ctrl-C, which should only drain the runner, away from it.
    git.current_dir(folder).args(["-c", "core.hooksPath=/dev/null"]).args(arguments).stdin(stdin).process_group(0);
    let output =
        git.kill_on_drop(true).output().await.map_err(|error| io::Error::other(format!("cannot run git: {error}")))?;
    let said = String::from_utf8_lossy(&output.stderr);
    // Some versions of git exit with 0 from a checkout in which they could not write every file.
    if output.status.success() && !said.lines().any(|line| line.starts_with("error: unable to")) {
        Ok(output.stdout)
    } else {
        Err(io::Error::other(said.trim().to_owned()))
    }
}
