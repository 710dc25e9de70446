//! The server's copies of git repositories. They keep each run's commit alive, whatever becomes of
//! it at the source, and give runners their checkouts.

mod changed_paths;
mod fetch;
mod files;
mod git;
mod history;
mod http_listing;
mod lfs;
mod merge;
mod pack_store;
mod submodules;

use std::collections::{BTreeSet, HashMap};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::Stream;
use pipeline_core::definition::asks_to_be_skipped;
use pipeline_core::formats::merge_queue::is_merge_queue;
use pipeline_core::git::{Checkout, GitUrl, ObjectId, Pin, RefList};
use pipeline_core::ids::Digest;
use pipeline_core::protocol::PackRequest;
use pipeline_core::secret::Secret;
use tokio::sync::{Mutex, OwnedMutexGuard};

pub use self::changed_paths::Base;
pub use self::files::Tree;
use self::git::{Git, SshFiles};
pub use self::history::Listing;
use self::history::one_line;
pub use self::merge::Merged;
pub use self::pack_store::PackStore;
use super::http_client::HttpClient;
use crate::error::{Error, Result};

/// How many of the newest tags in a commit's history a runner of version 0.1.0 gets.
const MAX_TAGS: usize = 100;

/// Holds SSH keys and scratch repositories for as long as git needs them.
const SCRATCH: &str = "keys";

/// A repository, with what it takes to fetch from it.
#[derive(Clone)]
pub struct Remote {
    /// With its credentials.
    pub url: GitUrl,
    pub ssh_key: Option<Secret>,
    pub known_hosts: Option<Secret>,
    /// If no stage needs them, a submodule whose host is away is a flaw of the pin rather than an error.
    pub needs_submodules: bool,
}

pub struct Mirrors {
    folder: PathBuf,
    /// One writer at a time for each repository. A slow one holds up no other.
    locks: Mutex<HashMap<Digest, Arc<Mutex<()>>>>,
    /// If there may be other servers.
    pack_store: Option<PackStore>,
    http: HttpClient,
    http_listing: http_listing::HttpListing,
}

impl Mirrors {
    pub fn new(folder: PathBuf, pack_store: Option<PackStore>) -> Self {
        // What a crash has left.
        let _ = std::fs::remove_dir_all(folder.join(SCRATCH));
        Self {
            folder,
            locks: Mutex::default(),
            pack_store,
            http: HttpClient::default(),
            http_listing: Default::default(),
        }
    }

    fn git(&self, url: &GitUrl) -> Git {
        Git { url: url.clone(), ..Git::at(self.folder.join(format!("{}.git", url.key()))) }
    }

    /// The mirror, with all that any server has pinned.
    async fn holding(&self, checkout: &Checkout) -> Result<Git> {
        let git = self.git(&checkout.url);
        if let Some(pack_store) = &self.pack_store
            && !pack_store.news(&git).await?.is_empty()
        {
            let _lock = self.lock(&checkout.url).await;
            pack_store.catch_up(&git).await?;
        }
        Ok(git)
    }

    /// The same mirror, and the commit that `other` names in it, if any. The checkout's own commit must be there,
    /// or a mirror that has lost it would seem to answer.
    async fn holding_with(&self, checkout: &Checkout, other: Option<&str>) -> Result<(Git, Option<ObjectId>)> {
        let git = self.holding(checkout).await?;
        let names = [checkout.commit.as_str()].into_iter().chain(other).map(|name| format!("{name}^{{commit}}"));
        let mut found = git.look_up(&Vec::from_iter(names)).await?.into_iter();
        if found.next().flatten().is_none() {
            return Err(git.failure(&format!("it has lost commit {}", checkout.commit.short())));
        }
        Ok((git, found.next().flatten().map(|(id, _)| id)))
    }

    fn reaching(&self, remote: &Remote) -> Result<Git> {
        let ssh = SshFiles::write(&self.folder.join(SCRATCH), remote).map_err(Error::storage)?;
        Ok(Git { ssh, ..self.git(&remote.url) })
    }

