//! Takes artifacts in and hands them out, as streams.

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt};
use pipeline_core::ids::{Digest, Digester, RunName};
use pipeline_core::reports::junit_stage;
use pipeline_core::run::Artifact;
use pipeline_core::wording::{shortened, suggest};

use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::store::{Holder, RunRecord};
use crate::{blobs, now, retention, scheduler};

pub fn check_size(app: &App, size: u64) -> Result<()> {
    let limit = app.config.limits.artifact_size;
    if size > limit.0 {
        return Err(Error::TooLarge(format!(
            "the artifact is larger than the limit of {limit} (limits.artifact_size)"
        )));
    }
    Ok(())
}

/// Takes a declared artifact, or the stage's JUnit files.
pub async fn receive(
    app: &App,
    holder: Holder,
    name: String,
    digest: Digest,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<()> {
    {
        let mut db = app.store.read().await?;
        let attempt = db.held(holder).await?;
        let plan = db.run_by_id(attempt.run).await?.plan;
        let stage = plan.stage(attempt.stage);
        if !stage.artifacts.contains_key(&name) && junit_stage(&name) != Some(&stage.name) {
            return Err(Error::Forbidden(format!("this stage declares no artifact `{}`", shortened(&name))));
        }
    }
    let size = store(app, holder, digest, body).await?;
    let mut tx = app.store.write().await?;
    tx.hold(holder, now() + app.config.lease.0).await?;
    tx.record_upload(holder.attempt, &Artifact { name, digest, size }).await?;
    tx.commit().await
}

/// Stores the bytes if they have the digest that the runner gave, and returns their size.
pub async fn store(
    app: &App,
    holder: Holder,
    digest: Digest,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<u64> {
    retention::sweep::make_way_for(app, holder, digest).await?;
    store_at(app, &blobs::artifact(digest), digest, body).await
}

pub async fn store_at(
    app: &App,
    path: &object_store::path::Path,
    digest: Digest,
    body: impl Stream<Item = Result<Bytes>> + Unpin,
) -> Result<u64> {
    let mut digester = Digester::default();
    // The end comes as an item too, so that a wrong digest is an error of the stream.
    let checked = body.map(Some).chain(futures_util::stream::iter([None])).map(|item| match item.transpose()? {
        Some(bytes) => {
            digester.update(&bytes);
            check_size(app, digester.size()).map(|()| bytes)
        }
        None if digester.digest() == digest => Ok(Bytes::new()),
        None => Err(Error::Invalid(format!("the upload has the digest {}, not {digest}", digester.digest()))),
    });
    app.blobs.write(path, checked).await
}

/// The receiver checks the digest, which also covers the way there.
pub async fn open(app: &App, artifact: &Artifact) -> Result<BoxStream<'static, object_store::Result<Bytes>>> {
    let found = app.blobs.read(&blobs::artifact(artifact.digest)).await?.filter(|(size, _)| *size == artifact.size);
    found.map(|(_, bytes)| bytes).ok_or_else(|| Error::Damaged(format!("artifact `{}`", artifact.name)))
}

/// For reading its bytes.
pub async fn find(app: &App, actor: &Actor, run: &RunName, name: &str, attempt: Option<u32>) -> Result<Artifact> {
    scheduler::find_run(&mut app.store.read().await?, actor, run).await?.check_not_expired()?;
    recorded(app, actor, run, name, attempt).await
}

/// An artifact of the run, or the JUnit files of one attempt. Its bytes may be gone.
pub async fn recorded(app: &App, actor: &Actor, run: &RunName, name: &str, attempt: Option<u32>) -> Result<Artifact> {
    let mut db = app.store.read().await?;
    let record = scheduler::find_run(&mut db, actor, run).await?;
    let artifact = match junit_stage(name) {
        None => record.state.artifact(name).or(record.handed_down(name)).cloned(),
        Some(stage) => {
            let attempt = scheduler::find_attempt(&mut db, actor, run, stage, attempt).await?;
            db.uploads(attempt.id).await?.into_iter().find(|upload| upload.name == name)
        }
    };
    artifact.ok_or_else(|| not_built(&record, name))
}

fn not_built(run: &RunRecord, name: &str) -> Error {
    let stages = &run.plan.definition.stages;
    let help = match stages.iter().position(|stage| stage.artifacts.contains_key(name)) {
        Some(builder) => {
            format!("`{}` builds it, and its status is {}", stages[builder].name, run.state.stages[builder].status)
        }
        None => suggest(name, "artifacts", stages.iter().flat_map(|stage| stage.artifacts.keys().map(String::as_str))),
    };
    Error::NotFound(format!("{} has no artifact `{}`; {help}", run.identity.name, shortened(name)))
}
