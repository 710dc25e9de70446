//! Finds the commit that a diff compares with.

use std::path::Path;

use pipeline_core::protocol::step_socket::Request;
use pipeline_core::protocol::{Baseline, BaselineRequest, EarlierRun};
use pipeline_core::text::wording::shortened;

use super::Options;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::puppet::git::{self, Revision};

/// Tried in this order where no server names the main branch.
const USUAL_MAIN_BRANCHES: [&str; 4] = ["HEAD", "main", "master", "production"];

#[derive(Default)]
pub struct Base {
    pub description: String,
    /// `None` if there is nothing before, so that everything is added.
    pub revision: Option<Revision>,
    pub deployed_in: Option<String>,
    pub deployed_run: Option<i64>,
}

pub async fn find(context: &Context, options: &Options, top: &Path) -> Result<Base> {
    if let Some(name) = &options.from {
        return named(top, name).await;
    }
    let named_environment = options.deployed_in.as_ref().or(options.compile.code.environment.as_ref());
    let environment = named_environment.cloned().or(std::env::var("PIPELINE_ENVIRONMENT").ok());
    // The server of `pipeline run` is new, and knows no deployment.
    let mut baseline = None;
    if context.has_server() {
        baseline = context.ask(Request::GetBaseline(BaselineRequest { environment: environment.clone() })).await?;
    }
    match baseline {
        Some(Baseline::Deployment { run }) => deployed(top, environment.unwrap_or_default(), run),
        Some(Baseline::Branch { .. }) if let Some(name) = &options.deployed_in => {
            Err(Error::Refused(format!("`deployed_in`: there is no environment `{}`", shortened(name))))
        }
        Some(Baseline::Branch { before: Some(EarlierRun { number, commit: Some(commit), git_ref }), .. })
            if git::commit_of(top, commit.as_str()).await?.is_some() =>
        {
            let description = format!("{}, the commit of run {number}", commit.short());
            Ok(Base {
                description,
                revision: Some(revision(top, commit.as_str(), git_ref.as_deref())),
                ..Base::default()
            })
        }
        Some(Baseline::Branch { main_ref, .. }) => base_branch(top, main_ref.as_deref()).await,
        None => base_branch(top, None).await,
    }
}

fn revision(top: &Path, commit: &str, git_ref: Option<&str>) -> Revision {
    Revision {
        repository: top.into(),
        commit: commit.into(),
        branch: git_ref.and_then(git::short_name).map(String::from),
    }
}

fn short(commit: &str) -> &str {
    commit.get(..7).unwrap_or(commit)
}

async fn full_name(top: &Path, name: &str) -> Result<Option<String>> {
    git::answer(top, &["rev-parse", "--verify", "--quiet", "--symbolic-full-name", "--end-of-options", name]).await
}

/// A stage's checkout has other branches only as `origin/NAME`.
async fn named(top: &Path, name: &str) -> Result<Base> {
    for candidate in [name.to_owned(), format!("origin/{name}")] {
        if let Some(commit) = git::commit_of(top, &candidate).await? {
            // A commit that is named by its id or as `HEAD~1` is taken to be of the branch that is checked out.
            let own = full_name(top, &candidate).await?.filter(|name| !name.is_empty());
            let git_ref = own.or(full_name(top, "HEAD").await?);
            let description =
                if commit.starts_with(name) { short(&commit).into() } else { format!("{name} ({})", short(&commit)) };
            return Ok(Base {
                description,
                revision: Some(revision(top, &commit, git_ref.as_deref())),
                ..Base::default()
            });
        }
    }
    Err(Error::Refused(format!("the repository has no branch, tag or commit `{}`", shortened(name))))
}

fn deployed(top: &Path, environment: String, run: Option<EarlierRun>) -> Result<Base> {
    let deployed_in = Some(environment.clone());
    let Some(EarlierRun { number, commit, git_ref }) = run else {
        return Ok(Base {
            description: format!("{environment}, which has no deployment yet"),
            deployed_in,
            ..Base::default()
        });
    };
    let commit = commit.ok_or_else(|| {
        Error::Refused(format!("run {number}, which is deployed in `{environment}`, has no commit; give `from`"))
    })?;
    Ok(Base {
        description: format!("run {number} ({}), which is deployed in {environment}", commit.short()),
        revision: Some(revision(top, commit.as_str(), git_ref.as_deref())),
        deployed_in,
        deployed_run: Some(number),
    })
}

/// Where this commit left the main branch. On the main branch itself, the commit before.
async fn base_branch(top: &Path, main_ref: Option<&str>) -> Result<Base> {
    let names = main_ref.and_then(git::short_name).map_or(USUAL_MAIN_BRANCHES.to_vec(), |name| vec![name]);
    for name in names {
        let Some(git_ref) = full_name(top, &format!("refs/remotes/origin/{name}")).await? else { continue };
        let Some(fork_point) = git::answer(top, &["merge-base", "HEAD", &git_ref]).await? else { continue };
        let branch = git::short_name(&git_ref).unwrap_or(name);
        let mut commit = Some(fork_point);
        if commit == git::commit_of(top, "HEAD").await? {
            commit = git::commit_of(top, "HEAD^").await?;
        }
        return Ok(Base {
            description: commit.as_ref().map_or("no earlier commit".into(), |it| format!("{branch} ({})", short(it))),
            revision: commit.map(|commit| revision(top, &commit, Some(&git_ref))),
            ..Base::default()
        });
    }
    Err(Error::Refused("this commit shares no history with a main branch; name what to compare with in `from`".into()))
}
