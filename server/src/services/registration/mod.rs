//! Adds pipelines to the server, replaces them and removes them.

mod removal;

use std::path::{Path, PathBuf};
use std::time::Duration;

use pipeline_core::api::AddPipeline;
use pipeline_core::definition::{Definition, Source};
use pipeline_core::git::GitUrl;
use pipeline_core::language;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::shortened;
use pipeline_store::{PipelineRecord, Store};

pub use self::removal::remove;
use super::access::Actor;
use super::context::Context;
use super::pipelines::{self, from_file, from_repository};
use super::triggers::{pushes, upstream};
use super::{forges, secrets};
use crate::adapters::forges::Target;
use crate::adapters::fragments;
use crate::adapters::mirrors::Remote;
use crate::clock::now;
use crate::error::{Error, Result};

/// How long adding a pipeline waits for its repositories to answer.
const FIRST_LOOK: Duration = Duration::from_secs(5);

/// Registers the pipeline, or replaces the one of that name.
pub async fn add(context: &Context, actor: &Actor, mut request: AddPipeline) -> Result<PipelineRecord> {
    let forge = request.forge.take();
    let credentials = Credentials {
        ssh_key: request.ssh_key.clone(),
        known_hosts: request.known_hosts.clone(),
        token: request.token.clone(),
    };
    let (definition, file) = match request {
        AddPipeline { text: Some(text), repo: None, file, files, .. } => {
            let files = files.into_iter().map(|(path, text)| (path, text.into_bytes())).collect();
            (
                from_file(
                    &context.config,
                    Path::new(file.as_deref().unwrap_or("pipeline.yml")),
                    text.as_bytes(),
                    &files,
                )?,
                None,
            )
        }
        AddPipeline { text: None, repo: Some(repo), file, replace, .. } => {
            let file = file.as_deref().unwrap_or(pipeline_core::language::DEFAULT_FILE).trim_start_matches("./");
            if file.contains(char::is_control) || file.split('/').any(|part| matches!(part, "" | "..")) {
                return Err(Error::Invalid(format!(
                    "`{}` is not a path from the top of the repository",
                    shortened(file)
                )));
            }
            let mut remote = credentials.remote(&repo)?;
            if let Some(forge) = forge.clone() {
                let as_app = Target::new(forge, &repo, None)?.source_with_token(&context.http, &repo).await?;
                remote.url = as_app.unwrap_or(remote.url);
            }
            let definition = from_default_branch(context, remote, &repo, file).await?;
            if !replace {
                check_name_is_its_own(&context.store, &definition.name, &repo).await?;
            }
            (definition, Some(file.to_owned()))
        }
        _ => return Err(Error::Invalid("give either `text`, the content of a pipeline file, or `repo`".into())),
    };
    let Some(forge) = forge else { return put(context, actor, definition, file.as_deref(), credentials).await };
    let has_none = || Error::Invalid("the pipeline has no source, so it has no commits to report on".into());
    let source = definition.source.clone().ok_or_else(has_none)?;
    // Before anything is stored.
    Target::new(forge.clone(), &source.git, None)?;
    let pipeline = put(context, actor, definition, file.as_deref(), credentials).await?;
    forges::set(context, actor, &pipeline.name, Some(forge)).await?;
    first_look(context, pipeline, &source).await
}

/// Notes the refs before the answer, so that a push which follows the answer is seen as one. If the source is slow or
/// down, the first look that reaches it does this.
async fn first_look(context: &Context, pipeline: PipelineRecord, source: &Source) -> Result<PipelineRecord> {
    let list = async {
        context.mirrors.list(&secrets::remote(context, &pipeline.name, &source.git).await?, source.pull_requests).await
    };
    match tokio::time::timeout(FIRST_LOOK, list).await {
        Ok(Ok(listing)) => pushes::note_refs(&context.store, &pipeline, source, &listing).await,
        _ => Ok(pipeline),
    }
}

async fn from_default_branch(context: &Context, remote: Remote, repo: &GitUrl, file: &str) -> Result<Definition> {
    let mut pin =
        context.mirrors.pin_even_if_flawed(&Remote { needs_submodules: false, ..remote.clone() }, None).await?;
    if pin.flaw.is_some() {
        if let Some(definition) =
            from_repository(context, repo, file, &pin).await.ok().filter(|it| !it.needs_submodules())
        {
            return Ok(definition);
        }
        // Only this call tells a submodule whose host is away from one that is wrong.
        pin = context.mirrors.pin(&remote, None).await?;
    }
    from_repository(context, repo, file, &pin).await
}

/// For a private source, besides any in its URL.
#[derive(Default)]
pub struct Credentials {
    ssh_key: Option<Secret>,
    known_hosts: Option<String>,
    token: Option<Secret>,
}

