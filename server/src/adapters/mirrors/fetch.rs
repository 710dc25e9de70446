//! Brings a mirror up to date, and finds the commit that a name stands for.

use std::path::Path;
use std::time::Duration;

use pipeline_core::git::{ObjectId, RefList};
use pipeline_core::text::wording::{shortened, suggest};

use super::git::Git;
use crate::error::{Error, Result};

/// Where a source's `HEAD` is kept when it is on no branch.
const DETACHED: &str = "refs/source/HEAD";

/// In a mirror: the source's default branch when it was last asked, or nothing if it has none.
const DEFAULT_BRANCH_FILE: &str = "default-branch";

/// What git says when the source has answered, and lacks the ref or the commit.
const NO_SUCH_OBJECT: [&str; 5] =
    ["couldn't find remote ref", "no such remote ref", "not our ref", "unadvertised object", "Unable to find"];

/// What git says when the source has answered, and has no such repository or does not let us in.
const NO_SUCH_REPOSITORY: [&str; 9] = [
    "not found",
    "could not be found",
    "does not appear to be a git repository",
    "not exported",
    "Authentication failed",
    "could not read Username",
    "Permission denied",
    "Host key verification failed",
    "returned error: 403",
];

/// Whether the host has answered that it has no such repository for us.
pub fn is_refusal(cause: &str) -> bool {
    NO_SUCH_REPOSITORY.iter().any(|words| cause.contains(words))
}

/// The full name of the ref, if it is one, and its commit. The mirror must be locked.
pub async fn resolve(git: &Git, wanted: Option<&str>) -> Result<(Option<String>, ObjectId)> {
    let wanted = wanted.filter(|name| !name.is_empty() && *name != "HEAD");
    if let Some(name) = wanted.filter(|name| !is_plain(name)) {
        return Err(Error::Invalid(format!("`{}` cannot be the name of a branch, tag or commit", shortened(name))));
    }
    create(git).await?;
    let name = match wanted {
        Some(name) => name.to_owned(),
        None => default_branch(git).await?,
    };
    let other_ref = name.starts_with("refs/") && !name.starts_with("refs/heads/") && !name.starts_with("refs/tags/");
    let extra = other_ref.then(|| format!("+{}:{name}", if name == DETACHED { "HEAD" } else { &name }));
    let of_snapshot = git.url.local_path().map(|_| format!("+{0}*:{0}*", RefList::OF_ORIGIN));
    let usual = ["+refs/heads/*:refs/heads/*", "+refs/tags/*:refs/tags/*"];
    fetch(git, usual.into_iter().chain(extra.as_deref()).chain(of_snapshot.as_deref())).await?;

    if let Some(found) = find(git, &name).await? {
        return Ok(found);
    }
    // A commit that is on no branch can often still be had by its full name.
    if ObjectId::try_from(name.clone()).is_ok() {
        match fetch(git, [name.as_str()]).await {
            Ok(()) | Err(Error::Source(_)) => {}
            Err(error) => return Err(error),
        }
        if let Some(found) = find(git, &name).await? {
            return Ok(found);
        }
    }
    let branches = git.text(&["for-each-ref", "--format=%(refname:lstrip=2)", "refs/heads"]).await?;
    let help = suggest(&name, "branches", branches.lines());
    Err(Error::Source(format!("{} has no branch, tag or commit `{}`; {help}", git.url, shortened(&name))))
}

/// Whether git would take it for a name, rather than a refspec or an expression. It is never an argument by itself.
fn is_plain(name: &str) -> bool {
    let special = |c: char| c.is_control() || " ~^:?*[\\".contains(c);
    name.len() <= 1024
        && !name.starts_with("--")
        && !name.contains(special)
        && !name.contains("..")
        && !name.contains("@{")
}

async fn find(git: &Git, name: &str) -> Result<Option<(Option<String>, ObjectId)>> {
    let mut candidates = match name.starts_with("refs/") {
        true => vec![name.to_owned()],
        false => vec![format!("refs/heads/{name}"), format!("refs/tags/{name}")],
    };
    if name.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        candidates.push(name.into());
    }
    let commits: Vec<String> = candidates.iter().map(|candidate| format!("{candidate}^{{commit}}")).collect();
    let mut found = candidates.into_iter().zip(git.look_up(&commits).await?);
    Ok(found.find_map(|(name, commit)| {
        Some((Some(name).filter(|name| name.starts_with("refs/") && name != DETACHED), commit?.0))
    }))
}

