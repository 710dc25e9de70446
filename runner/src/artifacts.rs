//! Brings a stage's inputs into its workspace, and takes its artifacts out.

use std::path::PathBuf;

use bytesize::ByteSize;
use pipeline_core::built_in::Kind;
use pipeline_core::definition::Step;
use pipeline_core::desk;
use pipeline_core::quoting::in_url;
use pipeline_core::run::Artifact;

use crate::archive::{self, InTheWay, PackError};
use crate::attempt::Attempt;
use crate::halt::{Halt, blocking};
use crate::spool::Spool;

fn described(artifact: &Artifact) -> String {
    format!("`{}` ({}, sha256 {})", artifact.name, ByteSize(artifact.size), artifact.digest)
}

/// Nothing is unpacked before the whole archive has proved to have its digest.
pub async fn restore(attempt: &Attempt<'_>, log: &mut Spool) -> Result<(), Halt> {
    let (tenure, file) = (attempt.tenure, attempt.folder.transfer());
    let are_shipped =
        attempt.assignment.steps.iter().filter_map(Step::built_in).any(|step| step.kind == Kind::PuppetApply);
    for input in &attempt.assignment.inputs {
        let fetched = tenure.persist(|| tenure.calls.download_input(tenure.attempt, &input.name, &file)).await;
        let digest = fetched.map_err(Halt::cannot(format!("fetch the input `{}`", input.name)))?;
        if digest != input.digest {
            return Err(Halt::Errored(format!(
                "artifact `{}` is damaged: its digest is {digest}, not {}",
                input.name, input.digest
            )));
        }
        let (file, what) = (file.clone(), format!("restore the input `{}`", input.name));
        let folders =
            [attempt.folder.workspace()].into_iter().chain(are_shipped.then(|| attempt.folder.0.join(desk::INPUTS)));
        let unpack = move || {
            for folder in folders {
                std::fs::create_dir_all(&folder)?;
                archive::unpack(&file, &folder, InTheWay::Replace)?;
            }
            std::fs::remove_file(file)
        };
        blocking(move || unpack().map_err(Halt::cannot(what))).await?;
        log.note(&format!("Restored {}", described(input)))?;
    }
    Ok(())
}

pub async fn save(attempt: &Attempt<'_>, log: &mut Spool) -> Result<(), Halt> {
    for (name, patterns) in &attempt.assignment.artifacts {
        let artifact = deliver(attempt, name, attempt.folder.workspace(), patterns.clone()).await?;
        log.note(&format!("Saved {}", described(&artifact)))?;
    }
    Ok(())
}

/// Packs what the patterns match in `folder`, and uploads it.
pub async fn deliver(
    attempt: &Attempt<'_>,
    name: &str,
    folder: PathBuf,
    patterns: Vec<String>,
) -> Result<Artifact, Halt> {
    let (tenure, file, limit) = (attempt.tenure, attempt.folder.transfer(), attempt.assignment.max_artifact_size);
    let (name, to) = (name.to_owned(), file.clone());
    let artifact = blocking(move || match archive::pack(&folder, &patterns, &to, limit) {
        Ok((digest, size)) => Ok(Artifact { name, digest, size }),
        Err(PackError::Io(error)) => Err(Halt::cannot(format!("pack the artifact `{name}`"))(error)),
        Err(error) => Err(Halt::failed(format!("artifact `{name}` {error}"))),
    })
    .await?;
    let path = format!("artifacts/{}", in_url(&artifact.name));
    let sent =
        tenure.persist(|| tenure.calls.upload(tenure.attempt, &path, artifact.digest, artifact.size, &file)).await;
    sent.map_err(Halt::cannot(format!("deliver the artifact `{}`", artifact.name)))?;
    Ok(artifact)
}
