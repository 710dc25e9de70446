//! `schema`, `completions` and `man`: what the binary can tell other programs about itself.

use std::path::Path;

use clap::CommandFactory;
use pipeline_server::config::Config;

use crate::arguments::{Arguments, Schema};
use crate::failure::{Failure, Result};
use crate::terminal::{say_json, write_result};

pub fn schema(of: Schema) -> Result {
    say_json(&match of {
        Schema::Pipeline => pipeline_core::language::schema(),
        Schema::Config => Config::schema(),
        Schema::Openapi => pipeline_server::openapi(),
    })
}

pub fn completions(shell: clap_complete::Shell) -> Result {
    // The generator panics on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "pipeline", &mut script);
    write_result(&script);
    Ok(())
}

pub fn man(out: &Path) -> Result {
    let written = std::fs::create_dir_all(out).and_then(|()| clap_mangen::generate_to(Arguments::command(), out));
    written.map_err(Failure::cannot(format!("write to {}", out.display())))
}
