//! `logs`.

use pipeline_core::api::{Run, Stage};
use pipeline_core::formats::log::{self, Kind, Printer};
use pipeline_core::text::wording::suggest;
use serde_json::json;

use crate::arguments::Logs;
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::terminal::write_result;

fn stage<'a>(run: &'a Run, name: &str) -> Result<&'a Stage> {
    let help = || suggest(name, "stages", run.stages.iter().map(|stage| stage.name.as_str()));
    let found = run.stages.iter().find(|stage| stage.name == name);
    found.ok_or_else(|| Failure::new(format!("{} has no stage `{name}`; {}", run.name(), help())))
}

/// With `--follow` it waits for the stage to start, and goes on through its further attempts.
pub async fn logs(arguments: Logs) -> Result {
    let client = Client::from_environment()?;
    let mut run = client.run(&arguments.run).await?;
    let first = stage(&run, &arguments.stage)?;
    if !arguments.follow || arguments.attempt.is_some() {
        return print(&client, &arguments, arguments.attempt.unwrap_or(first.attempt)).await.map(drop);
    }
    let mut next =
        if first.started_at.is_some() || first.status.is_finished() { first.attempt } else { first.attempt + 1 };
    loop {
        let current = stage(&run, &arguments.stage)?;
        if next <= current.attempt {
            if !print(&client, &arguments, next).await? {
                return Ok(());
            }
            next += 1;
        } else if current.status.is_finished() {
            if current.started_at.is_none() {
                tell!("`{}` did not run: {}", current.name, current.reason.as_deref().unwrap_or_default());
            }
            return Ok(());
        } else {
            run = client.next_revision(&run).await?;
        }
    }
}

/// Returns whether anyone is still reading.
async fn print(client: &Client, arguments: &Logs, attempt: u32) -> Result<bool> {
    let mut printer = Printer::new(arguments.timestamps);
    let take = |records: &[u8]| {
        let mut text = Vec::new();
        if arguments.json {
            log::records(records).for_each(|record| text.extend(format!("{}\n", as_json(attempt, record)).bytes()));
        } else {
            printer.print(records, &mut text);
        }
        write_result(&text)
    };
    client.read_log(&arguments.run, &arguments.stage, attempt, arguments.follow, take).await
}

fn as_json(attempt: u32, record: log::Record<'_>) -> serde_json::Value {
    let (kind, end) = match record.kind {
        Kind::Line => ("output", "\n"),
        Kind::Part => ("output", ""),
        Kind::Step => ("step", ""),
        Kind::Note => ("note", ""),
    };
    json!({ "attempt": attempt, "time": record.at, "kind": kind, "text": String::from_utf8_lossy(record.text) + end })
}
