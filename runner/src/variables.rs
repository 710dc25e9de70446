//! The variables of an attempt's steps: those from the server, the outputs of earlier steps, and the secrets.

use std::fs::{self, DirBuilder, File};
use std::io::{Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};

use pipeline_core::Variables;
use pipeline_core::formats::outputs;
use pipeline_core::names::{OUTPUT_VARIABLE, WORKSPACE_VARIABLE};
use pipeline_core::protocol::Assignment;
use pipeline_core::variables::Scope;

use crate::halt::Halt;
use crate::spool::Spool;
use crate::work_folder::AttemptFolder;

/// Without secrets. `seen` is the attempt's folder as the step has it.
pub fn of_stage(assignment: &Assignment, seen: &AttemptFolder, own_outputs: &Variables) -> Scope {
    let mut scope = Scope { plain: assignment.variables.clone(), expansions: assignment.expansions.clone() };
    scope.plain.entry(WORKSPACE_VARIABLE.into()).or_insert_with(|| seen.workspace().to_string_lossy().into());
    scope.plain.insert(OUTPUT_VARIABLE.into(), seen.output().to_string_lossy().into());
    let is_open = |(name, _): &(String, String)| !assignment.stage_variables.contains(name);
    scope.set(own_outputs.clone().into_iter().filter(is_open).collect());
    scope
}

/// The variables that hold secrets, or the paths of their files.
pub fn secrets(assignment: &Assignment, seen: &AttemptFolder) -> Variables {
    let for_pulling = assignment.container.iter().flat_map(|container| &container.withheld);
    let withheld = Vec::from_iter(for_pulling.chain(&assignment.withheld_secrets));
    let named = assignment.secrets.iter().filter(|(name, _)| !withheld.contains(name));
    let mut variables = Variables::from_iter(named.map(|(name, value)| (name.clone(), value.expose().into())));
    for (name, variable) in &assignment.secret_variables {
        // A commit from a fork gets no secrets.
        let Some(value) = assignment.secrets.get(&variable.from) else { continue };
        let path = || seen.secret_files().join(name).to_string_lossy().into_owned();
        variables.insert(name.clone(), if variable.is_file { path() } else { value.expose().into() });
    }
    variables
}

pub fn write_secret_files(assignment: &Assignment, folder: &AttemptFolder) -> Result<(), Halt> {
    for (name, variable) in assignment.secret_variables.iter().filter(|(_, variable)| variable.is_file) {
        let Some(value) = assignment.secrets.get(&variable.from) else { continue };
        let write = || {
            fs::create_dir_all(folder.scripts())?;
            DirBuilder::new().recursive(true).mode(0o700).create(folder.secret_files())?;
            let mut file =
                File::options().write(true).create_new(true).mode(0o600).open(folder.secret_files().join(name))?;
            file.write_all(value.expose().as_bytes())
        };
        write().map_err(Halt::cannot(format!("write the file for `{name}`")))?;
    }
    Ok(())
}

fn output_bytes(folder: &AttemptFolder) -> Result<Vec<u8>, Halt> {
    let path = folder.output();
    let mut bytes = Vec::new();
    // A step may have removed the file, or put something there that would block a reader.
    if path.is_file() {
        let read =
            File::open(path).and_then(|file| file.take(outputs::MAX_OUTPUT_SIZE as u64 + 1).read_to_end(&mut bytes));
        read.map_err(Halt::cannot("read $PIPELINE_OUTPUT"))?;
    }
    Ok(bytes)
}

/// What the steps have written so far, for the next step.
pub fn own_outputs(folder: &AttemptFolder) -> Result<Variables, Halt> {
    outputs::parse(&output_bytes(folder)?).map_err(Halt::failed)
}

/// The same with secrets masked, for all that leaves the runner.
pub fn masked_outputs(folder: &AttemptFolder, log: &mut Spool) -> Result<Variables, Halt> {
    let mut bytes = output_bytes(folder)?;
    // Masked before it is split into lines, or a secret of several lines would be found in part only.
    let text = pipeline_core::text::decode(&bytes).ok().filter(|_| bytes.len() <= outputs::MAX_OUTPUT_SIZE);
    if let Some(masked) = text.and_then(|text| Some(log.mask(&text)).filter(|masked| *masked != text)) {
        log.note("An output held a secret, and later stages get it masked; they must name the secret themselves")?;
        bytes = masked.into_bytes();
    }
    outputs::parse(&bytes).map_err(Halt::failed)
}
