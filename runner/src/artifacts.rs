//! Brings a stage's inputs into its workspace, and takes its artifacts out.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use bytesize::ByteSize;
use pipeline_core::Variables;
use pipeline_core::definition::built_in::Kind;
use pipeline_core::definition::{ArtifactOptions, Step};
use pipeline_core::protocol::Assignment;
use pipeline_core::protocol::{HardLinks, step_socket};
use pipeline_core::run::Artifact;
use pipeline_core::text::patterns::inclusions;

use crate::archive::{self, Archive, Form, InTheWay, LeftOut, PackError, Times, Unpacking, Workspace};
use crate::attempt_files::AttemptFiles;
use crate::halt::{Halt, blocking};
use crate::http::CallError;
use crate::lease_guard::LeaseGuard;
use crate::spool::Spool;
use crate::transfer::{self, LocalCopies, Sending};
use crate::variables;

pub struct Uploaded {
    artifact: Artifact,
    hard_links: HardLinks,
    left_out: BTreeMap<PathBuf, LeftOut>,
}

fn described(artifact: &Artifact) -> String {
    format!("`{}` ({}, sha256 {})", artifact.name, ByteSize(artifact.size), artifact.digest)
}

pub async fn restore(
    assignment: &Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    log: &mut Spool,
) -> Result<(), Halt> {
    let mut built_in = assignment.steps.iter().filter_map(Step::built_in);
    let are_shipped =
        built_in.any(|step| matches!(step.kind, Kind::PuppetApply | Kind::PuppetCompile | Kind::PuppetDiff));
    for input in &assignment.inputs {
        let is_own_copy = restore_into(assignment, files, lease, input, files.folder.workspace()).await?;
        if are_shipped {
            restore_into(assignment, files, lease, input, files.folder.0.join(step_socket::INPUTS)).await?;
        }
        log.note(&format!(
            "Restored {}{}",
            described(input),
            if is_own_copy { " from this runner's copy" } else { "" }
        ))?;
    }
    Ok(())
}

/// Nothing reaches the folder before the whole archive has proved to have its digest.
/// Returns whether the runner had a copy of it.
async fn restore_into(
    assignment: &Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    input: &Artifact,
    folder: PathBuf,
) -> Result<bool, Halt> {
    let options = Unpacking {
        under: files.folder.0.clone(),
        times: Times::All(SystemTime::now()),
        hard_links: assignment.hard_links.get(&input.name).cloned().unwrap_or_default(),
    };
    let unpack = move |content: &mut dyn Read| archive::unpack(content, &options);
    let fetch = || async {
        if let Some(staged) = files.unpack_copy(input.digest, input.size, unpack.clone()).await {
            return Ok((staged, true));
        }
        let mut download = lease.calls.download_input(lease.attempt, &input.name).await?;
        download.promised = Some(input.digest);
        Ok((
            transfer::receive(download, &files.writers, files.copies.draft(input.size), unpack.clone()).await?.value,
            false,
        ))
    };
    let (staged, is_own_copy) = lease.retry(fetch).await.map_err(|error| match error {
        CallError::Damaged { digest, promised } => {
            Halt::Errored(format!("artifact `{}` is damaged: its digest is {digest}, not {promised}", input.name))
        }
        error => Halt::call_failed(format!("fetch the input `{}`", input.name))(error),
    })?;
    let place = move || std::fs::create_dir_all(&folder).and_then(|()| staged.move_into(&folder, InTheWay::Replace));
    files.write(place).await.map_err(Halt::cannot(format!("restore the input `{}`", input.name)))?;
    Ok(is_own_copy)
}

/// For an attempt whose steps have passed. Returns the hard links of the artifacts that have any.
pub async fn save(
    assignment: &Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    outputs: &Variables,
    log: &mut Spool,
) -> Result<BTreeMap<String, HardLinks>, Halt> {
    let mut all_links = BTreeMap::new();
    for (name, options) in declared(assignment, false) {
        let hard_links = save_one(assignment, files, lease, (name, options.is_optional), outputs, log).await?;
        all_links.extend((!hard_links.is_empty()).then(|| (name.clone(), hard_links)));
    }
    Ok(all_links)
}

