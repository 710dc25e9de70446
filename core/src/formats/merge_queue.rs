//! The refs on which GitHub's merge queue and GitLab's merge trains test a pull request before they merge it.

#[derive(Debug, PartialEq)]
pub struct QueueEntry<'a> {
    /// Of the pull request.
    pub number: &'a str,
    /// A merge train's ref does not name it.
    pub base_branch: Option<&'a str>,
}

impl<'a> QueueEntry<'a> {
    /// For `refs/heads/gh-readonly-queue/main/pr-42-COMMIT` and `refs/merge-requests/42/train`.
    pub fn of(git_ref: &'a str) -> Option<Self> {
        if let Some(rest) = git_ref.strip_prefix("refs/heads/gh-readonly-queue/") {
            let (base_branch, entry) = rest.rsplit_once('/')?;
            let (number, _) = entry.strip_prefix("pr-")?.split_once('-')?;
            return Some(Self { number, base_branch: Some(base_branch) });
        }
        let number = git_ref.strip_prefix("refs/merge-requests/")?.strip_suffix("/train")?;
        Some(Self { number, base_branch: None })
    }
}

pub fn is_merge_queue(git_ref: &str) -> bool {
    QueueEntry::of(git_ref).is_some()
}
