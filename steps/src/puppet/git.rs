//! Asks git about the repository that holds the Puppet code. Nothing here changes that repository.

use std::path::{Path, PathBuf};

use pipeline_core::git::REPOSITORY_VARIABLES;
use tokio::process::Command;

use crate::error::{Error, Result};
use crate::tool;

pub fn command(folder: &Path) -> Result<Command> {
    let mut git = tool::GIT.command()?;
    for name in REPOSITORY_VARIABLES {
        git.env_remove(name);
    }
    git.current_dir(folder).arg("--no-optional-locks");
    Ok(git)
}

/// Its output without the last line end, or `None` if it failed.
pub async fn answer(folder: &Path, arguments: &[&str]) -> Result<Option<String>> {
    let ran = tool::run(command(folder)?.args(arguments)).await?;
    Ok((ran.code == Some(0)).then(|| ran.stdout.trim_end_matches('\n').into()))
}

/// The top of the working tree that holds this absolute path.
/// Whether the file in the working tree is other than in the commit. An unknown commit counts as different.
pub async fn differs(top: &Path, commit: &str, file: &Path) -> Result<bool> {
    Ok(answer(top, &["diff", "--quiet", commit, "--", &file.to_string_lossy()]).await?.is_none())
}

pub fn top_of(folder: &Path) -> Option<&Path> {
    folder.ancestors().find(|above| above.join(".git").exists())
}

pub async fn commit_of(folder: &Path, name: &str) -> Result<Option<String>> {
    answer(folder, &["rev-parse", "--verify", "--quiet", "--end-of-options", &format!("{name}^{{commit}}")]).await
}

/// The name of a branch or a tag, from its full name.
pub fn short_name(git_ref: &str) -> Option<&str> {
    ["refs/heads/", "refs/tags/", "refs/remotes/origin/"].iter().find_map(|prefix| git_ref.strip_prefix(prefix))
}

/// The commit that some code is of.
#[derive(Debug, Clone)]
pub struct Revision {
    /// A folder of the repository.
    pub repository: PathBuf,
    pub commit: String,
    /// The branch or tag, which r10k calls the control branch.
    pub branch: Option<String>,
}

impl Revision {
    pub async fn of_working_tree(folder: &Path) -> Result<Option<Self>> {
        let Some(top) = top_of(folder) else { return Ok(None) };
        let Some(commit) = commit_of(top, "HEAD").await? else { return Ok(None) };
        let head = answer(top, &["symbolic-ref", "--quiet", "HEAD"]).await?.or(std::env::var("PIPELINE_REF").ok());
        Ok(Some(Self {
            repository: top.into(),
            commit,
            branch: head.as_deref().and_then(short_name).map(String::from),
        }))
    }

    /// Gives the folder what `config_version` scripts read: a `.git` that has this one commit object, with no files
    /// and no history, and r10k's note of a deployment.
    pub async fn record_in(&self, folder: &Path, environment: &str) -> Result {
        let object = folder.join(".git/commit");
        let format = if self.commit.len() == 64 { "--object-format=sha256" } else { "--object-format=sha1" };
        let mut init = command(folder)?;
        init.env("GIT_DEFAULT_REF_FORMAT", "files").args(["init", "--quiet", "--template=", format]);
        tool::succeed(&mut init, "record the commit").await?;
        let mut read = command(&self.repository)?;
        let read = read.args(["cat-file", "commit", &self.commit]).output().await?;
        if !read.status.success() {
            return Err(Error::cannot("read the commit")(String::from_utf8_lossy(&read.stderr).trim()));
        }
        std::fs::write(&object, read.stdout)?;
        let mut write = command(folder)?;
        write.args(["hash-object", "-w", "--literally", "-t", "commit"]).arg(&object);
        tool::succeed(&mut write, "record the commit").await?;
        std::fs::remove_file(object)?;

        let branch = self.branch.as_ref().map(|branch| format!("refs/heads/{branch}"));
        let head = branch.as_ref().map_or(self.commit.clone(), |branch| format!("ref: {branch}"));
        let refs = branch.map(|branch| format!("{} {branch}\n", self.commit)).unwrap_or_default();
        std::fs::write(folder.join(".git/HEAD"), head + "\n")?;
        std::fs::write(folder.join(".git/packed-refs"), refs)?;
        std::fs::write(folder.join(".git/shallow"), format!("{}\n", self.commit))?;
        let note = serde_json::json!({ "name": environment, "signature": self.commit, "deploy_success": true });
        Ok(std::fs::write(folder.join(".r10k-deploy.json"), note.to_string())?)
    }
}

/// Writes the commit's files into `to`, with those of the submodules that are checked out under `top`.
pub async fn export(top: &Path, commit: &str, to: &Path) -> Result {
    std::fs::create_dir_all(to)?;
    let index = tempfile::tempdir_in(to.parent().unwrap_or(to))?;
    let run = async |arguments: &[&str]| {
        let mut git = command(top)?;
        git.env("GIT_INDEX_FILE", index.path().join("index")).args(["-c", "core.sparseCheckout=false"]).args(arguments);
        tool::succeed(&mut git, &format!("read the commit {commit}")).await
    };
    run(&["read-tree", "--no-recurse-submodules", commit]).await?;
    run(&["checkout-index", "--all", &format!("--prefix={}/", to.display())]).await?;
    let entries = run(&["ls-files", "--stage", "-z"]).await?;
    for entry in entries.split('\0').filter_map(|entry| entry.strip_prefix("160000 ")) {
        let Some(((commit, _), (_, path))) = entry.split_once(' ').zip(entry.split_once('\t')) else { continue };
        if top.join(path).join(".git").exists() {
            let exported = Box::pin(export(&top.join(path), commit, &to.join(path))).await;
            exported.map_err(|error| error.of(format!("the submodule `{path}`")))?;
        }
    }
    Ok(())
}
