//! What a runner gets of a run's source.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::Stream;
use pipeline_core::git::Checkout;
use pipeline_core::names;
use pipeline_core::protocol::{LfsRequest, MAX_LFS_BATCH};
use pipeline_core::run::RunRecord;

use super::context::Context;
use super::{repositories, secrets};
use crate::error::{Error, Result};

/// The root has the index 0. Its submodules follow, and then each further repository with its submodules.
pub fn checkout(run: &RunRecord, index: usize) -> Result<&Checkout> {
    let checkout = run.identity.pin.as_ref().and_then(|pin| {
        pin.checkouts().chain(pin.repositories.iter().flat_map(|repository| repository.pin.checkouts())).nth(index)
    });
    checkout.ok_or_else(|| Error::NotFound("this attempt has no such checkout".into()))
}

pub async fn lfs_files(
    context: Arc<Context>,
    run: RunRecord,
    index: usize,
    request: LfsRequest,
) -> Result<impl Stream<Item = std::io::Result<Bytes>>> {
    if request.pointers.len() > MAX_LFS_BATCH {
        return Err(Error::TooLarge(format!("one request can ask for at most {MAX_LFS_BATCH} Git LFS files")));
    }
    // A task of its own goes on fetching if a proxy cuts the request off, so that the runner's next try gets further.
    let fetch = async move {
        let pipeline = names::owner(&run.identity.name.pipeline);
        let mut source = secrets::remote(&context, pipeline, &checkout(&run, 0)?.url).await?;
        let further = run.identity.pin.iter().flat_map(|pin| pin.numbered_repositories());
        let name = further.filter(|(first, _)| *first <= index).last().map(|(_, repository)| &repository.name);
        if let Some(declared) = run.plan.definition.repositories.iter().find(|it| Some(&it.name) == name) {
            source = repositories::remote(&context, pipeline, &source, declared).await?;
        }
        let is_trusted = run.identity.pin.as_ref().is_some_and(|pin| !pin.is_untrusted);
        context.mirrors.lfs_files(&source, checkout(&run, index)?, &request.pointers, is_trusted).await
    };
    tokio::spawn(fetch).await.map_err(Error::internal)?
}
