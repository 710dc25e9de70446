//! `status` and `audit`.

use pipeline_core::api::{self, Pipelines, Run, Runs};
use pipeline_core::time::rounded;

use crate::arguments::Format;
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::progress;
use crate::terminal::{self, now, say_json, say_table};

pub async fn status(what: Option<&str>, git_ref: Option<String>, format: Format) -> Result {
    let client = Client::from_environment()?;
    let on_ref =
        git_ref.map(|name| format!("&ref={}", pipeline_core::text::quoting::in_url(&name))).unwrap_or_default();
    match what {
        None => show(client.get("/pipelines").await?, format, pipelines),
        Some(name) if name.contains('/') => show(client.run(&name.parse().map_err(Failure::new)?).await?, format, run),
        Some(name) => {
            show(client.get(&format!("{}/runs?limit=20{on_ref}", api::pipeline_path(name))).await?, format, runs)
        }
    }
}

pub async fn audit(limit: usize, before: Option<i64>, format: Format) -> Result {
    let path = format!("/audit?limit={limit}&before={}", before.unwrap_or(i64::MAX));
    show(Client::from_environment()?.get(&path).await?, format, |api::Audit { entries, .. }| {
        let row = |entry: api::AuditEntry| {
            let who = format!("{} ({})", entry.actor, entry.via);
            [
                entry.id.to_string(),
                entry.at.to_string(),
                who,
                entry.address.unwrap_or_default(),
                entry.action,
                entry.subject,
            ]
        };
        say_table(["ID", "TIME", "WHO", "FROM", "ACTION", "SUBJECT"], entries.into_iter().map(row));
    })
}

/// Prints the value as JSON, or for people.
pub fn show<T: serde::Serialize>(value: T, format: Format, for_people: impl FnOnce(T)) -> Result {
    if format.json {
        return say_json(&value);
    }
    for_people(value);
    Ok(())
}

const RUN_COLUMNS: [&str; 5] = ["RUN", "STATUS", "STARTED", "TIME", "COMMIT"];

fn commit(run: &Run) -> String {
    let parts = [run.commit.as_ref().map(|commit| commit.short()), run.short_ref(), run.subject.as_deref()];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn run_row(run: Run) -> [String; 5] {
    let kept = run.pinned_by.as_ref().map(|_| ", pinned").or(run.expired_at.map(|_| ", expired")).unwrap_or_default();
    [
        run.name().to_string(),
        terminal::status(run.appearance()) + kept,
        run.created_at.to_the_minute(),
        rounded(run.duration(now())),
        commit(&run),
    ]
}

fn pipelines(Pipelines { pipelines, .. }: Pipelines) {
    if pipelines.is_empty() {
        return tell!("There are no pipelines yet. Add one with `pipeline add FILE`.");
    }
    for pipeline in &pipelines {
        pipeline.paused_by.iter().for_each(|by| tell!("`{}` was paused by {by}", pipeline.name));
        pipeline.trouble.iter().for_each(|trouble| tell!("`{}`: {trouble}", pipeline.name));
    }
    let never_run = |name| [name, "no runs yet".into(), String::new(), String::new(), String::new()];
    say_table(
        RUN_COLUMNS,
        pipelines.into_iter().map(|pipeline| pipeline.last_run.map_or(never_run(pipeline.name), run_row)),
    );
}

fn runs(Runs { runs, .. }: Runs) {
    if runs.is_empty() {
        return tell!("There are no runs yet. Start one with `pipeline trigger`.");
    }
    say_table(RUN_COLUMNS, runs.into_iter().map(run_row));
}

fn run(run: Run) {
    say!("{}  {}  {}", run.name(), terminal::status(run.appearance()), rounded(run.duration(now())));
    say!("Triggered {} by {}", run.created_at.to_the_minute(), run.triggered_by);
    if let Some(author) = &run.author {
        say!("Commit {} ({author})", commit(&run));
    }
    run.commit_url.iter().for_each(|url| say!("  {url}"));
    run.changes
        .iter()
        .skip(1)
        .for_each(|change| say!("  and {} {} ({})", change.commit.short(), change.subject, change.author));
    run.repositories.iter().for_each(|it| say!("Repository {} at {} {}", it.name, it.commit.short(), it.subject));
    run.pinned_by.iter().for_each(|by| say!("Pinned by {by}"));
    run.expired_at.iter().for_each(|at| say!("Expired {}: its logs and artifacts are gone", at.to_the_minute()));
    run.rollback.iter().for_each(|it| say!("Rolls {} back to {}/{}", it.environment, run.pipeline, it.to));
    run.upstream.iter().for_each(|(name, number)| say!("Fed by {name}/{number}"));
    for (name, value) in &run.params {
        say!("Parameter {name}={value}");
    }
    progress::budget_lines(&run).iter().for_each(|line| say!("{}", console::style(line).yellow()));
    say!("");
    let row = |stage: &api::Stage| {
        let attempt = (stage.attempt > 1).then(|| format!("attempt {}", stage.attempt));
        let approval = stage.approval.as_ref().filter(|approval| approval.is_given).map(ToString::to_string);
        let built = stage.artifacts.iter().map(|artifact| match stage.expired_artifacts.contains(&artifact.name) {
            true => format!("built {}, which has expired", artifact.name),
            false => format!("built {} {}", artifact.name, artifact.digest.short()),
        });
        let saved = stage.attempts.iter().flat_map(|attempt| {
            attempt.artifacts.iter().map(|artifact| format!("attempt {} saved {}", attempt.number, artifact.name))
        });
        [
            stage.name.clone(),
            terminal::status(stage.appearance()),
            stage.duration(now()).map(rounded).unwrap_or_default(),
            stage.runner.clone().unwrap_or_default(),
            attempt
                .into_iter()
                .chain(approval)
                .chain(stage.reason.clone())
                .chain(stage.not_reused().map(String::from))
                .chain(built)
                .chain(saved)
                .collect::<Vec<_>>()
                .join("; "),
        ]
    };
    say_table(["STAGE", "STATUS", "TIME", "RUNNER", "DETAILS"], run.stages.iter().map(row));
}
