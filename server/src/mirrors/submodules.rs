//! Mirrors and pins the submodules of a commit, so that runners need no access to their sources.

use std::collections::VecDeque;

use pipeline_core::git::{GitUrl, ObjectId, Submodule};
use pipeline_core::ids::Digest;
use pipeline_core::wording::shortened;

use super::git::Git;
use super::{Mirrors, Remote};
use crate::error::{Error, Result};

const MAX_SUBMODULES: usize = 500;

struct Declared {
    name: String,
    path: String,
    url: GitUrl,
    commit: ObjectId,
}

/// Submodules at every depth, each after the checkout that contains it.
/// With `allowed`, only those repositories are fetched.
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
            let refuse = |cause: String| Error::Source(format!("submodule `{}`: {cause}", shortened(&path)));
            if pinned.len() == MAX_SUBMODULES {
                return Err(refuse(format!("a run can have at most {MAX_SUBMODULES} submodules")));
            }
            // Otherwise anyone who can push could read any repository on the server's disk.
            if url.local_path().is_some() && parent_url.local_path().is_none() {
                return Err(refuse("a remote repository cannot take a submodule from the server's own disk".into()));
            }
            if allowed.is_some_and(|allowed| !allowed.contains(&url.key())) {
                return Err(refuse(
                    "a commit from a fork can have only the submodules that the default branch has".into(),
                ));
            }
            let remote = Remote { url: url.clone(), ..remote.clone() };
            let (_, checkout) =
                mirrors.checkout(&remote, Some(commit.as_str())).await.map_err(|error| refuse(error.to_string()))?;
            to_search.push_back((path.clone(), url, commit));
            pinned.push(Submodule { name, parent: parent.clone(), path, checkout });
        }
    }
    Ok(pinned)
}

/// The entries of `.gitmodules` that the commit's tree has a link for.
async fn declared(git: &Git, commit: &ObjectId) -> Result<Vec<Declared>> {
    let Some((blob, _)) = git.look_up(&[format!("{commit}:.gitmodules")]).await?.pop().flatten() else {
        return Ok(Vec::new());
    };
    let listing = git.text(&["config", "--no-includes", "--null", "--list", "--blob", blob.as_str()]).await?;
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
