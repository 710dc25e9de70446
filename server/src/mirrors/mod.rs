//! The server's copies of git repositories. They keep each run's commit alive, whatever becomes of
//! it at the source, and give runners their checkouts.

mod fetch;
mod files;
mod git;
mod history;
mod shelf;
mod submodules;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::Stream;
use pipeline_core::filters::asks_to_be_skipped;
use pipeline_core::git::{Checkout, GitUrl, ObjectId, Pin};
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;
use tokio::sync::{Mutex, OwnedMutexGuard};

use self::git::{Git, SshFiles};
pub use self::history::Listing;
use self::history::one_line;
pub use self::shelf::Shelf;
use crate::error::{Error, Result};

/// How many of the newest tags in a commit's history its checkouts get.
const MAX_TAGS: usize = 100;

/// Holds SSH keys for as long as git needs them.
const KEYS: &str = "keys";

/// A repository, with what it takes to fetch from it.
#[derive(Clone)]
pub struct Remote {
    /// With its credentials.
    pub url: GitUrl,
    pub ssh_key: Option<Secret>,
    pub known_hosts: Option<Secret>,
}

pub struct Mirrors {
    folder: PathBuf,
    /// One writer at a time for each repository. A slow one holds up no other.
    locks: Mutex<HashMap<Digest, Arc<Mutex<()>>>>,
    /// If there may be other servers.
    shelf: Option<Shelf>,
}

impl Mirrors {
    pub fn new(folder: PathBuf, shelf: Option<Shelf>) -> Self {
        // Keys that a crash has left.
        let _ = std::fs::remove_dir_all(folder.join(KEYS));
        Self { folder, locks: Mutex::default(), shelf }
    }

    fn git(&self, url: &GitUrl) -> Git {
        Git { folder: self.folder.join(format!("{}.git", url.key())), url: url.clone(), ssh: None }
    }

    /// The mirror, with all that any server has pinned.
    async fn holding(&self, checkout: &Checkout) -> Result<Git> {
        let git = self.git(&checkout.url);
        if let Some(shelf) = &self.shelf
            && !shelf.news(&git).await?.is_empty()
        {
            let _lock = self.lock(&checkout.url).await;
            shelf.catch_up(&git).await?;
        }
        Ok(git)
    }

    fn reaching(&self, remote: &Remote) -> Result<Git> {
        let ssh = SshFiles::write(&self.folder.join(KEYS), remote).map_err(Error::storage)?;
        Ok(Git { ssh, ..self.git(&remote.url) })
    }

    async fn lock(&self, url: &GitUrl) -> OwnedMutexGuard<()> {
        let lock = self.locks.lock().await.entry(url.key()).or_default().clone();
        lock.lock_owned().await
    }

    /// Fetches, then pins a branch, tag or commit as it stands now; by default the default branch.
    pub async fn pin(&self, remote: &Remote, wanted: Option<&str>) -> Result<Pin> {
        let pin = self.pin_even_if_flawed(remote, wanted).await?;
        pin.flaw.clone().map_or(Ok(pin), |flaw| Err(Error::Source(flaw)))
    }

    pub async fn pin_even_if_flawed(&self, remote: &Remote, wanted: Option<&str>) -> Result<Pin> {
        let (git_ref, root) = self.checkout(remote, wanted).await?;
        let (git, commit) = (self.git(&remote.url), root.commit.as_str());
        // A forge also serves the commits of forks. Only its branches and tags take the right to push.
        let is_own = wanted.is_none_or(|name| name == "HEAD")
            || git_ref.as_ref().is_some_and(|name| name.starts_with("refs/heads/") || name.starts_with("refs/tags/"));
        let is_untrusted = !is_own
            && git
                .text(&["for-each-ref", "--count=1", "--contains", commit, "refs/heads", "refs/tags"])
                .await?
                .is_empty();
        let mut allowed = None;
        if is_untrusted {
            let trusted = Box::pin(self.pin_even_if_flawed(remote, None)).await?;
            allowed =
                Some(trusted.submodules.into_iter().map(|submodule| submodule.checkout.url.key()).collect::<Vec<_>>());
        }
        let describe = ["log", "-1", "--no-show-signature", "--encoding=UTF-8", "--format=%aN%n%s%n%b", commit, "--"];
        let (about, submodules) =
            tokio::join!(git.text(&describe), submodules::pin(self, remote, &root.commit, allowed.as_deref()));
        let (about, (submodules, flaw)) = match submodules {
            Err(Error::Source(flaw)) => (about?, (Vec::new(), Some(flaw))),
            pinned => (about?, (pinned?, None)),
        };
        let mut lines = about.lines().map(one_line);
        let (author, subject) = (lines.next().unwrap_or_default(), lines.next().unwrap_or_default());
        Ok(Pin {
            git_ref,
            subject,
            author,
            root,
            submodules,
            is_untrusted,
            flaw,
            asks_to_be_skipped: asks_to_be_skipped(&about),
            changes: Vec::new(),
        })
    }

