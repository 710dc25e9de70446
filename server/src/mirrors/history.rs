//! What a repository has now, and what lies between two commits.

use std::collections::BTreeMap;
use std::time::Duration;

use pipeline_core::git::{Change, Checkout};
use pipeline_core::hooks::is_pull_request;
use pipeline_core::people::{Commit, Person};
use pipeline_core::time::Timestamp;

use super::{Mirrors, Remote};
use crate::error::Result;

const LIST_TIMEOUT: Duration = Duration::from_secs(60);
const MAX_CHANGES: usize = 100;

pub struct Listing {
    /// Each ref with its commit.
    pub refs: BTreeMap<String, String>,
    /// `None` if `HEAD` is on no branch and none can be taken for the default.
    pub default_branch: Option<String>,
    pub has_head: bool,
}

/// One line of text from a commit, which may be anything.
pub fn one_line(text: &str) -> String {
    text.chars().take(300).filter(|c| !c.is_control()).collect()
}

impl super::git::Git {
    /// Asks the source, and fetches nothing.
    pub async fn list(&self, with_pull_requests: bool) -> Result<Listing> {
        let url = self.url.to_string();
        let mut arguments = vec!["ls-remote", "--symref", "--", &url, "HEAD", "refs/heads/*", "refs/tags/*"];
        arguments.extend(["refs/pull/*/head", "refs/merge-requests/*/head"].into_iter().filter(|_| with_pull_requests));
        let listing = tokio::time::timeout(LIST_TIMEOUT, self.text(&arguments))
            .await
            .map_err(|_| self.failure("it did not answer in a minute"))??;
        let (mut refs, mut head, mut has_head) = (BTreeMap::new(), None, false);
        for (target, name) in listing.lines().filter_map(|line| line.split_once('\t')) {
            match (target.strip_prefix("ref: "), name) {
                (Some(branch), "HEAD") => head = Some(branch.to_owned()),
                (None, "HEAD") => has_head = true,
                // An annotated tag is followed by its commit, which replaces it here.
                (None, _)
                    if name.starts_with("refs/heads/") || name.starts_with("refs/tags/") || is_pull_request(name) =>
                {
                    refs.insert(name.trim_end_matches("^{}").to_owned(), target.to_owned());
                }
                _ => {}
            }
        }
        // A bare repository's HEAD often names `master` while people push `main`.
        let branches: Vec<&str> =
            refs.keys().map(String::as_str).filter(|name| name.starts_with("refs/heads/")).collect();
        let likely = match branches[..] {
            [only] => Some(only),
            _ => ["refs/heads/main", "refs/heads/master"].into_iter().find(|usual| branches.contains(usual)),
        };
        let default_branch = if has_head { head } else { likely.map(String::from) };
        Ok(Listing { refs, default_branch, has_head })
    }
}

impl Mirrors {
    pub async fn list(&self, remote: &Remote, with_pull_requests: bool) -> Result<Listing> {
        remote.url.check()?;
        self.reaching(remote)?.list(with_pull_requests).await
    }

    /// The commits that `base` lacks, newest first. Without a base that git knows, the commit alone.
    pub async fn commits(&self, checkout: &Checkout, base: Option<&str>, limit: usize) -> Result<Vec<Commit>> {
        let (git, commit) = (self.holding(checkout).await?, checkout.commit.as_str());
        let mailmap = format!("mailmap.blob={commit}:.mailmap");
        let log = async |count: usize, range: &str| {
            let format =
                "--format=%H%x1f%ct%x1f%P%x1f%aN%x1f%aE%x1f%(trailers:key=Co-authored-by,valueonly,unfold)%x1f%s";
            let count = format!("-{}", count.min(i32::MAX as usize));
            git.text(&[
                "-c",
                &mailmap,
                "log",
                "-z",
                "--date-order",
                "--no-show-signature",
                "--encoding=UTF-8",
                format,
                &count,
                range,
                "--",
            ])
            .await
        };
        let since_base = if let Some(base) = base { log(limit, &format!("{base}..{commit}")).await.ok() } else { None };
        let listing = if let Some(listing) = since_base { listing } else { log(1, commit).await? };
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
            })
        };
        let mut commits: Vec<Commit> = listing.split_terminator('\0').filter_map(read).collect();
        // Git maps authors by itself, and trailers only when asked.
        let contacts: String =
            commits.iter().flat_map(|it| &it.co_authors).map(|person| format!("{person}\n")).collect();
        if !contacts.is_empty() {
            let mapped = git.bytes(&["-c", &mailmap, "check-mailmap", "--stdin"], &contacts).await?;
            for (person, line) in
                commits.iter_mut().flat_map(|it| &mut it.co_authors).zip(String::from_utf8_lossy(&mapped).lines())
            {
                *person = Person::parse(&one_line(line)).unwrap_or(person.clone());
            }
        }
        Ok(commits)
    }

    /// The same, in brief.
    pub async fn changes(&self, checkout: &Checkout, base: Option<&str>) -> Result<Vec<Change>> {
        let brief = |it: Commit| Change {
            commit: it.commit,
            author: it.author.name,
            subject: it.subject,
            committed_at: Some(it.committed_at),
        };
        Ok(self.commits(checkout, base, MAX_CHANGES).await?.into_iter().map(brief).collect())
    }

    /// The commits that the checkout has and `from` lacks, oldest first.
    pub async fn between(&self, from: &str, checkout: &Checkout) -> Vec<String> {
        let range = format!("{from}..{}", checkout.commit);
        let Ok(git) = self.holding(checkout).await else { return Vec::new() };
        let listing = git.text(&["rev-list", "--reverse", "--topo-order", "--max-count=10000", &range, "--"]).await;
        listing.unwrap_or_default().lines().map(String::from).collect()
    }

    pub async fn has_ancestor(&self, checkout: &Checkout, commit: &str) -> bool {
        let Ok(git) = self.holding(checkout).await else { return false };
        git.text(&["merge-base", "--is-ancestor", commit, checkout.commit.as_str()]).await.is_ok()
    }

    /// A renamed file counts under both of its names.
    pub async fn changed_paths(&self, checkout: &Checkout, range: &str) -> Result<Vec<String>> {
        let listing = self
            .holding(checkout)
            .await?
            .text(&["diff", "--name-only", "--no-renames", "--no-ext-diff", "-z", range, "--"])
            .await?;
        Ok(listing.split_terminator('\0').map(String::from).collect())
    }
}
