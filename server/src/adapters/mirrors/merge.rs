//! Merges a pull request into its target branch, in the mirror. Nothing is pushed.

use pipeline_core::git::Pin;
use pipeline_core::text::wording::{listed, shortened};

use super::git::complaint;
use super::{Mirrors, Remote};
use crate::error::{Error, Result};

pub enum Merged {
    Result(Box<Pin>),
    /// With the reason.
    Impossible(String),
}

impl Mirrors {
    /// The forge's own merge ref is not used, because it lags behind the head and not every forge has one.
    pub async fn pin_merged(&self, remote: &Remote, head: &Pin, branch: &str) -> Result<Merged> {
        let (git, base) = self.holding_with(&head.root, Some(&format!("refs/heads/{branch}"))).await?;
        let branch = shortened(branch);
        let Some(base) = base else {
            return Ok(Merged::Impossible(format!("the repository has no branch `{branch}`")));
        };
        if self.has_ancestor(&head.root, base.as_str()).await? {
            return Ok(Merged::Result(head.clone().into()));
        }
        let commit = head.root.commit.as_str();
        let merge = ["merge-tree", "--write-tree", "--name-only", "--no-messages", "-z", base.as_str(), commit];
        let output = git.output(&merge, "").await?;
        let printed = String::from_utf8_lossy(&output.stdout);
        let mut fields = printed.split_terminator('\0');
        let said = complaint(&output);
        let tree = match (output.status.code(), fields.next()) {
            (Some(0), Some(tree)) => tree,
            (Some(1), Some(_)) => {
                let files = listed(fields.map(shortened));
                return Ok(Merged::Impossible(format!("the pull request conflicts with `{branch}` in {files}")));
            }
            _ if said.contains("unrelated histories") => {
                return Ok(Merged::Impossible(format!("the pull request has no commit in common with `{branch}`")));
            }
            _ => return Err(git.failure(&format!("cannot merge, which needs git 2.38 or later: {said}"))),
        };
        // With the head's time, the same two commits always give the same result.
        let time = git.text(&["log", "-1", "--no-show-signature", "--format=%ct", commit, "--"]).await?;
        let person = format!("pipeline <pipeline@localhost> {} +0000", time.trim());
        let object = format!(
            "tree {tree}\nparent {base}\nparent {commit}\nauthor {person}\ncommitter {person}\n\nMerge {commit} into {base}\n"
        );
        let id = git.bytes(&["hash-object", "-t", "commit", "-w", "--stdin"], &object).await?;
        let id = String::from_utf8(id).map_err(Error::internal)?;
        let merged = self.pin_with_trust(remote, Some(id.trim()), !head.is_untrusted).await?;
        let Pin { root, submodules, flaw, .. } = merged;
        let merged_head = Some(head.root.commit.clone());
        Ok(Merged::Result(Pin { root, submodules, flaw, merged_head, ..head.clone() }.into()))
    }
}
