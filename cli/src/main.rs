//! The `pipeline` binary: arguments and terminal output, and nothing else.

#[macro_use]
mod terminal;
mod project_detection;

mod arguments;
mod client;
mod commands;
mod failure;
mod local_data;
mod local_settings;
mod logging;
mod progress;
mod prompt;
mod saved_login;
mod signals;
mod simulation;
mod snapshot;

use std::process::ExitCode;

use clap::Parser;
use pipeline_runner::{containers, supervisor};

use crate::failure::Failure;

fn main() -> ExitCode {
    // The runner's own helpers are no commands for people, and need none of what those set up.
    let ended = match std::env::args_os().nth(1) {
        Some(first) if first == supervisor::ARGUMENT => supervisor::supervise().map_err(Failure::from),
        Some(first) if first == containers::ARGUMENT => return containers::help(),
        _ => run(arguments::Arguments::parse().command),
    };
    ended.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn run(command: arguments::Command) -> Result<(), Failure> {
    let runtime = tokio::runtime::Runtime::new()?;
    let ended = runtime.block_on(commands::run(command));
    runtime.shutdown_background();
    ended
}
