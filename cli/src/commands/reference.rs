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
    let written = std::fs::create_dir_all(out).and_then(|()| {
        let mut all = Arguments::command().disable_help_subcommand(true);
        all.build();
        write_pages(all, out)
    });
    written.map_err(Failure::cannot(format!("write to {}", out.display())))
}

fn write_pages(command: clap::Command, out: &Path) -> std::io::Result<()> {
    command.get_subcommands().filter(|it| !it.is_hide_set()).try_for_each(|it| write_pages(it.clone(), out))?;
    clap_mangen::Man::new(command).source(concat!("pipeline ", env!("CARGO_PKG_VERSION"))).generate_to(out).map(drop)
}
