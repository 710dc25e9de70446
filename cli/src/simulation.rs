//! Works out the ref and the cause that `--event` and `--ref` stand for.

use std::path::Path;

use pipeline_core::definition::{Cause, Definition, Source, TriggerEvent};
use pipeline_core::formats::webhooks::is_pull_request;

use crate::arguments::Simulation;
use crate::failure::{Failure, Result};
use crate::snapshot::git;

pub struct Simulated {
    pub cause: Cause,
    /// A full ref. `None` for a detached `HEAD`.
    pub git_ref: Option<String>,
}

/// `None` if git fails, as it does outside a repository.
fn ask_git(tree: &Path, arguments: &[&str]) -> Option<String> {
    let output = git(tree).args(arguments).output().ok().filter(|output| output.status.success())?;
    Some(String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

pub fn of(Simulation { event, git_ref }: &Simulation, definition: &Definition, tree: &Path) -> Result<Simulated> {
    let is_repository = tree.join(".git").exists();
    let has = |name: &str| is_repository && ask_git(tree, &["show-ref", "--verify", name]).is_some();
    let full_ref = match (git_ref.as_deref(), event) {
        (Some(name), _) if name.starts_with("refs/") => Some(name.to_owned()),
        (Some(number), Some(TriggerEvent::PullRequest)) if number.parse::<u64>().is_ok() => {
            Some(format!("refs/pull/{number}/head"))
        }
        (_, Some(TriggerEvent::PullRequest)) => Some("refs/pull/1/head".into()),
        (Some(name), Some(TriggerEvent::Tag)) => Some(format!("refs/tags/{name}")),
        (None, Some(TriggerEvent::Tag)) => {
            return Err(Failure::new("--event tag needs the tag's name, as in --ref v1.0"));
        }
        (Some(name), None) if has(&format!("refs/tags/{name}")) && !has(&format!("refs/heads/{name}")) => {
            Some(format!("refs/tags/{name}"))
        }
        (Some(name), _) => Some(format!("refs/heads/{name}")),
        (None, _) if is_repository => ask_git(tree, &["symbolic-ref", "--quiet", "HEAD"]),
        (None, _) => Some("refs/heads/main".into()),
    };
    let name = full_ref.as_deref().unwrap_or_default();
    if git_ref.is_some() && ask_git(tree, &["check-ref-format", name]).is_none() {
        return Err(Failure::new(format!("`{name}` cannot be the name of a ref")));
    }
    let pushed = TriggerEvent::of_push(name);
    let event = event.or(git_ref.as_ref().map(|_| pushed)).unwrap_or_default();
    if matches!(event, TriggerEvent::Push | TriggerEvent::Tag | TriggerEvent::PullRequest) && event != pushed {
        return Err(Failure::new(format!("the event for `{name}` is `{pushed}`, not `{event}`")));
    }
    let mut cause = Cause { event, ..Cause::default() };
    if is_pull_request(name) {
        let of_origin = ask_git(tree, &["symbolic-ref", "--quiet", "refs/remotes/origin/HEAD"]);
        let of_origin = of_origin.as_deref().and_then(|name| name.strip_prefix("refs/remotes/origin/"));
        let usual = if has("refs/heads/master") && !has("refs/heads/main") { "master" } else { "main" };
        let branch = definition.source.as_ref().and_then(Source::first_branch).or(of_origin).unwrap_or(usual);
        let base =
            [format!("refs/remotes/origin/{branch}"), format!("refs/heads/{branch}")].into_iter().find(|it| has(it));
        let merge_base = base.and_then(|base| ask_git(tree, &["merge-base", &base, "HEAD"]));
        cause.base_commit = merge_base.and_then(|commit| commit.try_into().ok());
        cause.base_branch = Some(branch.into());
    }
    Ok(Simulated { cause, git_ref: full_ref })
}
