//! The commands that act on one run.

use pipeline_core::api::{self, Cancel, Run};
use pipeline_core::ids::RunName;
use reqwest::Method;

use crate::arguments::{Format, RunOptions, Trigger};
use crate::client::Client;
use crate::failure::Result;
use crate::progress;
use crate::terminal::say_json;

pub async fn start(
    client: &Client,
    pipeline: &str,
    git_ref: Option<String>,
    key: Option<String>,
    choices: &RunOptions,
) -> Result<Run> {
    let request = api::Trigger {
        git_ref,
        params: choices.params.iter().cloned().collect(),
        to: choices.to.clone(),
        no_reuse: choices.no_reuse,
    };
    let mut request = client.request(Method::POST, &format!("{}/runs", api::pipeline_path(pipeline))).json(&request);
    if let Some(key) = key {
        request = request.header(api::IDEMPOTENCY_HEADER, key);
    }
    Ok(client.0.json(request).await?)
}

pub async fn trigger(Trigger { name, git_ref, wait, idempotency_key, choices }: Trigger) -> Result {
    let client = Client::from_environment()?;
    let run = start(&client, &name, git_ref, idempotency_key, &choices).await?;
    announce(&client, run, wait, choices.verbose, choices.format).await
}

/// Prints the name of a run that has just been started, and follows it if asked.
pub async fn announce(client: &Client, run: Run, wait: bool, verbose: bool, format: Format) -> Result {
    if !format.json {
        say!("{}", run.name());
    }
    match wait || verbose {
        true => progress::conclude(&progress::follow(client, run, verbose).await?, format.json),
        false if format.json => say_json(&run),
        false => Ok(()),
    }
}

pub async fn request_cancel(client: &Client, name: &RunName, force: bool) -> Result<Run> {
    Ok(client.post(&format!("{}/cancel", api::run_path(name)), &Cancel { force }).await?)
}

pub async fn cancel(name: &RunName, force: bool, wait: bool) -> Result {
    let client = Client::from_environment()?;
    let mut run = request_cancel(&client, name, force).await?;
    if wait {
        run = progress::follow(&client, run, false).await?;
    }
    say!("{name} {}", if run.status.is_finished() { run.status.as_str() } else { "is being cancelled" });
    Ok(())
}

pub async fn retry(name: &RunName, stage: &str, wait: bool) -> Result {
    let client = Client::from_environment()?;
    let run: Run = client.post(&format!("{}/retry", api::stage_path(name, stage)), &serde_json::json!({})).await?;
    match run.name() == *name {
        true => say!("{name} goes on from {stage}"),
        false => say!("{} builds the commit of {name} again", run.name()),
    }
    if wait { progress::conclude(&progress::follow(&client, run, false).await?, false) } else { Ok(()) }
}

pub async fn start_stage(name: &RunName, stage: &str, wait: bool) -> Result {
    let client = Client::from_environment()?;
    let run: Run = client.post(&format!("{}/start", api::stage_path(name, stage)), &serde_json::json!({})).await?;
    say!("{name} starts {stage}");
    if wait { progress::conclude(&progress::follow(&client, run, false).await?, false) } else { Ok(()) }
}

/// `action` is `pin` or `unpin`.
pub async fn pin(run: &RunName, action: &str) -> Result {
    let run: Run = Client::from_environment()?.post(&format!("{}/{action}", api::run_path(run)), &()).await?;
    say!(
        "{} {}",
        run.name(),
        if run.pinned_by.is_some() { "is kept until it is unpinned" } else { "may expire again" }
    );
    Ok(())
}