    async fn lock(&self, url: &GitUrl) -> OwnedMutexGuard<()> {
        self.lock_key(url.key()).await
    }

    async fn lock_key(&self, key: Digest) -> OwnedMutexGuard<()> {
        let lock = self.locks.lock().await.entry(key).or_default().clone();
        lock.lock_owned().await
    }

    /// Fetches, then pins a branch, tag or commit as it stands now; by default the default branch.
    pub async fn pin(&self, remote: &Remote, wanted: Option<&str>) -> Result<Pin> {
        let pin = self.pin_even_if_flawed(remote, wanted).await?;
        pin.flaw.clone().map_or(Ok(pin), |flaw| Err(Error::Source(flaw)))
    }

    /// For a repository that a pipeline file names beside its source. An [`Error::Source`] is the file's fault.
    pub async fn pin_further(&self, remote: &Remote, wanted: Option<&str>) -> Result<Pin> {
        let pinned = if remote.needs_submodules {
            self.pin(remote, wanted).await
        } else {
            self.pin_even_if_flawed(remote, wanted).await
        };
        match pinned {
            // It has never been reached, and its host says that it is not there: the address is wrong.
            Err(Error::Unreachable(cause)) if !self.git(&remote.url).folder.exists() && fetch::is_refusal(&cause) => {
                Err(Error::Source(cause))
            }
            pinned => pinned,
        }
    }

    pub async fn pin_even_if_flawed(&self, remote: &Remote, wanted: Option<&str>) -> Result<Pin> {
        self.pin_with_trust(remote, wanted, false).await
    }

