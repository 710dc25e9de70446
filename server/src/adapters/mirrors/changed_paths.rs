//! Which files differ between two commits, in submodules too.

use pipeline_core::git::{Checkout, ObjectId, Pin};

use super::Mirrors;
use crate::error::Result;

const SUBMODULE_MODE: &str = "160000";

/// What a commit is compared with.
pub enum Base<'a> {
    Commit(&'a str),
    /// The commit at which it left this branch.
    ForkPoint(&'a str),
}

impl Mirrors {
    /// `None` if the mirror has no such branch, or the two have no history in common.
    pub async fn merge_base(&self, checkout: &Checkout, branch: &str) -> Result<Option<ObjectId>> {
        let (git, Some(branch)) = self.holding_with(checkout, Some(branch)).await? else { return Ok(None) };
        let found = git.text_or_no(&["merge-base", branch.as_str(), checkout.commit.as_str()]).await?;
        Ok(found.and_then(|commit| commit.trim().to_owned().try_into().ok()))
    }

    /// `None` if there is nothing to compare with, as after a force-push.
    /// A renamed file counts under both of its names.
    pub async fn changed_paths(&self, pin: &Pin, base: Base<'_>) -> Result<Option<Vec<String>>> {
        let base = match base {
            Base::Commit(commit) => Some(commit.to_owned()),
            Base::ForkPoint(branch) => self.merge_base(&pin.root, branch).await?.map(|commit| commit.to_string()),
        };
        let Some(base) = base.filter(|_| pin.flaw.is_none()) else { return Ok(None) };
        let mut paths = Vec::new();
        // Each with its folder, and its earlier commit unless it is new.
        let mut to_compare: Vec<(String, &Checkout, Option<String>)> =
            vec![(String::new(), &pin.root, Some(base.trim().into()))];
        while let Some((folder, checkout, earlier)) = to_compare.pop() {
            let (git, found) = self.holding_with(checkout, earlier.as_deref()).await?;
            let earlier = match (earlier, found) {
                (None, _) => git.text(&["hash-object", "-t", "tree", "--stdin"]).await?.trim().to_owned(),
                (Some(_), Some(commit)) => commit.to_string(),
                (Some(_), None) => return Ok(None),
            };
            let commit = checkout.commit.as_str();
            let listing =
                git.text(&["diff-tree", "-r", "-z", "--ignore-submodules=none", &earlier, commit, "--"]).await?;
            let mut fields = listing.split_terminator('\0');
            while let (Some(about), Some(path)) = (fields.next(), fields.next()) {
                // `:MODE MODE ID ID STATUS`, the earlier of each first.
                let about: Vec<&str> = about.trim_start_matches(':').split(' ').collect();
                let [old_mode, new_mode, old_id, ..] = about[..] else { return Ok(None) };
                let path = format!("{folder}{path}");
                match pin.submodules.iter().find(|submodule| submodule.path == path) {
                    Some(submodule) if new_mode == SUBMODULE_MODE => {
                        let earlier = (old_mode == SUBMODULE_MODE).then(|| old_id.into());
                        to_compare.push((format!("{path}/"), &submodule.checkout, earlier));
                    }
                    // The files of a submodule that was removed are not known.
                    _ if old_mode == SUBMODULE_MODE && new_mode != SUBMODULE_MODE => return Ok(None),
                    _ => paths.push(path),
                }
            }
        }
        Ok(Some(paths))
    }
}
