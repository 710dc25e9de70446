//! What a repository has now, and what lies between two commits.

use std::collections::BTreeMap;
use std::time::Duration;

use pipeline_core::formats::git_refs::Advertisement;
use pipeline_core::formats::webhooks::is_unmerged;
use pipeline_core::git::{Change, Checkout, ObjectId, Pin, PinnedRepository};
use pipeline_core::people::{Commit, Person};
use pipeline_core::time::Timestamp;

use super::git::Git;
use super::{Mirrors, Remote, fetch};
use crate::error::{Error, Result};

const LIST_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_CHANGES: usize = 100;

pub struct Listing {
    /// Each ref with its commit.
    pub refs: BTreeMap<String, String>,
    /// `None` if `HEAD` is on no branch and none can be taken for the default.
    pub default_branch: Option<String>,
    pub has_head: bool,
}

#[derive(Clone, Copy)]
enum Names {
    /// By the `.mailmap` of the newest commit.
    Mapped,
    AsCommitted,
}

/// One line of text from a commit, which may be anything.
pub fn one_line(text: &str) -> String {
    text.chars().take(300).filter(|c| !c.is_control()).collect()
}

fn brief(Commit { commit, author, subject, committed_at, repository, .. }: Commit) -> Change {
    Change { commit, author: author.name, subject, committed_at: Some(committed_at), repository }
}

impl Git {
    /// Asks the source, and fetches nothing.
    pub async fn list(&self, with_pull_requests: bool) -> Result<Listing> {
        let url = self.url.to_string();
        let mut arguments = vec!["ls-remote", "--symref", "--", &url, "HEAD", "refs/heads/*", "refs/tags/*"];
        let unmerged = ["refs/pull/*/head", "refs/merge-requests/*/head", "refs/merge-requests/*/train"];
        arguments.extend(unmerged.into_iter().filter(|_| with_pull_requests));
        let listing = tokio::time::timeout(LIST_TIMEOUT, self.ask_source(&arguments))
            .await
            .map_err(|_| Error::Unreachable(self.cannot_read("it did not answer in a minute")))??;
        Ok(self.listing_from(Advertisement::parse_listing(&listing), with_pull_requests))
    }

    fn listing_from(&self, Advertisement { refs: all, head }: Advertisement, with_pull_requests: bool) -> Listing {
        let has_head = all.iter().any(|(name, _)| name == "HEAD");
        let is_wanted = |name: &str| {
            name.starts_with("refs/heads/")
                || name.starts_with("refs/tags/")
                || (with_pull_requests && is_unmerged(name))
        };
        let mut refs = BTreeMap::new();
        for (name, id) in all.iter().filter(|(name, _)| is_wanted(name)) {
            // An annotated tag is followed by its commit, which replaces it here.
            refs.insert(name.trim_end_matches("^{}").to_owned(), id.to_string());
        }
        // A bare repository's HEAD often names `master` while people push `main`.
        let branches: Vec<&str> =
            refs.keys().map(String::as_str).filter(|name| name.starts_with("refs/heads/")).collect();
        let likely = match branches[..] {
            [only] => Some(only),
            _ => ["refs/heads/main", "refs/heads/master"].into_iter().find(|usual| branches.contains(usual)),
        };
        let default_branch = if has_head { head } else { likely.map(String::from) };
        fetch::remember_default_branch(self, default_branch.as_deref());
        Listing { refs, default_branch, has_head }
    }

    /// At most `limit` commits that `commit` has and `base` lacks, newest first.
    async fn log(&self, commit: &ObjectId, base: Option<&ObjectId>, limit: usize, names: Names) -> Result<Vec<Commit>> {
        let mailmap = match names {
            Names::Mapped => format!("mailmap.blob={commit}:.mailmap"),
            Names::AsCommitted => "mailmap.blob=".into(),
        };
        let format = "--format=%H%x1f%ct%x1f%P%x1f%aN%x1f%aE%x1f%(trailers:key=Co-authored-by,valueonly,unfold)%x1f%s";
        let count = format!("-{}", limit.min(i32::MAX as usize));
        let range = base.map_or(commit.to_string(), |base| format!("{base}..{commit}"));
        let options = ["-z", "--date-order", "--no-show-signature", "--encoding=UTF-8", format, &count, &range, "--"];
        let listing = self.text(&[&["-c", &mailmap, "log"], &options[..]].concat()).await?;
        let read = |record: &str| {
            let [commit, seconds, parents, name, email, others, subject] =
                record.splitn(7, '\x1f').collect::<Vec<_>>()[..]
            else {
                return None;
            };
            Some(Commit {
                commit: commit.to_owned().try_into().ok()?,
                parents: parents.split(' ').filter_map(|id| id.to_owned().try_into().ok()).collect(),
                committed_at: Timestamp(seconds.parse::<i64>().unwrap_or(0).saturating_mul(1000)),
                subject: one_line(subject),
                author: Person { name: one_line(name), email: one_line(email) },
                co_authors: others.lines().filter_map(|line| Person::parse(&one_line(line))).collect(),
                repository: None,
            })
        };
        let mut commits: Vec<Commit> = listing.split_terminator('\0').filter_map(read).collect();
        // Git maps authors by itself, and trailers only when asked.
        let contacts: String =
            commits.iter().flat_map(|it| &it.co_authors).map(|person| format!("{person}\n")).collect();
        if !contacts.is_empty() {
            let mapped = self.bytes(&["-c", &mailmap, "check-mailmap", "--stdin"], &contacts).await?;
            for (person, line) in
                commits.iter_mut().flat_map(|it| &mut it.co_authors).zip(String::from_utf8_lossy(&mapped).lines())
            {
                *person = Person::parse(&one_line(line)).unwrap_or(person.clone());
            }
        }
        Ok(commits)
    }
}