    /// `is_trusted` vouches for a commit that is on no branch.
    async fn pin_with_trust(&self, remote: &Remote, wanted: Option<&str>, is_trusted: bool) -> Result<Pin> {
        // Such a fetch runs what the source's own configuration says, so it must be this user's.
        let user = rustix::process::getuid().as_raw();
        let owner = remote.url.local_path().and_then(|path| Path::new(path).metadata().ok()).map(|about| about.uid());
        let may_complete_source = owner == Some(user);
        let (git_ref, root) = self.checkout(&Git { may_complete_source, ..self.reaching(remote)? }, wanted).await?;
        let git = self.git(&remote.url);
        let commit = root.commit.as_str();
        // A forge also serves the commits of forks. Only its branches and tags take the right to push.
        // Adding to a merge train takes the right to merge.
        let is_own = is_trusted
            || wanted.is_none_or(|name| name == "HEAD" || is_merge_queue(name))
            || git_ref.as_ref().is_some_and(|name| name.starts_with("refs/heads/") || name.starts_with("refs/tags/"));
        let is_untrusted = !is_own
            && git
                .text(&["for-each-ref", "--count=1", "--contains", commit, "refs/heads", "refs/tags"])
                .await?
                .is_empty();
        let mut allowed = None;
        if is_untrusted {
            let trusted = Box::pin(self.pin_with_trust(remote, None, false)).await?;
            allowed =
                Some(trusted.submodules.into_iter().map(|submodule| submodule.checkout.url.key()).collect::<Vec<_>>());
        }
        let describe = ["log", "-1", "--no-show-signature", "--encoding=UTF-8", "--format=%aN%n%s%n%b", commit, "--"];
        let (about, submodules) =
            tokio::join!(git.text(&describe), submodules::pin(self, remote, &root.commit, allowed.as_deref()));
        let (about, (submodules, flaw)) = match submodules {
            Err(Error::Source(flaw)) => (about?, (Vec::new(), Some(flaw))),
            Err(Error::Unreachable(flaw)) if !remote.needs_submodules => (about?, (Vec::new(), Some(flaw))),
            pinned => (about?, (pinned?, None)),
        };
        let mut lines = about.lines().map(one_line);
        let author = lines.next().unwrap_or_default();
        let subject = lines.next().unwrap_or_default();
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
            repositories: Vec::new(),
            merged_head: None,
        })
    }

    async fn checkout(&self, git: &Git, wanted: Option<&str>) -> Result<(Option<String>, Checkout)> {
        git.url.check()?;
        let _lock = self.lock(&git.url).await;
        if let Some(pack_store) = &self.pack_store {
            pack_store.catch_up(git).await?;
        }
        let (git_ref, commit) = fetch::resolve(git, wanted).await?;

        let list = async |selection: &[&str]| {
            let arguments = [&["for-each-ref", "--format=%(objectname) %(refname)"], selection].concat();
            git.bytes(&arguments, "").await.map(|listing| RefList::parse(&listing))
        };
        let merged = format!("--merged={commit}");
        let count = format!("--count={MAX_TAGS}");
        let newest_tags = [&merged, &count, "--sort=-creatordate", "refs/tags"];
        let (mut all, newest) =
            tokio::try_join!(list(&["refs/heads", "refs/tags", RefList::OF_ORIGIN]), list(&newest_tags))?;
        all.default_branch = fetch::last_known_default_branch(git).await?;
        let mut tags = newest.refs;
        let own_tag = git_ref.as_ref().filter(|name| name.starts_with("refs/tags/"));
        tags.extend(own_tag.and_then(|name| Some((name.clone(), all.refs.get(name)?.clone()))));

        let blob = git.bytes(&["hash-object", "-w", "--stdin"], &all.to_string()).await?;
        let refs = ObjectId::try_from(String::from_utf8_lossy(&blob).trim().to_owned()).map_err(Error::internal)?;
        let url = GitUrl::new(git.url.to_string());
        let checkout = Checkout { url, commit, tags, refs: Some(refs), shallow: git.shallow()? };
        let tips = Vec::from_iter(BTreeSet::from_iter(
            checkout.tips().chain(&checkout.refs).chain(all.refs.values()).cloned(),
        ));
        match &self.pack_store {
            Some(pack_store) => pack_store.put(git, &tips).await?,
            None => git.pin_all(&tips).await?,
        }
        Ok((git_ref, checkout))
    }

    /// A pack of the checkout's history, less what the runner has.
    pub async fn pack(
        &self,
        checkout: &Checkout,
        request: &PackRequest,
    ) -> Result<impl Stream<Item = std::io::Result<Bytes>> + use<>> {
        const MAX_HAVE: usize = 256;
        const MAX_REF_LISTS: usize = 4;
        let (git, _) = self.holding_with(checkout, None).await?;
        let known = async |ids: Vec<&ObjectId>| {
            let found = git.look_up(&Vec::from_iter(ids.into_iter().map(ObjectId::to_string))).await?;
            Ok::<_, Error>(Vec::from_iter(found.into_iter().flatten().map(|(id, _)| id)))
        };
        let listed_in = async |blob: &ObjectId| {
            let list = git.bytes(&["cat-file", "blob", blob.as_str()], "").await?;
            Ok::<_, Error>(RefList::parse(&list).refs.into_values())
        };
        let mut wanted = BTreeSet::from_iter(checkout.tips().cloned());
        let mut have = BTreeSet::from_iter(request.have.iter().take(MAX_HAVE).cloned());
        // A mirror that was fetched anew has the commit, but not the list. The runner then does without.
        let own_list = known(checkout.refs.iter().collect()).await?.pop();
        if let (Some(own_list), Some(their_lists)) = (own_list, &request.ref_lists) {
            wanted.extend(listed_in(&own_list).await?);
            wanted.insert(own_list);
            for list in known(their_lists.iter().take(MAX_REF_LISTS).collect()).await? {
                have.extend(listed_in(&list).await?);
            }
        }
        git.pack(&Vec::from_iter(wanted), &known(have.iter().collect()).await?).await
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
