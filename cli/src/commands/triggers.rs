//! The commands for what starts a pipeline.

use pipeline_core::api::{self, Deliveries, Hook, Pipeline, SetHook};
use pipeline_core::text::wording::counted;
use reqwest::Method;
use serde_json::json;

use super::status::show;
use crate::arguments::{self, Format};
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::prompt;
use crate::terminal::{say_json, say_table};

fn post_receive(name: &str, url: &str, secret: &str) -> String {
    let quoted = |text: &str| format!("'{}'", text.replace('\'', r"'\''"));
    format!(
        r#"#!/bin/sh
# Tells the pipeline {name} of each push. It holds a secret: save it as hooks/post-receive with mode 0700.
moved=$(cat | head -n 200)
printf 'Authorization: Bearer %s\n' {} |
  curl --fail --silent --show-error --max-time 10 --output /dev/null --header @- --data-raw "$moved" {} ||
  echo "The pipeline server was not told of this push. It will find it when it next polls." >&2"#,
        quoted(secret),
        quoted(url),
    )
}

pub async fn hook(arguments::Hook { name, rotate, set, format }: arguments::Hook) -> Result {
    let client = Client::from_environment()?;
    let request = SetHook { rotate, secret: set.then(|| prompt::line("Secret")).transpose()? };
    let Hook { secret, mut paths } = client.post(&format!("{}/hook", api::pipeline_path(&name)), &request).await?;
    paths.values_mut().for_each(|path| path.insert_str(0, client.0.url()));
    let script = post_receive(&name, paths.get("git").map_or("", String::as_str), secret.expose());
    if format.json {
        return say_json(&json!({ "secret": secret, "urls": paths, "post_receive": script }));
    }
    say!("{script}");
    tell!(
        "That is the hook for a plain git server. For a forge, `pipeline hook {name} --json` has its URL and the secret."
    );
    Ok(())
}

pub async fn deliveries(name: &str, format: Format) -> Result {
    let page = Client::from_environment()?.get(&format!("{}/deliveries", api::pipeline_path(name))).await?;
    show(page, format, |Deliveries { deliveries, .. }| {
        let rows = |delivery: api::Delivery| {
            let row = |git_ref: Option<String>, what: String| {
                [
                    delivery.received_at.to_the_minute(),
                    delivery.forge.as_str().into(),
                    git_ref.unwrap_or_default(),
                    what,
                ]
            };
            let told = |outcome: api::DeliveryOutcome| match outcome.run {
                Some(run) => row(outcome.git_ref, format!("started {run}")),
                None => row(
                    outcome.git_ref,
                    format!("nothing for {}: {}", outcome.pipeline, outcome.reason.unwrap_or_default()),
                ),
            };
            delivery.outcomes.clone().map_or_else(
                || vec![row(None, "looking at the repository".into())],
                |all| all.into_iter().map(told).collect(),
            )
        };
        say_table(["RECEIVED", "FROM", "REF", "OUTCOME"], deliveries.into_iter().flat_map(rows));
    })
}

/// `action` is `pause` or `resume`.
pub async fn switch(name: &str, action: &str) -> Result {
    let pipeline: Pipeline =
        Client::from_environment()?.post(&format!("{}/{action}", api::pipeline_path(name)), &json!({})).await?;
    say!(
        "{name} is {}",
        if pipeline.paused_by.is_some() { "paused; its runs under way go on" } else { "taking triggers" }
    );
    Ok(())
}

pub async fn remove(name: &str, is_sure: bool) -> Result {
    let client = Client::from_environment()?;
    let path = api::pipeline_path(name);
    if let Some(last) = client.get::<Pipeline>(&path).await?.last_run.filter(|_| !is_sure) {
        return Err(Failure::new(format!(
            "this also removes its {} and its secrets; add --yes to go on",
            counted(last.number as usize, "run")
        )));
    }
    client.0.send(client.request(Method::DELETE, &path)).await?;
    say!("Removed {name}");
    Ok(())
}
