//! Brings a stage's inputs into its workspace, and takes its artifacts out.

use bytesize::ByteSize;
use pipeline_core::run::Artifact;

use crate::archive::{self, PackError};
use crate::attempt::Attempt;
use crate::halt::{Halt, blocking};
use crate::spool::Spool;

fn described(artifact: &Artifact) -> String {
    format!("`{}` ({}, sha256 {})", artifact.name, ByteSize(artifact.size), artifact.digest)
}

/// Nothing is unpacked before the whole archive has proved to have its digest.
pub async fn restore(attempt: &Attempt<'_>, log: &mut Spool) -> Result<(), Halt> {
    let (tenure, file) = (attempt.tenure, attempt.folder.transfer());
    for input in &attempt.assignment.inputs {
        let fetched = tenure.persist(|| tenure.calls.download_input(tenure.attempt, &input.name, &file)).await;
        let digest = fetched.map_err(Halt::cannot(format!("fetch the input `{}`", input.name)))?;
        if digest != input.digest {
            return Err(Halt::Errored(format!(
                "artifact `{}` is damaged: its digest is {digest}, not {}",
                input.name, input.digest
            )));
        }
        let (file, workspace, what) =
            (file.clone(), attempt.folder.workspace(), format!("restore the input `{}`", input.name));
        blocking(move || {
            archive::unpack(&file, &workspace).and_then(|()| std::fs::remove_file(file)).map_err(Halt::cannot(what))
        })
        .await?;
        log.note(&format!("Restored {}", described(input)))?;
    }
    Ok(())
}

pub async fn save(attempt: &Attempt<'_>, log: &mut Spool) -> Result<(), Halt> {
    let (tenure, file) = (attempt.tenure, attempt.folder.transfer());
    for (name, patterns) in &attempt.assignment.artifacts {
        let (name, patterns, limit) = (name.clone(), patterns.clone(), attempt.assignment.max_artifact_size);
        let (to, workspace) = (file.clone(), attempt.folder.workspace());
        let artifact = blocking(move || match archive::pack(&workspace, &patterns, &to, limit) {
            Ok((digest, size)) => Ok(Artifact { name, digest, size }),
            Err(PackError::Io(error)) => Err(Halt::cannot(format!("pack the artifact `{name}`"))(error)),
            Err(error) => Err(Halt::failed(format!("artifact `{name}` {error}"))),
        })
        .await?;
        let sent = tenure.persist(|| tenure.calls.upload(tenure.attempt, &artifact, &file)).await;
        sent.map_err(Halt::cannot(format!("deliver the artifact `{}`", artifact.name)))?;
        log.note(&format!("Saved {}", described(&artifact)))?;
    }
    Ok(())
}
