//! Mirrors and pins the submodules of a commit, so that runners need no access to their sources.

use std::collections::VecDeque;

use pipeline_core::git::{Checkout, GitUrl, ObjectId, Submodule};
use pipeline_core::ids::Digest;
use pipeline_core::text::wording::shortened;

use super::git::{Git, complaint};
use super::{Mirrors, Remote, fetch};
use crate::error::{Error, Result};

const MAX_SUBMODULES: usize = 500;

/// In a submodule's mirror: a checkout for each source and commit that it has been fetched for.
const FETCHED: &str = "fetched-for";

struct Declared {
    name: String,
    path: String,
    url: GitUrl,
    commit: ObjectId,
}

/// Submodules at every depth, each after the checkout that contains it.
/// With `allowed`, only those repositories are fetched. Only an [`Error::Source`] is the commit's fault.
pub async fn pin(
    mirrors: &Mirrors,
    remote: &Remote,
    commit: &ObjectId,
    allowed: Option<&[Digest]>,
) -> Result<Vec<Submodule>> {
    let mut pinned = Vec::new();
    let mut to_search = VecDeque::from([(String::new(), remote.url.clone(), commit.clone())]);
    while let Some((parent, parent_url, parent_commit)) = to_search.pop_front() {
        for Declared { name, path, url, commit } in declared(&mirrors.git(&parent_url), &parent_commit).await? {
            let path = if parent.is_empty() { path } else { format!("{parent}/{path}") };
            let about = |cause: &str| format!("submodule `{}`: {cause}", shortened(&path));
            let refuse = |cause: &str| Error::Source(about(cause));
            if pinned.len() == MAX_SUBMODULES {
                return Err(refuse(&format!("a run can have at most {MAX_SUBMODULES} submodules")));
            }
            // Otherwise anyone who can push could read any repository on the server's disk.
            if url.local_path().is_some() && parent_url.local_path().is_none() {
                return Err(refuse("a remote repository cannot take a submodule from the server's own disk"));
            }
            let mut addresses = addresses(&remote.url, url);
            addresses.retain(|url| allowed.is_none_or(|allowed| allowed.contains(&url.key())));
            if addresses.is_empty() {
                return Err(refuse("a commit from a fork can have only the submodules that the default branch has"));
            }
            let fetched = fetch_from_any(mirrors, remote, addresses, &commit).await;
            let (url, checkout) = fetched.map_err(|error| match error {
                Error::Source(cause) | Error::Invalid(cause) => refuse(&cause),
                Error::Unreachable(cause) => Error::Unreachable(about(&cause)),
                other => other,
            })?;
            to_search.push_back((path.clone(), url, commit));
            pinned.push(Submodule { name, parent: parent.clone(), path, checkout });
        }
    }
    Ok(pinned)
}

/// Where to fetch a submodule from, in the order to try.
fn addresses(source: &GitUrl, declared: GitUrl) -> Vec<GitUrl> {
    let mut addresses = Vec::from_iter(source.share_credentials(&declared));
    // The server's user may have a key for an SSH address.
    if addresses.iter().all(|url| url.key() != declared.key()) {
        addresses.push(declared);
    }
    addresses
}

/// The commit is at fault only if an address that works lacks it, or if every address is refused.
async fn fetch_from_any(
    mirrors: &Mirrors,
    source: &Remote,
    addresses: Vec<GitUrl>,
    commit: &ObjectId,
) -> Result<(GitUrl, Checkout)> {
    let mut errors = Vec::new();
    for url in addresses {
        match fetch_or_recall(mirrors, source, &url, commit).await {
            Ok(checkout) => return Ok((url, checkout)),
            Err(error @ Error::Unreachable(_)) => errors.push(error),
            Err(error @ Error::Source(_)) if !mirrors.git(&url).folder.exists() => errors.push(error),
            Err(error) => return Err(error),
        }
    }
    let telling = errors.into_iter().min_by_key(|error| !error.is_transient());
    Err(telling.unwrap_or_else(|| Error::internal("a submodule has no address")))
}

/// If the submodule's host is away, a commit that this same source has fetched before is taken from the mirror.
/// Another source must not get it that way, since it has not shown that it may read the repository.
async fn fetch_or_recall(mirrors: &Mirrors, source: &Remote, url: &GitUrl, commit: &ObjectId) -> Result<Checkout> {
    let git = mirrors.reaching(&Remote { url: url.clone(), ..source.clone() })?;
    let folder = git.folder.join(FETCHED);
    let record = folder.join(format!("{}-{commit}", source.url.key()));
    match mirrors.checkout(&git, Some(commit.as_str())).await {
        Ok((_, checkout)) => {
            let json = serde_json::to_vec(&checkout).map_err(Error::internal)?;
            std::fs::create_dir_all(folder).and_then(|()| std::fs::write(record, json)).map_err(Error::storage)?;
            Ok(checkout)
        }
        // It has never been reached, and its host says that it is not there: the address is wrong.
        Err(Error::Unreachable(cause)) if !git.folder.exists() && fetch::is_refusal(&cause) => {
            Err(Error::Source(cause))
        }
        Err(error @ Error::Unreachable(_)) => {
            std::fs::read(record).ok().and_then(|json| serde_json::from_slice(&json).ok()).ok_or(error)
        }
        Err(error) => Err(error),
    }
}

/// The entries of `.gitmodules` that the commit's tree has a link for.
async fn declared(git: &Git, commit: &ObjectId) -> Result<Vec<Declared>> {
    // `MODE KIND ID`, and then the name.
    let entry = git.text(&["ls-tree", commit.as_str(), "--", ".gitmodules"]).await?;
    let [_, "blob", blob, ..] = entry.split_whitespace().collect::<Vec<_>>()[..] else { return Ok(Vec::new()) };
    let read = git.output(&["config", "--no-includes", "--null", "--list", "--blob", blob], "").await?;
    if !read.status.success() {
        let cause = complaint(&read);
        let is_malformed = cause.contains("bad config");
        return Err(if is_malformed { Error::Source(format!(".gitmodules: {cause}")) } else { git.failure(&cause) });
    }
    let listing = String::from_utf8_lossy(&read.stdout);
    let settings: Vec<(&str, &str)> = listing.split('\0').filter_map(|setting| setting.split_once('\n')).collect();
    let setting = |name: &str, key: &str| {
        settings.iter().rev().find(|(full, _)| *full == format!("submodule.{name}.{key}")).map(|(_, value)| *value)
    };
    let tree = git.text(&["ls-tree", "-r", "-d", "-z", commit.as_str()]).await?;
    let links = tree.split('\0').filter_map(|entry| entry.strip_prefix("160000 commit ")?.split_once('\t'));
    let submodule = |(commit, path): (&str, &str)| {
        let mut at_path = settings.iter().filter(|(_, value)| value.trim_end_matches('/') == path);
        let name = at_path.find_map(|(key, _)| key.strip_prefix("submodule.")?.strip_suffix(".path"))?;
        let url = git.url.join(setting(name, "url").filter(|_| setting(name, "update") != Some("none"))?);
        Some(Declared { name: name.into(), path: path.into(), url, commit: commit.to_owned().try_into().ok()? })
    };
    Ok(links.filter_map(submodule).collect())
}
