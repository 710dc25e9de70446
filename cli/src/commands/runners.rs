//! `runners`.

use pipeline_core::api::{Runner, Runners};
use pipeline_core::names::{listed, suggest};

use super::status::show;
use crate::arguments::{Format, RunnerAction};
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::terminal::say_table;

pub async fn run(action: Option<RunnerAction>, format: Format) -> Result {
    let client = Client::from_environment()?;
    let Runners { mut runners } = client.get("/runners").await?;
    let (typed, verb, outcome) = match action {
        None => return show(Runners { runners }, format, table),
        Some(RunnerAction::Drain { runner }) => (runner, "drain", "gets no more work"),
        Some(RunnerAction::Resume { runner }) => (runner, "resume", "gets work again"),
        Some(RunnerAction::Remove { runner }) => (runner, "remove", "is off the list"),
    };
    let help = suggest(&typed, "runners", runners.iter().map(|runner| runner.name.as_str()));
    runners.retain(|runner| runner.name == typed || (typed.len() >= 6 && runner.id.to_string().starts_with(&typed)));
    match &runners[..] {
        [] => Err(Failure::new(format!("there is no runner `{typed}`; {help}"))),
        [only] => show(client.post(&format!("/runners/{}/{verb}", only.id), &()).await?, format, |it: Runner| {
            say!("{} {outcome}", it.name)
        }),
        several => Err(Failure::new(format!(
            "several runners have that name; give one of {}",
            listed(several.iter().map(|it| it.id.short()))
        ))),
    }
}

fn table(Runners { runners }: Runners) {
    let row = |runner: Runner| {
        let state = format!(
            "{}{}",
            if runner.online { "online" } else { "offline" },
            if runner.drained_by.is_some() { ", drained" } else { "" }
        );
        let labels = Vec::from_iter(runner.labels).join(",");
        [
            runner.name,
            state,
            format!("{}/{}", runner.busy, runner.slots),
            labels,
            runner.last_seen.to_the_minute(),
            runner.id.short(),
        ]
    };
    say_table(["RUNNER", "STATE", "BUSY", "LABELS", "LAST SEEN", "ID"], runners.into_iter().map(row));
}
