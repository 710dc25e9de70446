//! `review`, `approve` and `reject`.

use pipeline_core::api::{self, Review, Run};
use pipeline_core::git::Change;
use pipeline_core::ids::RunName;
use pipeline_core::run::Status;

use super::status::show;
use crate::arguments::{Decision, Format};
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::progress;

pub async fn review(name: &RunName, stage: Option<String>, wait: bool, format: Format) -> Result {
    let client = Client::from_environment()?;
    let mut run = client.run(name).await?;
    while wait
        && !run.status.is_finished()
        && run.status != Status::Blocked
        && at_gate(&run, stage.as_deref()).is_none()
    {
        run = client.next_revision(&run).await?;
    }
    let help = if run.status.is_finished() { "name one" } else { "use --wait, or name one" };
    let stage = stage
        .or(at_gate(&run, None))
        .or(run.stages.into_iter().find(|it| it.status == Status::Blocked).map(|it| it.name))
        .ok_or_else(|| Failure::new(format!("no stage of {name} waits at a gate; {help}")))?;
    let review = client.get(&format!("{}/review", api::stage_path(name, &stage))).await?;
    show(review, format, |review| say!("{}", in_words(name, &review)))
}

fn at_gate(run: &Run, named: Option<&str>) -> Option<String> {
    let mut waiting = run.stages.iter().filter(|stage| stage.awaits_approval);
    waiting.find(|stage| named.is_none_or(|named| named == stage.name)).map(|stage| stage.name.clone())
}

fn in_words(run: &RunName, review: &Review) -> String {
    let mut lines = vec![format!("{run} {}", review.stage)];
    if let Some(environment) = &review.environment {
        let current = review.replaces.as_ref().map_or("nothing yet".into(), |current| current.run().to_string());
        lines[0] += &format!(" deploys to {environment}, which has {current}");
    }
    let mut section = |title: &str, items: Vec<String>| {
        lines.extend((!items.is_empty()).then(|| format!("{title}:\n  {}", items.join("\n  "))));
    };
    let commit = |change: &Change| format!("{} {} ({})", change.commit.short(), change.subject, change.author);
    if let Some(rollback) = &review.rollback {
        section(
            &format!("A rollback to {}/{}", run.pipeline, rollback.to),
            vec![rollback.reason.clone().unwrap_or("no reason was given".into())],
        );
        let title = if rollback.undoes_migrations {
            "Migrations that it undoes"
        } else {
            "Migrations that stay, although that run lacks them"
        };
        section(title, rollback.schema_ahead.clone());
    }
    section("Commits that go out", review.commits.iter().map(commit).collect());
    section("Commits that it takes back", review.removed_commits.iter().map(commit).collect());
    section("Artifacts", review.artifacts.iter().map(|it| format!("{} {}", it.name, it.digest.short())).collect());
    section("Parameters", review.params.iter().map(|(name, value)| format!("{name}={value}")).collect());
    for folder in &review.migrations {
        let doubt = if folder.is_database_known { "" } else { " (no run has migrated this database yet)" };
        let scripts = match folder.scripts.clone() {
            None => vec!["not known yet".into()],
            Some(scripts) if scripts.is_empty() => vec!["none".into()],
            Some(scripts) => scripts,
        };
        section(&format!("Pending migrations in {}{doubt}", folder.path), scripts);
        section("Statements that need a look", folder.hazards.lines());
        section("Problems in these scripts", folder.problems.clone());
    }
    for reviewed in &review.catalog_diffs {
        let outdated = "warning: another run has been deployed since this comparison was made";
        let diff = reviewed.is_outdated.then(|| outdated.into()).into_iter().chain(reviewed.diff.lines());
        section(&format!("Puppet has {}", reviewed.diff.summary()), diff.collect());
    }
    lines.join("\n")
}

pub async fn decide(Decision { run: name, stage, reason, wait }: Decision, is_given: bool) -> Result {
    let client = Client::from_environment()?;
    let verb = if is_given { "approve" } else { "reject" };
    let mut review = None;
    if let Some(gate) = at_gate(&client.run(&name).await?, stage.as_deref()).filter(|_| is_given) {
        review = client.get::<Review>(&format!("{}/review", api::stage_path(&name, &gate))).await.ok();
    }
    let run: Run = client.post(&format!("{}/{verb}", api::run_path(&name)), &api::Approve { stage, reason }).await?;
    review.iter().for_each(|review| tell!("{}", in_words(&name, review)));
    say!("{name} is {}", if is_given { "approved" } else { "rejected" });
    if wait { progress::conclude(&progress::follow(&client, run, false).await?, false) } else { Ok(()) }
}
