//! `env`.

use pipeline_core::api::{
    self, AskRollback, Deployment, EnvironmentState, Environments, Reason, RolledBack, SetEnvironment,
};
use pipeline_core::ids::RunName;
use pipeline_core::text::wording::listed;

use super::status::show;
use crate::arguments::{Env, EnvRules, Rollback};
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::progress;
use crate::terminal::{self, say_json, say_table};

pub async fn run(command: Env) -> Result {
    let client = Client::from_environment()?;
    let path = |name: &str, rest: &str| api::environment_path(name) + rest;
    match command {
        Env::Create(rules) => set(&client, rules, true).await,
        Env::Set(rules) => set(&client, rules, false).await,
        Env::List(format) => show(client.get("/environments").await?, format, list),
        Env::Show { name, limit, format } => {
            show(client.get(&path(&name, &format!("?limit={limit}"))).await?, format, one)
        }
        Env::Rollback(arguments) => rollback(&client, arguments).await,
        Env::Freeze { name, reason } => {
            let state: EnvironmentState = client.post(&path(&name, "/freeze"), &Reason { reason }).await?;
            say!("{name} is frozen");
            state
                .locked_by
                .iter()
                .for_each(|run| tell!("{run} has begun there, and goes on; `pipeline cancel {run}` stops it."));
            Ok(())
        }
        Env::Unfreeze { name } => {
            client.post::<EnvironmentState>(&path(&name, "/unfreeze"), &Reason::default()).await?;
            say!("{name} takes deployments");
            Ok(())
        }
        Env::Remove { name, yes } => {
            if !yes && !client.get::<EnvironmentState>(&path(&name, "")).await?.history.is_empty() {
                return Err(Failure::new(format!(
                    "`{name}` has a history; add --yes to remove it with that and its secrets"
                )));
            }
            client.delete::<EnvironmentState>(&path(&name, "")).await?;
            say!("Removed {name}");
            Ok(())
        }
    }
}

fn named<T: FromIterator<String>>(given: Option<Vec<String>>) -> Option<T> {
    given.map(|names| names.into_iter().filter(|name| !name.is_empty()).collect())
}

async fn set(client: &Client, given: EnvRules, is_create: bool) -> Result {
    let path = api::environment_path(&given.name);
    let either = |yes: bool, no: bool| (yes || no).then_some(yes);
    let mut request = SetEnvironment {
        pipelines: named(given.pipelines),
        allow: Default::default(),
        branches: named(given.branches),
        tags: named(given.tags),
        approval: either(given.approval, given.no_approval),
        approvers: named(given.approvers),
        not_author: either(given.not_author, given.allow_author),
        runs_on: named(given.runs_on),
    };
    if is_create {
        request.allow = request.pipelines.take().unwrap_or_default();
    } else {
        client.get::<EnvironmentState>(&path).await?;
    }
    let state: EnvironmentState = client.put(&path, &request).await?;
    for pipeline in &state.environment.rules.pipelines {
        if client.get::<api::Pipeline>(&api::pipeline_path(pipeline)).await.is_err() {
            tell!("There is no pipeline `{pipeline}` yet.");
        }
    }
    show(state, given.format, |state| rules(&state))
}

fn rules(EnvironmentState { environment, locked_by, .. }: &EnvironmentState) {
    let or =
        |names: Vec<&String>, none: &str| if names.is_empty() { none.into() } else { listed(names).replace('`', "") };
    let rules = &environment.rules;
    say!(
        "{}{}",
        environment.name,
        environment.frozen.as_ref().map(|freeze| format!(" is {freeze}")).unwrap_or_default()
    );
    say!("  Pipelines  {}", or(rules.pipelines.iter().collect(), "none"));
    say!("  Refs       {}", or(rules.branches.iter().chain(&rules.tags).collect(), "any"));
    say!("  Approval   {}", if rules.has_gate() { rules.approvers_in_words() } else { "none needed".into() });
    say!("  Runners    {}", or(rules.runs_on.iter().collect(), "any"));
    locked_by.iter().for_each(|run| say!("  Locked by  {run}"));
}

fn run_name(deployment: &Deployment) -> String {
    let back = deployment.rollback_to.map(|to| format!(" (back to {to})")).unwrap_or_default();
    format!("{}{back}", deployment.run())
}