    async fn checkout(&self, remote: &Remote, wanted: Option<&str>) -> Result<(Option<String>, Checkout)> {
        let url = &remote.url;
        url.check()?;
        let git = self.reaching(remote)?;
        let _lock = self.lock(url).await;
        if let Some(shelf) = &self.shelf {
            shelf.catch_up(&git).await?;
        }
        let (git_ref, commit) = fetch::resolve(&git, wanted).await?;

        let (merged, count) = (format!("--merged={commit}"), format!("--count={MAX_TAGS}"));
        let format = "--format=%(objectname) %(refname)";
        let tags = git.text(&["for-each-ref", &merged, &count, "--sort=-creatordate", format, "refs/tags"]).await?;
        let tag = |line: &str| {
            let (id, name) = line.split_once(' ')?;
            Some((name.to_owned(), id.to_owned().try_into().ok()?))
        };
        let checkout = Checkout {
            url: GitUrl::new(url.to_string()),
            commit,
            tags: tags.lines().filter_map(tag).collect(),
            shallow: git.shallow(),
        };
        let tips = Vec::from_iter(std::collections::BTreeSet::from_iter(checkout.tips().cloned()));
        match &self.shelf {
            Some(shelf) => shelf.put(&git, &tips).await?,
            None => git.pin_all(&tips).await?,
        }
        Ok((git_ref, checkout))
    }

    /// A pack of the checkout's history, less what can be reached from `have`.
    pub async fn pack(
        &self,
        checkout: &Checkout,
        have: &[ObjectId],
    ) -> Result<impl Stream<Item = std::io::Result<Bytes>> + use<>> {
        let git = self.holding(checkout).await?;
        let names: Vec<String> = [&checkout.commit].into_iter().chain(have).map(ObjectId::to_string).collect();
        let mut known = git.look_up(&names).await?.into_iter();
        if known.next().flatten().is_none() {
            return Err(git.failure(&format!("the server's mirror has lost commit {}", checkout.commit.short())));
        }
        git.pack(&Vec::from_iter(checkout.tips().cloned()), &Vec::from_iter(known.flatten().map(|(id, _)| id))).await
    }
}

/// Each mirror's name, and how its copy went.
pub type Copies = Vec<(String, Result<()>)>;

/// Of the mirrors of a server that may be running.
pub async fn copy_all(from: &Path, to: &Path) -> Result<Copies> {
    let mut copies = Vec::new();
    for mirror in git::all_in(&std::path::absolute(from).map_err(Error::storage)?)? {
        let name = mirror.folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
        let copy = async {
            let Some(any) = mirror.pinned(&["--count=1"]).await?.pop() else { return Ok(None) };
            let copy = Git { folder: to.join(&name), ..mirror };
            fetch::init(&copy, &any).await?;
            fetch::fetch(&copy, ["+refs/*:refs/*"]).await?;
            // Else there would be a file for each run's commit.
            copy.text(&["pack-refs", "--all"]).await.map(|_| Some(()))
        };
        let copied = copy.await.transpose();
        copies.extend(copied.map(|copied| (name, copied)));
    }
    Ok(copies)
}
