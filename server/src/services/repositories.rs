//! Fetches and pins a pipeline's further sources.

use pipeline_core::definition::{Definition, Repository};
use pipeline_core::git::{Pin, PinnedRepository};
use pipeline_store::PipelineRecord;

use super::context::Context;
use super::secrets;
use crate::adapters::mirrors::Remote;
use crate::error::{Error, Result};

/// `source` is the pipeline's own. Its credentials also serve a repository on the same server.
pub async fn remote(context: &Context, pipeline: &str, source: &Remote, repository: &Repository) -> Result<Remote> {
    let Repository { name, git, token, .. } = repository;
    let url = match token {
        Some(secret) => {
            let token = secrets::of_pipeline(context, pipeline, secret).await?;
            let token = token.map_err(|why| Error::Invalid(format!("repository `{name}`: {why}")))?;
            let not_http =
                || Error::Invalid(format!("repository `{name}`: a token goes with an http or https address"));
            git.with_token(&token).ok_or_else(not_http)?
        }
        None => source.url.share_credentials(git).filter(|url| url.key() == git.key()).unwrap_or(git.clone()),
    };
    Ok(Remote { url, ..source.clone() })
}

/// The repositories that `definition` names, as they stand now. Those that `pin` has already stay as they are.
pub async fn pin_all(
    context: &Context,
    pipeline: &PipelineRecord,
    registered: &Definition,
    definition: &Definition,
    pin: Option<&Pin>,
) -> Result<Vec<PinnedRepository>> {
    let mut pinned = Vec::new();
    for repository in &definition.repositories {
        let Repository { name, git, git_ref, path, .. } = repository;
        let refuse = |cause: &str| Error::Invalid(format!("repository `{name}`: {cause}"));
        let pin = pin.ok_or_else(|| refuse("a pipeline with `repositories` needs a `source` too"))?;
        check_allowed(pipeline, pin, repository)?;
        if pin.is_untrusted && !registered.repositories.contains(repository) {
            return Err(refuse("a commit from a fork can have only the repositories that the main branch has"));
        }
        let is_same =
            |it: &&PinnedRepository| it.name == *name && it.wanted == *git_ref && it.pin.root.url.key() == git.key();
        let own_pin = match pin.repositories.iter().find(is_same) {
            Some(known) => known.pin.clone(),
            None => {
                let source = secrets::remote(context, &pipeline.name, &pin.root.url).await?;
                let source = Remote { needs_submodules: definition.needs_submodules(), ..source };
                let remote = remote(context, &pipeline.name, &source, repository).await?;
                context.mirrors.pin_further(&remote, git_ref.as_deref()).await.map_err(|error| match error {
                    Error::Source(cause) | Error::Invalid(cause) => refuse(&cause),
                    Error::Unreachable(cause) => Error::Unreachable(format!("repository `{name}`: {cause}")),
                    other => other,
                })?
            }
        };
        if own_pin.is_untrusted {
            return Err(refuse("its `ref` is on none of its branches and tags, so anyone may have written it"));
        }
        pinned.push(PinnedRepository { name: name.clone(), path: path.clone(), wanted: git_ref.clone(), pin: own_pin });
    }
    Ok(pinned)
}

/// Otherwise anyone who can push could read any repository on the server's disk.
fn check_allowed(pipeline: &PipelineRecord, pin: &Pin, repository: &Repository) -> Result<()> {
    if pipeline.file.is_some() && repository.git.local_path().is_some() && pin.root.url.local_path().is_none() {
        return Err(Error::Invalid(format!(
            "repository `{}`: a remote repository cannot name one on the server's own disk",
            repository.name
        )));
    }
    Ok(())
}