/// Saves what there is of the artifacts with `when: always` or `when: failed`. A problem changes no verdict.
pub async fn save_after_failure(
    assignment: &Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    log: &mut Spool,
) -> Result<(), Halt> {
    for (name, _) in declared(assignment, true) {
        let outputs = variables::own_outputs(&files.folder).unwrap_or_default();
        if let Err(halt) = save_one(assignment, files, lease, (name, true), &outputs, log).await {
            log.note(&format!("Warning: `{name}` was not saved. {}", halt.note()))?;
        }
    }
    Ok(())
}

fn declared(assignment: &Assignment, has_failed: bool) -> Vec<(&String, ArtifactOptions)> {
    let with_options = |name| (name, assignment.artifact_options.get(name).copied().unwrap_or_default());
    assignment.artifacts.keys().map(with_options).filter(|(_, options)| options.when.admits(has_failed)).collect()
}

async fn save_one(
    assignment: &Assignment,
    files: &AttemptFiles,
    lease: &LeaseGuard<'_>,
    (name, is_optional): (&String, bool),
    outputs: &Variables,
    log: &mut Spool,
) -> Result<HardLinks, Halt> {
    let scope = variables::of_stage(assignment, &files.folder, outputs);
    let filled = scope.resolver(&|_| None).patterns(&assignment.artifacts[name]);
    let mut patterns = filled.map_err(|error| Halt::failed(format!("artifact `{name}`: {error}")))?;
    if is_optional {
        let workspace = files.workspace();
        patterns = blocking(move || Ok(workspace.without_unmatched(patterns))).await?;
        if inclusions(&patterns).next().is_none() {
            log.note(&format!("Nothing matches the paths of `{name}`, so there is no such artifact"))?;
            return Ok(HardLinks::new());
        }
    }
    let Uploaded { artifact, hard_links, left_out } =
        upload(assignment, lease, name, files.workspace(), patterns, files.copies.clone()).await?;
    LeftOut::notes(&left_out, &format!("the artifact `{name}`")).iter().try_for_each(|note| log.note(note))?;
    if artifact.size > lease.calls.max_body() {
        log.note(&format!("A proxy refuses large requests with HTTP 413, so `{name}` was sent in parts"))?;
    }
    log.note(&format!("Saved {}", described(&artifact))).map(|()| hard_links)
}

/// Packs what the patterns match, and uploads it.
pub async fn upload(
    assignment: &Assignment,
    lease: &LeaseGuard<'_>,
    name: &str,
    from: Workspace,
    patterns: Vec<String>,
    copies: LocalCopies,
) -> Result<Uploaded, Halt> {
    let limit = assignment.max_artifact_size;
    let wants_digest_first = assignment.wants_digest_first;
    let select = move || {
        let selection = from.select(&patterns)?;
        let archive = Archive::of(&selection, Form::Artifact);
        archive.check_size(limit)?;
        let first_pass = wants_digest_first.then(|| archive.write(io::sink(), limit, None)).transpose()?;
        Ok((archive, first_pass.map(|packed| packed.digest), selection.left_out))
    };
    let cannot_pack = |error| match error {
        PackError::Io(error) => Halt::cannot(format!("pack the artifact `{name}`"))(error),
        error => Halt::failed(format!("artifact `{name}` {error}")),
    };
    let (archive, digest, left_out) = blocking(move || Ok(select())).await?.map_err(cannot_pack)?;
    let hard_links = archive.hard_links();
    let sending = Arc::new(Sending { archive, limit, path: None, copies });
    let sent =
        lease.retry(|| sending.send(|content| lease.calls.upload_artifact(lease.attempt, name, digest, content))).await;
    let packed = sent.map_err(Halt::call_failed(format!("deliver the artifact `{name}`")))?.map_err(cannot_pack)?;
    Ok(Uploaded {
        artifact: Artifact { name: name.into(), digest: packed.digest, size: packed.size },
        hard_links,
        left_out,
    })
}