async fn create(git: &Git) -> Result<()> {
    if git.folder.exists() {
        return Ok(());
    }
    let refs = git.ask_source(&["ls-remote", "--", &git.url.to_string(), "HEAD", "refs/heads/*"]).await?;
    let any: ObjectId =
        refs.split('\t').next().unwrap_or_default().to_owned().try_into().map_err(|_| no_commits(git))?;
    init(git, &any).await
}

/// For objects with ids like this one. It is made aside and moved, so that a crash leaves no half of a repository.
pub async fn init(git: &Git, any: &ObjectId) -> Result<()> {
    let aside = Git { url: git.url.clone(), ..Git::at(git.folder.with_extension("new")) };
    let _ = tokio::fs::remove_dir_all(&aside.folder).await;
    tokio::fs::create_dir_all(&aside.folder).await.map_err(Error::storage)?;
    aside.text(&["init", "--quiet", "--bare", "--template=", &format!("--object-format={}", any.format())]).await?;
    tokio::fs::rename(&aside.folder, &git.folder).await.map_err(Error::storage)
}

fn no_commits(git: &Git) -> Error {
    Error::Source(git.cannot_read("it has no commits yet; push one first"))
}

async fn default_branch(git: &Git) -> Result<String> {
    let listing = git.list(false).await?;
    match listing.default_branch {
        Some(branch) => Ok(branch),
        None if listing.has_head => Ok(DETACHED.into()),
        None if listing.refs.is_empty() => Err(no_commits(git)),
        None => {
            Err(Error::Source(git.cannot_read("it has no default branch; name one with --ref or in `source.branches`")))
        }
    }
}

/// Spares most pins a question to the source. If the file cannot be written, each of them asks.
pub fn remember_default_branch(git: &Git, branch: Option<&str>) {
    let file = git.folder.join(DEFAULT_BRANCH_FILE);
    let branch = branch.unwrap_or_default();
    if !std::fs::read_to_string(&file).is_ok_and(|known| known == branch) {
        let _ = std::fs::write(file, branch);
    }
}

pub async fn last_known_default_branch(git: &Git) -> Result<Option<String>> {
    match std::fs::read_to_string(git.folder.join(DEFAULT_BRANCH_FILE)) {
        Ok(branch) => Ok(Some(branch).filter(|branch| !branch.is_empty())),
        Err(_) => Ok(git.list(false).await?.default_branch),
    }
}

pub async fn fetch<'a>(git: &Git, refspecs: impl IntoIterator<Item = &'a str>) -> Result<()> {
    let url = git.url.to_string();
    let mut arguments =
        vec!["fetch", "--quiet", "--prune", "--update-shallow", "--no-tags", "--no-recurse-submodules", "--", &url];
    arguments.extend(refspecs.into_iter().map(|refspec| -> &str { refspec }));
    let mut fetched = git.ask_source(&arguments).await;
    if fetched.as_ref().is_err_and(|error| error.to_string().contains(".lock")) {
        remove_stale_locks(&git.folder);
        fetched = git.ask_source(&arguments).await;
    }
    match fetched {
        Err(Error::Unreachable(cause)) if NO_SUCH_OBJECT.iter().any(|words| cause.contains(words)) => {
            Err(Error::Source(cause))
        }
        fetched => fetched.map(drop),
    }
}

/// A git that was killed leaves its lock files, which would refuse every later fetch.
fn remove_stale_locks(folder: &Path) {
    const STALE_AFTER: Duration = Duration::from_secs(60);
    for entry in std::fs::read_dir(folder).into_iter().flatten().flatten() {
        let (path, Ok(about)) = (entry.path(), entry.metadata()) else { continue };
        let age = about.modified().ok().and_then(|time| time.elapsed().ok());
        if about.is_dir() && entry.file_name() != "objects" {
            remove_stale_locks(&path);
        } else if path.extension().is_some_and(|end| end == "lock") && age > Some(STALE_AFTER) {
            let _ = std::fs::remove_file(path);
        }
    }
}
