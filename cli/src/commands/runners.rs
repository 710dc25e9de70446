//! `runners`, and how they are shared out.

use pipeline_core::api::{Demand, LabelDemand, Runner, Runners, pipeline_path};
use pipeline_core::run::Share;
use pipeline_core::text::wording::{counted, listed, suggest};

use super::status::show;
use crate::arguments::{Format, RunnerAction};
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::terminal::say_table;

pub async fn run(action: Option<RunnerAction>, format: Format) -> Result {
    let client = Client::from_environment()?;
    let Runners { mut runners, .. } = client.get("/runners").await?;
    let (typed, verb, outcome) = match action {
        None => return show(Runners { runners, next: None }, format, table),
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

fn table(Runners { runners, .. }: Runners) {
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

pub async fn demand(format: Format) -> Result {
    show(Client::from_environment()?.get("/demand").await?, format, |demand: Demand| {
        let row = |set: LabelDemand| {
            let labels = Vec::from_iter(set.labels.into_iter().chain(set.needs_engine.then(|| "(an image)".into())));
            let labels = if labels.is_empty() { "(any)".into() } else { labels.join(", ") };
            [labels, set.queued.to_string(), set.held.to_string(), format!("{}s", set.oldest_seconds)]
        };
        say_table(["LABELS", "QUEUED", "HELD", "OLDEST"], demand.label_sets.into_iter().map(row));
        tell!("{} running, on {} slots", demand.running, demand.slots);
    })
}

pub async fn share(given: crate::arguments::Share) -> Result {
    let client = Client::from_environment()?;
    let path = format!("{}/share", pipeline_path(&given.name));
    let mut share: Share = client.get(&path).await?;
    if given.priority.is_some() || given.concurrency.is_some() || given.unlimited {
        let concurrency = given.concurrency.or(share.concurrency).filter(|_| !given.unlimited);
        share = client.put(&path, &Share { priority: given.priority.unwrap_or(share.priority), concurrency }).await?;
    }
    show(share, given.format, |share| {
        let limit = share.concurrency.map_or("any number of stages".into(), |limit| counted(limit as usize, "stage"));
        say!("{} has priority {}, and may run {limit} at once", given.name, share.priority);
    })
}