fn commit(deployment: &Deployment) -> String {
    let parts = [deployment.commit.as_ref().map(|commit| commit.short()), deployment.subject.as_deref()];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

fn who(deployment: &Deployment) -> String {
    let approval = deployment.approval.as_ref().map(|approval| format!("; {approval}")).unwrap_or_default();
    format!("{}{approval}", deployment.triggered_by)
}

fn list(Environments { environments, .. }: Environments) {
    if environments.is_empty() {
        return tell!("There are no environments yet. Make one with `pipeline env create ENV --pipeline NAME`.");
    }
    let mut rows = Vec::new();
    for state in &environments {
        let notes = [
            state.environment.frozen.as_ref().map(|_| "frozen".into()),
            state.locked_by.as_ref().map(|run| format!("{run} is deploying")),
            state.failed_since.first().map(|it| format!("{} {}", it.run(), it.status)),
            (!state.waiting.is_empty()).then(|| format!("{} waiting", state.waiting.len())),
        ];
        let name = &state.environment.name;
        let notes = notes.into_iter().flatten().collect::<Vec<String>>().join(", ");
        rows.extend(
            state
                .current
                .iter()
                .map(|it| [name.clone(), run_name(it), it.started_at.to_the_minute(), notes.clone(), commit(it)]),
        );
        rows.extend(
            state.current.is_empty().then(|| [name.clone(), "nothing yet".into(), String::new(), notes, String::new()]),
        );
    }
    say_table(["ENVIRONMENT", "RUN", "SINCE", "NOTES", "COMMIT"], rows);
}

fn one(state: EnvironmentState) {
    rules(&state);
    for current in &state.current {
        say!(
            "\nIn place: {}, since {}, triggered by {}",
            run_name(current),
            current.started_at.to_the_minute(),
            who(current)
        );
        current.commit.iter().for_each(|_| say!("  Commit     {}", commit(current)));
        current.artifacts.iter().for_each(|artifact| say!("  Artifact   {} {}", artifact.name, artifact.digest));
    }
    for schema in &state.schemas {
        say!("  Schema     {} is at {}", schema.path, schema.at.as_deref().unwrap_or("its start"));
        schema.half_applied.iter().for_each(|script| say!("  ! {script} is half-applied, and blocks all migrations"));
        if !schema.ahead.is_empty() {
            say!("  ! The schema is ahead of what {} has here, by {}", schema.pipeline, listed(&schema.ahead));
        }
    }
    state
        .failed_since
        .iter()
        .for_each(|it| say!("  ! {} did not finish its deployment, and parts of it may be in place", it.run()));
    state.waiting.iter().for_each(|waiting| say!("\nWaiting: {} {}: {}", waiting.run, waiting.stage, waiting.reason));
    if !state.history.is_empty() {
        say!("");
        let row = |it: &Deployment| {
            [run_name(it), terminal::status(it.status), it.started_at.to_the_minute(), commit(it), who(it)]
        };
        say_table(["RUN", "STATUS", "STARTED", "COMMIT", "BY"], state.history.iter().map(row));
    }
}

async fn rollback(client: &Client, given: Rollback) -> Result {
    let Rollback { name, mut pipeline, undo_migrations, force, reason, .. } = given;
    let mut number = |text: String| match text.parse::<i64>() {
        Ok(number) => Ok(number),
        Err(_) => {
            let run: RunName = text.parse().map_err(Failure::new)?;
            pipeline = Some(run.pipeline);
            Result::<i64>::Ok(run.number)
        }
    };
    let to = given.to.map(&mut number).transpose()?;
    let request = AskRollback { pipeline, to, undo_migrations, force, reason };
    let answer: RolledBack = client.post(&(api::environment_path(&name) + "/rollback"), &request).await?;
    if !given.format.json {
        say!("{}", answer.run.name());
    }
    answer.run.rollback.iter().for_each(|it| tell!("It deploys {}/{} to {name} again.", answer.run.pipeline, it.to));
    match (listed(&answer.schema_ahead), undo_migrations) {
        _ if answer.schema_ahead.is_empty() => {}
        (scripts, true) => tell!("It undoes {scripts}."),
        (scripts, false) => {
            tell!("warning: the schema is ahead of that run by {scripts}, and stays so; --undo-migrations undoes that.")
        }
    }
    match given.wait {
        true => progress::conclude(&progress::follow(client, answer.run, false).await?, given.format.json),
        false if given.format.json => say_json(&answer),
        false => Ok(()),
    }
}
