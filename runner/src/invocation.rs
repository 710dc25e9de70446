//! Turns a step into the process to start.

use std::fs;

use bytesize::ByteSize;
use pipeline_core::Variables;
use pipeline_core::definition::container::Container;
use pipeline_core::definition::{Action, Step};
use pipeline_core::protocol::{Assignment, step_socket};
use pipeline_core::text::wording::{listed, shortened};
use pipeline_core::variables::{Base, Expansions, Scope};
use rustix::process::{Resource, getrlimit};

use crate::halt::Halt;
use crate::supervisor::Invocation;
use crate::variables;
use crate::work_folder::AttemptFolder;

/// The kernel's limit for one argument or variable.
const MAX_STRING: usize = 128 * 1024;

/// What Linux and Docker give a process by default.
const USUAL_STACK: u64 = 8 << 20;

/// Left for the arguments of the commands that the step starts, which get its variables too.
const HEADROOM: usize = 16 * 1024;

/// A step with all its variables filled in, apart from those that need its image.
pub struct Prepared {
    pub invocation: Invocation,
    /// For a step in a container: the `expand` values, which may use the image's own variables.
    pub expansions: Expansions,
    pub own_container: Option<Container>,
}

/// `inherited` gives the runner's own variables, as far as steps get them.
pub fn prepare(
    assignment: &Assignment,
    folder: &AttemptFolder,
    position: usize,
    own_outputs: &Variables,
    inherited: Base<'_>,
) -> Result<Prepared, Halt> {
    let step = &assignment.steps[position];
    let is_in_container = assignment.container.is_some() || step.options.container.is_some();
    let seen = if is_in_container { AttemptFolder::in_container() } else { folder.clone() };
    let mut scope = variables::of_stage(assignment, &seen, own_outputs);
    scope.add_layer(&step.env, &step.options.expansions);

    // These two are shown in logs and on pages, so they are filled in without the secrets.
    let mut resolver = scope.resolver(&|_| None);
    let dir = step.options.dir.as_ref().or(assignment.dir.as_ref());
    let dir = dir.map(|dir| resolver.path(dir)).transpose().map_err(Halt::failed)?;
    if let Some(dir) = dir.as_ref().filter(|dir| !folder.within_workspace(dir).is_dir()) {
        return Err(Halt::failed(format!("`dir` is `{}`, and the workspace has no such folder", shortened(dir))));
    }
    let mut own_container = step.options.container.clone();
    if let Some(container) = &mut own_container {
        container.image.name = resolver.image(&container.image.name).map_err(Halt::failed)?;
    }

    scope.set(variables::secrets(assignment, &seen));
    if assignment.has_step_socket {
        scope.set([(step_socket::FOLDER_VARIABLE.into(), folder.0.to_string_lossy().into())].into());
    }
    if !is_in_container && !scope.expansions.is_empty() {
        scope = Scope { plain: scope.resolver(inherited).all().map_err(Halt::failed)?, ..Scope::default() };
    }
    let (program, arguments) = command(step, position, folder, &seen)?;
    let start = dir.unwrap_or(assignment.folder.clone());
    let invocation = Invocation { program: program.into(), arguments, variables: scope.plain, folder: start };
    check_size(&invocation, is_in_container)?;
    Ok(Prepared { invocation, expansions: scope.expansions, own_container })
}

/// `seen` is the attempt's folder as the step has it.
fn command(
    step: &Step,
    position: usize,
    folder: &AttemptFolder,
    seen: &AttemptFolder,
) -> Result<(&'static str, Vec<String>), Halt> {
    Ok(match (&step.action, step.interpreter()) {
        (Action::Run(script), Some(interpreter)) => {
            let name = format!("step-{}{}", position + 1, interpreter.file_ending());
            let written = fs::create_dir_all(folder.scripts())
                .and_then(|()| fs::write(folder.scripts().join(&name), format!("{}\n", script.trim_start())));
            written.map_err(Halt::cannot("write the step's script"))?;
            ("/bin/sh", interpreter.arguments_for_sh(seen.scripts().join(name).to_string_lossy().into()))
        }
        (Action::Run(script), None) => ("/bin/sh", vec!["-e".into(), "-c".into(), script.clone()]),
        (Action::BuiltIn(step), _) => {
            let step = serde_json::to_string(step).map_err(Halt::cannot("start the step"))?;
            ("/proc/self/exe", vec![step_socket::STEP_ARGUMENT.into(), step])
        }
    })
}

/// The kernel would only say "Argument list too long".
fn check_size(invocation: &Invocation, is_in_container: bool) -> Result<(), Halt> {
    // Each string also takes its `=`, its NUL and a pointer.
    let cost = |length: usize| length + 10;
    let mut sizes: Vec<(usize, &str)> =
        invocation.variables.iter().map(|(name, value)| (name.len() + value.len(), name.as_str())).collect();
    sizes.sort_by(|a, b| b.cmp(a));
    let shown = |size: usize| ByteSize(size as u64);
    if let Some((size, name)) = sizes.first().filter(|(size, _)| size + 2 > MAX_STRING) {
        let limit = shown(MAX_STRING);
        return Err(Halt::Permanent(format!(
            "the variable `{name}` has {}, and a process can be given {limit} in one",
            shown(*size)
        )));
    }
    if invocation.arguments.iter().any(|argument| argument.len() >= MAX_STRING) {
        return Err(Halt::Permanent(format!(
            "the step's arguments are larger than the {} that a process can be given",
            shown(MAX_STRING)
        )));
    }
    let own_stack = getrlimit(Resource::Stack).current.unwrap_or(u64::MAX);
    let stack = if is_in_container { USUAL_STACK } else { own_stack };
    let limit = (stack / 4).clamp(MAX_STRING as u64, USUAL_STACK / 4 * 3) as usize - HEADROOM;
    let inherited = std::env::vars_os().filter(|_| !is_in_container).map(|(name, value)| name.len() + value.len());
    let own = sizes.iter().map(|(size, _)| *size).chain(invocation.arguments.iter().map(String::len));
    let total: usize = own.chain(inherited).map(cost).sum();
    if total > limit {
        return Err(Halt::Permanent(format!(
            "the step's variables, with the outputs of earlier stages, come to {}, and a process's environment holds \
             only {}; the largest are {}. Hand large results on as artifacts",
            shown(total),
            shown(limit),
            listed(sizes.iter().take(3).map(|(_, name)| name))
        )));
    }
    Ok(())
}
