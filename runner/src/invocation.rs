//! Turns a step into the process to start.

use std::fs;

use bytesize::ByteSize;
use pipeline_core::definition::{Action, Step};
use pipeline_core::formats::shebang::Interpreter;
use pipeline_core::protocol::{Assignment, step_socket};
use pipeline_core::text::wording::listed;
use rustix::process::{Resource, getrlimit};

use crate::containers;
use crate::halt::Halt;
use crate::supervisor::Invocation;
use crate::work_folder::AttemptFolder;

/// The kernel's limit for one argument or variable.
const MAX_STRING: usize = 128 * 1024;

/// What Linux and Docker give a process by default.
const USUAL_STACK: u64 = 8 << 20;

/// Left for the arguments of the commands that the step starts, which get its variables too.
const HEADROOM: usize = 16 * 1024;

pub fn of(assignment: &Assignment, folder: &AttemptFolder, position: usize, step: &Step) -> Result<Invocation, Halt> {
    let mut variables = assignment.variables.clone();
    variables.extend(step.env.clone());
    variables.extend(assignment.secrets.iter().map(|(name, value)| (name.clone(), value.expose().into())));
    if assignment.has_step_socket {
        variables.insert(step_socket::FOLDER_VARIABLE.into(), folder.0.to_string_lossy().into());
    }
    let is_in_container = assignment.container.is_some();
    let (program, arguments) = match &step.action {
        Action::Run(script) => match Interpreter::of(script) {
            Some(interpreter) => {
                let name = format!("step-{}", position + 1);
                let written = fs::create_dir_all(folder.scripts())
                    .and_then(|()| fs::write(folder.scripts().join(&name), format!("{}\n", script.trim_start())));
                written.map_err(Halt::cannot("write the step's script"))?;
                let scripts = if is_in_container { containers::inside().scripts() } else { folder.scripts() };
                ("/bin/sh", interpreter.arguments_for_sh(scripts.join(name).to_string_lossy().into()))
            }
            None => ("/bin/sh", vec!["-e".into(), "-c".into(), script.clone()]),
        },
        Action::BuiltIn(step) => {
            let step = serde_json::to_string(step).map_err(Halt::cannot("start the step"))?;
            ("/proc/self/exe", vec![step_socket::STEP_ARGUMENT.into(), step])
        }
    };
    let invocation = Invocation { program: program.into(), arguments, variables, folder: assignment.folder.clone() };
    check_size(&invocation, is_in_container)?;
    Ok(invocation)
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
