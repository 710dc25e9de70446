//! The commands that act on one run.

use std::path::Path;

use pipeline_core::api::{self, Cancel, Run};
use pipeline_core::ids::RunName;
use reqwest::Method;

use crate::arguments::{Choices, Format, Trigger};
use crate::client::Client;
use crate::failure::Result;
use crate::progress;
use crate::terminal::{say_json, say_table};

pub async fn start(
    client: &Client,
    pipeline: &str,
    git_ref: Option<String>,
    key: Option<String>,
    choices: &Choices,
) -> Result<Run> {
    let request = api::Trigger { git_ref, params: choices.params.iter().cloned().collect(), to: choices.to.clone() };
    let mut request = client.request(Method::POST, &format!("{}/runs", api::pipeline_path(pipeline))).json(&request);
    if let Some(key) = key {
        request = request.header(api::IDEMPOTENCY_HEADER, key);
    }
    Ok(client.0.json(request).await?)
}

pub async fn trigger(Trigger { name, git_ref, wait, idempotency_key, choices }: Trigger) -> Result {
    let client = Client::from_environment()?;
    let run = start(&client, &name, git_ref, idempotency_key, &choices).await?;
    if !choices.format.json {
        say!("{}", run.name());
    }
    match wait || choices.verbose {
        true => progress::conclude(&progress::follow(&client, run, choices.verbose).await?, choices.format.json),
        false if choices.format.json => say_json(&run),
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
    let run = client.post(&format!("{}/retry", api::stage_path(name, stage)), &serde_json::json!({})).await?;
    say!("{name} goes on from {stage}");
    if wait { progress::conclude(&progress::follow(&client, run, false).await?, false) } else { Ok(()) }
}

pub async fn get_artifact(name: &RunName, wanted: &str, out: &Path, format: Format) -> Result {
    let artifact = &Client::from_environment()?.fetch_artifact(name, wanted, out).await?;
    if format.json {
        return say_json(artifact);
    }
    say!("{}  {}", artifact.digest, artifact.name);
    Ok(())
}

pub async fn list_artifact(name: &RunName, wanted: &str, format: Format) -> Result {
    let listing = Client::from_environment()?.get(&format!("{}/files", api::artifact_path(name, wanted))).await?;
    super::status::show(listing, format, |api::ArtifactFiles { files, is_cut }| {
        let path = |file: &api::ArtifactFile| {
            format!("{}{}", file.path, file.link.as_ref().map(|it| format!(" -> {it}")).unwrap_or_default())
        };
        say_table(
            ["BYTES", "PATH"],
            files.iter().map(|file| [file.size.to_string(), path(file).replace(char::is_control, "?")]),
        );
        if is_cut {
            tell!("It has more files than these.");
        }
    })
}