impl Mirrors {
    pub async fn list(&self, remote: &Remote, with_pull_requests: bool) -> Result<Listing> {
        remote.url.check()?;
        let git = self.reaching(remote)?;
        if let Some(advertised) = self.http_listing.list(&self.http, &git).await {
            return Ok(git.listing_from(advertised, with_pull_requests));
        }
        git.list(with_pull_requests).await.inspect(|_| self.http_listing.leave_to_git(&git.url))
    }

    /// The commits that `base` lacks, newest first. Without a base that the mirror has, the commit alone.
    pub async fn commits(&self, checkout: &Checkout, base: Option<&str>, limit: usize) -> Result<Vec<Commit>> {
        let (git, base) = self.holding_with(checkout, base).await?;
        git.log(&checkout.commit, base.as_ref(), if base.is_some() { limit } else { 1 }, Names::Mapped).await
    }

    /// Every commit that `pin` has and `base` lacks, those of submodules too. Without a base, the whole history.
    /// It is an error if some of them cannot be read. Each comes twice, so that `.mailmap` hides no name.
    pub async fn all_commits(&self, pin: &Pin, base: Option<&Pin>) -> Result<Vec<Commit>> {
        let earlier = |path: &str| base?.submodules.iter().find(|it| it.path == path).map(|it| &it.checkout);
        let submodules = pin.submodules.iter().map(|it| (&it.checkout, earlier(&it.path)));
        let mut all = Vec::new();
        for PinnedRepository { name, pin, .. } in &pin.repositories {
            all.extend(Box::pin(self.all_commits(pin, base.and_then(|base| base.of_repository(Some(name))))).await?);
        }
        for (checkout, base) in [(&pin.root, base.map(|base| &base.root))].into_iter().chain(submodules) {
            let (git, base) = self.holding_with(checkout, base.map(|base| base.commit.as_str())).await?;
            let commits = git.log(&checkout.commit, base.as_ref(), usize::MAX, Names::AsCommitted).await?;
            let shallow = git.shallow()?;
            if let Some(last) = commits.iter().find(|it| shallow.contains(&it.commit)) {
                let cause = format!("it is a shallow clone, and lacks the commits before {}", last.commit.short());
                return Err(Error::Source(git.cannot_read(&cause)));
            }
            if !commits.is_empty() {
                all.extend(git.log(&checkout.commit, base.as_ref(), usize::MAX, Names::Mapped).await?);
            }
            all.extend(commits);
        }
        Ok(all)
    }

    /// The commits of the further repositories that `base` lacks: those of each repository together, newest first.
    pub async fn further_commits(&self, pin: &Pin, base: Option<&Pin>, limit: usize) -> Result<Vec<Commit>> {
        let mut all = Vec::new();
        for PinnedRepository { name, pin, .. } in &pin.repositories {
            let Some(earlier) = base.and_then(|base| base.of_repository(Some(name))) else { continue };
            if earlier.root.commit != pin.root.commit {
                let commits = self.commits(&pin.root, Some(earlier.root.commit.as_str()), limit).await?;
                all.extend(commits.into_iter().map(|commit| Commit { repository: Some(name.clone()), ..commit }));
            }
        }
        Ok(all)
    }

    /// The commits that `base` lacks, in brief.
    pub async fn changes(&self, checkout: &Checkout, base: Option<&str>) -> Result<Vec<Change>> {
        Ok(self.commits(checkout, base, MAX_CHANGES).await?.into_iter().map(brief).collect())
    }

    pub async fn further_changes(&self, pin: &Pin, base: Option<&Pin>) -> Result<Vec<Change>> {
        Ok(self.further_commits(pin, base, MAX_CHANGES).await?.into_iter().map(brief).collect())
    }

    /// The commits that the checkout has and `from` lacks, oldest first. None, if the mirror does not have `from`.
    pub async fn between(&self, from: &str, checkout: &Checkout) -> Result<Vec<String>> {
        let (git, Some(from)) = self.holding_with(checkout, Some(from)).await? else { return Ok(Vec::new()) };
        let range = format!("{from}..{}", checkout.commit);
        let listing = git.text(&["rev-list", "--reverse", "--topo-order", "--max-count=10000", &range, "--"]).await?;
        Ok(listing.lines().map(String::from).collect())
    }

    pub async fn has_ancestor(&self, checkout: &Checkout, commit: &str) -> Result<bool> {
        let tip = checkout.commit.as_str();
        match self.holding_with(checkout, Some(commit)).await? {
            (git, Some(commit)) => {
                Ok(git.text_or_no(&["merge-base", "--is-ancestor", commit.as_str(), tip]).await?.is_some())
            }
            // A commit that the mirror lacks is no ancestor, provided that the history is whole.
            (git, None) => git.text(&["rev-list", "--count", tip, "--"]).await.map(|_| false),
        }
    }
}
