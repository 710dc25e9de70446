//! `forge`: where a pipeline reports to.

use pipeline_core::api::{self, CheckForge, ForgeCheck, ForgeState, GithubApp, Pipeline, SetForge};
use pipeline_core::formats::webhooks::Forge;
use pipeline_core::language;
use reqwest::Method;

use super::pipelines::PipelineFile;
use super::status::show;
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::{arguments, prompt};

/// A request that changes nothing but the kind.
fn request_for(kind: Forge) -> SetForge {
    SetForge { kind, token: None, app: None, api: None, repository: None, comment: None, stage_statuses: None }
}

/// `None` if no App is named.
pub fn as_app(arguments::GithubApp { app_id, app_key }: arguments::GithubApp) -> Result<Option<SetForge>> {
    let (Some(id), Some(path)) = (app_id, app_key) else { return Ok(None) };
    let file = PipelineFile::read(&path)?;
    let app = GithubApp { id, private_key: language::decode(&file.shown, &file.bytes)?.into() };
    Ok(Some(SetForge { app: Some(app), ..request_for(Forge::Github) }))
}

/// Says what it finds. Only a refusal is a failure, since the forge may be out of reach just now.
pub async fn check(client: &Client, name: &str, webhook: bool) -> Result<bool> {
    let path = format!("{}/forge/check", api::pipeline_path(name));
    let check: ForgeCheck = client.post(&path, &CheckForge { webhook }).await?;
    match check.status_problem {
        None => tell!("The forge allows statuses to be posted."),
        Some(problem) if check.is_refused => tell!("error: no status can be posted: {problem}"),
        Some(problem) => tell!("warning: cannot confirm that a status can be posted: {problem}"),
    }
    check.webhook_url.iter().for_each(|url| tell!("The forge's webhook calls {url}."));
    if let Some(problem) = check.webhook_problem {
        tell!("warning: the webhook is not set up: {problem}. `pipeline hook {name} --json` has what to enter by hand");
    }
    Ok(!check.is_refused)
}

pub async fn run(arguments: arguments::Forge) -> Result {
    let arguments::Forge { name, kind, api, repository, comment, stage_statuses, .. } = arguments;
    let client = Client::from_environment()?;
    let path = api::pipeline_path(&name);
    let state = async || client.get::<Pipeline>(&path).await.map(|pipeline| pipeline.forge);
    let kind: Option<Forge> = kind.map(|kind| serde_json::from_value(kind.into())).transpose()?;
    let mut request = match (as_app(arguments.app)?, kind) {
        (Some(request), kind) => Some(SetForge { kind: kind.unwrap_or(request.kind), ..request }),
        (None, Some(kind)) => Some(SetForge { token: Some(prompt::line("Token")?), ..request_for(kind) }),
        (None, None) => None,
    };
    let has_new_credentials = request.is_some();
    if !has_new_credentials && (comment.is_some() || stage_statuses.is_some()) {
        let has_none = || Failure::new(format!("`{name}` reports to no forge; give --kind too"));
        request = Some(request_for(state().await?.ok_or_else(has_none)?.kind));
    }
    if let Some(request) = request {
        let request = SetForge { api, repository, comment, stage_statuses, ..request };
        client.0.send(client.request(Method::PUT, &format!("{path}/forge")).json(&request)).await?;
    } else if arguments.remove {
        client.0.send(client.request(Method::DELETE, &format!("{path}/forge"))).await?;
    }
    let is_accepted = !(has_new_credentials || arguments.check) || check(&client, &name, !arguments.no_webhook).await?;
    show(state().await?, arguments.format, |forge| describe(&name, forge))?;
    if is_accepted { Ok(()) } else { Err(Failure::Exit(NOT_PASSED)) }
}

fn describe(name: &str, forge: Option<ForgeState>) {
    let Some(forge) = forge else { return say!("`{name}` reports to no forge") };
    say!("`{name}` reports on {} to {}; {} waiting", forge.repository, forge.api, forge.pending);
    forge.app_id.iter().for_each(|id| say!("It fetches and reports as the GitHub App {id}"));
    if forge.stage_statuses {
        say!("Each stage has a status of its own");
    }
    if forge.comment {
        say!("Each pull request gets a comment");
    }
    forge.token_problem.iter().for_each(|problem| say!("The forge does not accept the token: {problem}"));
    forge.last_error.iter().for_each(|error| say!("Last trouble: {error}"));
}
