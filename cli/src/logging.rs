//! The server's and the runner's own log, on standard error.

use std::io::{IsTerminal, stderr};

use pipeline_server::config::LogFormat;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt;
use tracing_subscriber::prelude::*;

use crate::failure::{Failure, Result};
use crate::saved_login::variable;

pub fn start_as_variables_say(usual: &str) -> Result {
    let format = match variable("PIPELINE_LOG_FORMAT").as_deref() {
        None | Some("text") => LogFormat::Text,
        Some("json") => LogFormat::Json,
        Some(_) => return Err(Failure::new("PIPELINE_LOG_FORMAT must be `text` or `json`")),
    };
    start(variable("PIPELINE_LOG").as_deref(), format, usual)
}

/// JSON is for a collector, which by default also gets a line for each request.
pub fn start(chosen: Option<&str>, format: LogFormat, usual: &str) -> Result {
    let usual = format!("{usual}{}", if format == LogFormat::Json { ",requests=info" } else { "" });
    // A word alone would be taken for a target, and silence all the rest.
    let is_sound = |part: &str| part.contains('=') || part.parse::<tracing::level_filters::LevelFilter>().is_ok();
    let filter = Some(chosen.unwrap_or(&usual))
        .filter(|text| text.split(',').all(is_sound))
        .and_then(|text| text.parse::<Targets>().ok());
    let filter =
        filter.ok_or_else(|| Failure::new("`log`, or PIPELINE_LOG, must be like `debug` or `warn,requests=info`"))?;
    let lines = fmt::layer().with_writer(stderr).log_internal_errors(false);
    let all = tracing_subscriber::registry();
    match format {
        LogFormat::Text => all.with(lines.with_target(false).with_ansi(stderr().is_terminal())).with(filter).init(),
        LogFormat::Json => all.with(lines.json().flatten_event(true).with_span_list(false)).with(filter).init(),
    }
    Ok(())
}
