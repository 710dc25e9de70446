//! Brings a stage's inputs into its workspace, and takes its artifacts out.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::SystemTime;

use bytesize::ByteSize;
use pipeline_core::built_in::Kind;
use pipeline_core::definition::Step;
use pipeline_core::desk;
use pipeline_core::protocol::HardLinks;
use pipeline_core::quoting::in_url;
use pipeline_core::run::Artifact;

use crate::archive::{Archive, InTheWay, LeftOut, Links, PackError, Unpacking, Workspace};
use crate::attempt::Attempt;
use crate::halt::{Halt, blocking};
use crate::http::CallError;
use crate::spool::Spool;
use crate::transfer;

pub struct Delivered {
    artifact: Artifact,
    hard_links: HardLinks,
    left_out: BTreeMap<PathBuf, LeftOut>,
}

fn described(artifact: &Artifact) -> String {
    format!("`{}` ({}, sha256 {})", artifact.name, ByteSize(artifact.size), artifact.digest)
}

pub async fn restore(attempt: &Attempt<'_>, log: &mut Spool) -> Result<(), Halt> {
    let are_shipped =
        attempt.assignment.steps.iter().filter_map(Step::built_in).any(|step| step.kind == Kind::PuppetApply);
    for input in &attempt.assignment.inputs {
        restore_into(attempt, input, attempt.folder.workspace()).await?;
        if are_shipped {
            restore_into(attempt, input, attempt.folder.0.join(desk::INPUTS)).await?;
        }
        log.note(&format!("Restored {}", described(input)))?;
    }
    Ok(())
}

/// Nothing reaches the folder before the whole archive has proved to have its digest.
async fn restore_into(attempt: &Attempt<'_>, input: &Artifact, folder: PathBuf) -> Result<(), Halt> {
    let tenure = attempt.tenure;
    let options = Unpacking {
        under: attempt.folder.0.clone(),
        modified: SystemTime::now(),
        hard_links: attempt.assignment.hard_links.get(&input.name).cloned().unwrap_or_default(),
    };
    let fetch = || async {
        let mut download = tenure.calls.download_input(tenure.attempt, &input.name).await?;
        download.promised = Some(input.digest);
        transfer::unpack(&mut download, options.clone(), &attempt.file_work).await
    };
    let staged = tenure.persist(fetch).await.map_err(|error| match error {
        CallError::Damaged { digest, promised } => {
            Halt::Errored(format!("artifact `{}` is damaged: its digest is {digest}, not {promised}", input.name))
        }
        error => Halt::call_failed(format!("fetch the input `{}`", input.name))(error),
    })?;
    let place = move || std::fs::create_dir_all(&folder).and_then(|()| staged.move_into(&folder, InTheWay::Replace));
    attempt.write_files(place).await.map_err(Halt::cannot(format!("restore the input `{}`", input.name)))
}

/// Returns the hard links of those that have any.
pub async fn save(attempt: &Attempt<'_>, log: &mut Spool) -> Result<BTreeMap<String, HardLinks>, Halt> {
    let mut all_links = BTreeMap::new();
    for (name, patterns) in &attempt.assignment.artifacts {
        let Delivered { artifact, hard_links, left_out } =
            deliver(attempt, name, attempt.workspace(), patterns.clone()).await?;
        LeftOut::notes(&left_out, &format!("the artifact `{name}`")).iter().try_for_each(|note| log.note(note))?;
        if artifact.size > attempt.tenure.calls.max_body() {
            log.note(&format!("A proxy refuses large requests with HTTP 413, so `{name}` was sent in parts"))?;
        }
        log.note(&format!("Saved {}", described(&artifact)))?;
        all_links.extend((!hard_links.is_empty()).then(|| (name.clone(), hard_links)));
    }
    Ok(all_links)
}

/// Packs what the patterns match, and uploads it.
pub async fn deliver(
    attempt: &Attempt<'_>,
    name: &str,
    from: Workspace,
    patterns: Vec<String>,
) -> Result<Delivered, Halt> {
    let limit = attempt.assignment.max_artifact_size;
    let pack = move || {
        let selection = from.select(&patterns)?;
        let archive = Archive::of(&selection, Links::AsCopies);
        Ok((archive.inspect(limit, None)?, archive, selection.left_out))
    };
    let (packed, archive, left_out) = blocking(move || Ok(pack())).await?.map_err(|error| match error {
        PackError::Io(error) => Halt::cannot(format!("pack the artifact `{name}`"))(error),
        error => Halt::failed(format!("artifact `{name}` {error}")),
    })?;
    let hard_links = archive.hard_links();
    let content = transfer::content_of(archive, packed.size);
    let tenure = attempt.tenure;
    let path = format!("artifacts/{}", in_url(name));
    let sent = tenure.persist(|| tenure.calls.upload(tenure.attempt, &path, packed.digest, &content)).await;
    sent.map_err(Halt::call_failed(format!("deliver the artifact `{name}`")))?;
    Ok(Delivered {
        artifact: Artifact { name: name.into(), digest: packed.digest, size: packed.size },
        hard_links,
        left_out,
    })
}