impl Credentials {
    fn remote(&self, url: &GitUrl) -> Result<Remote> {
        let not_http = || Error::Invalid("a token goes with an http or https address; for SSH give a key".into());
        let url = self.token.as_ref().map_or(Some(url.clone()), |token| url.with_token(token)).ok_or_else(not_http)?;
        Ok(Remote {
            url,
            ssh_key: self.ssh_key.clone(),
            known_hosts: self.known_hosts.clone().map(Secret::from),
            needs_submodules: true,
        })
    }
}

/// The name comes from a file that the admin may not have read, and secrets go with the name.
async fn check_name_is_its_own(store: &Store, name: &str, repo: &GitUrl) -> Result<()> {
    let mut db = store.read().await?;
    let Some(known) = db.pipeline(name).await? else { return Ok(()) };
    if db.plan(known.definition).await?.definition.source.as_ref().is_some_and(|source| source.git.key() == repo.key())
    {
        return Ok(());
    }
    Err(Error::Conflict(format!(
        "this repository's pipeline is named `{name}`, and so is one from another source; give it a `name` of its \
         own, or use --replace to hand it the other's runs and secrets"
    )))
}

/// Without credentials, those that are kept for the same source stay.
pub async fn put(
    context: &Context,
    actor: &Actor,
    mut definition: Definition,
    file: Option<&str>,
    credentials: Credentials,
) -> Result<PipelineRecord> {
    let remote = definition.source.as_ref().map(|source| credentials.remote(&source.git)).transpose()?;
    let (sealing, mut tx) = context.write_secrets().await?;
    upstream::check_for_cycle(&mut tx, &definition).await?;
    let mut subject = definition.name.clone();
    let mut is_new_source = true;
    if let (Some(source), Some(remote)) = (&mut definition.source, &remote) {
        if let Some(known) = tx.pipeline(&definition.name).await? {
            is_new_source = tx
                .plan(known.definition)
                .await?
                .definition
                .source
                .as_ref()
                .is_none_or(|known| known.git.key() != source.git.key());
        }
        if is_new_source
            || remote.url.credentials().is_some()
            || remote.ssh_key.is_some()
            || remote.known_hosts.is_some()
        {
            secrets::keep_remote(context, &mut tx, actor, &definition.name, remote).await?;
        }
        source.git = GitUrl::new(source.git.to_string());
        subject += &format!(" from {}", source.git);
    }
    let pipeline = pipelines::save(&mut tx, &definition, file, now()).await?;
    if is_new_source {
        tx.forget_refs(&pipeline).await?;
    }
    actor.commit_audited(tx, "pipeline.add", subject).await?;
    drop(sealing);

    if let Some(source) = definition.source.as_ref().filter(|_| !definition.repositories.is_empty()) {
        let note = async {
            let remote = secrets::remote(context, &pipeline.name, &source.git).await?;
            pushes::repositories::note_new(context, &pipeline, &definition, &remote).await
        };
        let _ = tokio::time::timeout(FIRST_LOOK, note).await;
    }
    match definition.source.as_ref().filter(|_| is_new_source) {
        Some(source) => first_look(context, pipeline, source).await,
        None => Ok(pipeline),
    }
}

/// Adds `*.yml`, `*.yaml` and `*/pipeline.yml`. A faulty file is reported and does not keep the
/// server, with its running stages, from coming up.
pub async fn add_folder(context: &Context, folder: &Path) -> std::io::Result<()> {
    let entries = std::fs::read_dir(folder.canonicalize()?)?.map(|entry| entry.map(|entry| entry.path()));
    let mut files: Vec<PathBuf> = entries.collect::<Result<_, _>>()?;
    files.iter_mut().filter(|path| path.is_dir()).for_each(|path| path.push("pipeline.yml"));
    files.retain(|path| path.is_file() && language::is_yaml(path));
    files.sort();
    let mut names = std::collections::HashSet::new();
    for path in files {
        let added = async {
            let bytes = std::fs::read(&path).map_err(Error::internal)?;
            let definition = from_file(
                &context.config,
                &path,
                &bytes,
                &fragments::on_disk(&path, &bytes).map_err(Error::internal)?,
            )?;
            if !names.insert(definition.name.clone()) {
                return Err(Error::Invalid(format!(
                    "an earlier file is also named `{}`; give each a `name`",
                    definition.name
                )));
            }
            put(context, &Actor::server(), definition, None, Credentials::default()).await
        };
        if let Err(error) = added.await {
            tracing::error!("{} was not added: {}", path.display(), error.detail());
        }
    }
    Ok(())
}
