//! `break`.

use pipeline_core::api::{self, Break, Breaks, ClaimBreak, OverrideStop};
use pipeline_core::text::quoting::in_url;
use pipeline_core::text::wording::listed;
use pipeline_core::time::rounded;

use super::notify;
use super::status::show;
use crate::arguments;
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::terminal::{now, say_table};

/// The path of a break that is given by its number or its pipeline.
async fn path(client: &Client, which: &str) -> Result<String> {
    if let Ok(id) = which.parse() {
        return Ok(api::break_path(id));
    }
    match &client.get::<Breaks>(&format!("/breaks?pipeline={}", in_url(which))).await?.breaks[..] {
        [only] => Ok(api::break_path(only.id)),
        [] => Err(Failure::new(format!("`{which}` is neither a break's number nor a pipeline with an open break"))),
        several => Err(Failure::new(format!(
            "`{which}` has the breaks {}; name one",
            listed(several.iter().map(|it| it.id.to_string()))
        ))),
    }
}

pub async fn run(command: arguments::Break) -> Result {
    let client = Client::from_environment()?;
    match command {
        arguments::Break::List { pipeline, all, format } => {
            let of = pipeline.map(|name| format!("&pipeline={}", in_url(&name))).unwrap_or_default();
            show(client.get(&format!("/breaks?all={all}{of}")).await?, format, list)?;
        }
        arguments::Break::Show { which, format } => {
            show(client.get(&path(&client, &which).await?).await?, format, one)?
        }
        arguments::Break::Claim { which, to, hold, note } => {
            let it: Break =
                client.post(&(path(&client, &which).await? + "/claim"), &ClaimBreak { to, hold, note }).await?;
            it.claim.iter().for_each(|claim| {
                say!("{} has break {}; its ladder is held until {}", claim.by, it.id, claim.until.to_the_minute())
            });
        }
        arguments::Break::Release { which } => {
            let it: Break = client.post(&(path(&client, &which).await? + "/release"), &()).await?;
            say!("Break {} has no owner, and its ladder goes on", it.id);
        }
        arguments::Break::Override { which, run, reason } => {
            let request = OverrideStop { run: run.map(|run| run.to_string()), reason };
            let it: Break = client.post(&(path(&client, &which).await? + "/override"), &request).await?;
            say!("Break {} no longer holds {}", it.id, request.run.as_deref().unwrap_or("the line"));
        }
    }
    Ok(())
}

fn state(it: &Break) -> String {
    let time = rounded(it.closed_at.unwrap_or_else(now).since(it.opened_at));
    match (it.open, it.stops_line) {
        (false, _) => format!("closed after {time}"),
        (true, false) => format!("open for {time}"),
        (true, true) => format!("open for {time}, line stopped"),
    }
}

fn list(Breaks { breaks, .. }: Breaks) {
    if breaks.is_empty() {
        return tell!("Nothing is broken.");
    }
    let culprit = |it: &Break| it.culprit.as_ref().map(|commit| commit.short().into()).unwrap_or_default();
    say_table(
        ["ID", "BREAK", "STATE", "CULPRIT", "WHO"],
        breaks.iter().map(|it| [it.id.to_string(), it.title.clone(), state(it), culprit(it), it.people()]),
    );
}

fn one(it: Break) {
    say!("Break {}: {} ({})\n{}", it.id, it.title, state(&it), it.people());
    let section = |title: &str, lines: Vec<String>| {
        if !lines.is_empty() {
            say!("\n{}\n  {}", console::style(title).bold(), lines.join("\n  "));
        }
    };
    let commit = pipeline_core::people::Commit::in_one_line;
    section("Culprit", it.culprit_commit().map(commit).into_iter().chain(it.revert.clone()).collect());
    section("Suspects", it.suspects.iter().filter(|_| it.culprit.is_none()).map(commit).collect());
    section("Bisect", it.bisect.summary().into_iter().collect());
    section("Newly failing tests", it.new_failures.clone());
    section("From the log", it.log_lines.clone());
    let next = it.next_rung_at.map(|at| format!("{}  The next rung is due", at.to_the_minute()));
    section(
        "Timeline",
        it.timeline.iter().map(|it| format!("{}  {}", it.at.to_the_minute(), it.what)).chain(next).collect(),
    );
    if !it.notifications.is_empty() {
        say!("");
        notify::table(&it.notifications);
    }
}
