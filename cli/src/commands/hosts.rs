//! `hosts`.

use pipeline_core::api::{FleetEntry, Fleets, Run};
use pipeline_core::definition::built_in::Kind;
use pipeline_core::fleet::ProviderKind;
use pipeline_core::fleet::{Fleet, FleetAccess};
use pipeline_core::names;
use pipeline_core::text::wording::{counted, suggest};
use pipeline_steps::Context;
use pipeline_steps::hosts::{self, Plan, Ssh};
use pipeline_steps::recipe::Options;
use serde::Serialize;

use super::status::show;
use super::steps::{arguments_from, context};
use crate::arguments::{FleetFile, Format, Hosts};
use crate::client::Client;
use crate::failure::{Failure, Result};
use crate::terminal::{say_json, say_table};
use crate::{progress, saved_login};

pub async fn run(command: Hosts) -> Result {
    match command {
        Hosts::Plan(file) => show(hosts::plan(&options(&file)?)?, file.format, say_plan),
        Hosts::Provision(file) => provision(&file).await,
        Hosts::List(format) => list(format).await,
        Hosts::Ssh { fleet, host, command } => ssh(&fleet, host.as_deref(), &command).await,
        Hosts::Destroy { fleet, forget } if fleet.contains('/') => destroy_on_server(&fleet, forget).await,
        Hosts::Destroy { fleet, forget } => {
            let context = context()?;
            check_is_known(&context, &fleet)?;
            Ok(if forget { hosts::forget_local(&context, &fleet) } else { hosts::destroy(&context, &fleet).await }?)
        }
    }
}

fn options(given: &FleetFile) -> Result<Options> {
    let mut options = match pipeline_core::language::is_yaml(&given.file) {
        true => arguments_from(&given.file, Kind::Provision)?,
        false => Options { whirr: Some(given.file.clone()), ..Options::default() },
    };
    options.fleet = given.fleet.clone().unwrap_or(options.fleet);
    if options.fleet.is_empty() && options.whirr.is_none() {
        options.fleet = names::name_from(&pipeline_core::language::default_name(&given.file));
    }
    options.recipe.provider = given.provider.as_deref().and_then(ProviderKind::named).or(options.recipe.provider);
    options.recipe.image = given.image.clone().or(options.recipe.image);
    options.properties.extend(given.properties.clone());
    options.keep |= given.keep;
    Ok(options)
}

fn say_plan(plan: Plan) {
    let provider =
        if plan.provider.is_empty() { String::new() } else { format!(" with the {} provider", plan.provider) };
    say!("Fleet {}: {}{provider}\n", plan.fleet, counted(plan.hosts.len(), "host"));
    let row = |host: &hosts::PlannedHost| {
        let machine = [&host.address, &host.image, &host.machine_type]
            .into_iter()
            .flatten()
            .cloned()
            .collect::<Vec<_>>()
            .join(" ");
        [
            host.name.clone(),
            host.roles.join(", "),
            host.ports.iter().map(u16::to_string).collect::<Vec<_>>().join(", "),
            machine,
        ]
    };
    say_table(["HOST", "ROLES", "PORTS", "MACHINE"], plan.hosts.iter().map(row));
    if !plan.modules.is_empty() {
        say!("");
        say_table(["MODULE", "SOURCE"], plan.modules.into_iter().map(<[String; 2]>::from));
    }
    for alike in plan.hosts.chunk_by(|a, b| a.site_pp == b.site_pp) {
        if let Some(manifest) = &alike[0].site_pp {
            say!(
                "\n# site.pp for {}\n{}",
                alike.iter().map(|host| host.name.as_str()).collect::<Vec<_>>().join(", "),
                manifest.trim_end()
            );
        }
    }
    plan.unsupported.iter().for_each(|unsupported| say!("\nNote: {unsupported}"));
    plan.refusal.iter().for_each(|refusal| say!("\n`provision` would refuse this: {refusal}"));
}

async fn provision(file: &FleetFile) -> Result {
    let context = context()?;
    let mut options = options(file)?;
    options.fleet = hosts::plan(&options)?.fleet;
    names::check_name("a fleet", &options.fleet)?;
    hosts::destroy_abandoned(&context).await?;
    show(hosts::provision(&context, options).await?, file.format, |fleet| say!("{}", fleet.name))
}

#[derive(Serialize)]
struct Listed {
    /// What the other commands take.
    label: String,
    #[serde(flatten)]
    fleet: Fleet,
}

async fn list(format: Format) -> Result {
    let local = hosts::local_fleets(&context()?)?.into_iter();
    let mut all: Vec<Listed> = local.map(|local| Listed { label: local.label, fleet: local.access.fleet }).collect();
    if saved_login::names_a_server()? {
        let Fleets { fleets, .. } = Client::from_environment()?.get("/fleets").await?;
        all.extend(fleets.into_iter().map(|entry| Listed { label: entry.full_name(), fleet: entry.fleet }));
    }
    if format.json {
        return say_json(&serde_json::json!({ "fleets": all }));
    }
    let row = |Listed { label, fleet }| {
        let addresses = fleet.hosts.iter().map(|host| host.address.as_str()).collect::<Vec<_>>().join(" ");
        [
            label,
            fleet.state.as_str().into(),
            fleet.provider,
            fleet.expires_at.map_or("kept".into(), |end| end.to_the_minute()),
            addresses,
        ]
    };
    say_table(["FLEET", "STATE", "PROVIDER", "UNTIL", "HOSTS"], all.into_iter().map(row));
    Ok(())
}

/// A step takes a missing fleet for a destroyed one. A person has more likely mistyped.
fn check_is_known(context: &Context, label: &str) -> Result {
    let known = hosts::local_fleets(context)?;
    if context.is_in_stage() || known.iter().any(|local| local.label == label) {
        return Ok(());
    }
    let help = suggest(label, "fleets of this machine", known.iter().map(|local| local.label.as_str()));
    Err(Failure::new(format!("there is no fleet `{label}`; {help}. `pipeline hosts list` also shows a server's")))
}

async fn on_server(client: &Client, label: &str) -> Result<FleetEntry> {
    let Fleets { fleets, .. } = client.get("/fleets").await?;
    let labels: Vec<String> = fleets.iter().map(FleetEntry::full_name).collect();
    let help = suggest(label, "server's fleets", labels.iter().map(String::as_str));
    fleets
        .into_iter()
        .find(|entry| entry.full_name() == label)
        .ok_or_else(|| Failure::new(format!("there is no fleet `{label}`; {help}")))
}

async fn destroy_on_server(label: &str, forget: bool) -> Result {
    let client = Client::from_environment()?;
    let path = on_server(&client, label).await?.path();
    if forget {
        client.delete::<FleetEntry>(&path).await?;
        say!("Forgot {label}; its hosts stay as they are");
        return Ok(());
    }
    let cleanup: Run = client.post(&format!("{path}/destroy"), &()).await?;
    progress::conclude(&progress::follow(&client, cleanup, false).await?, false)
}

async fn ssh(label: &str, wanted: Option<&str>, remote_command: &[String]) -> Result {
    let context = context()?;
    let access: FleetAccess = if label.contains('/') {
        let client = Client::from_environment()?;
        client.post(&format!("{}/access", on_server(&client, label).await?.path()), &()).await?
    } else {
        check_is_known(&context, label)?;
        hosts::ready(&context, label).await?
    };
    let hosts = &access.fleet.hosts;
    let is_meant = |host: &&pipeline_core::fleet::Host| {
        wanted.is_none_or(|it| {
            host.name == it || host.name.ends_with(&format!("-{it}")) || host.roles.iter().any(|role| role == it)
        })
    };
    let help = || suggest(wanted.unwrap_or_default(), "hosts", hosts.iter().map(|host| host.name.as_str()));
    let host =
        hosts.iter().find(is_meant).ok_or_else(|| Failure::new(format!("`{label}` has no such host; {}", help())))?;

    let ssh = Ssh::new(&context, &access)?;
    match ssh.command(host, &[])?.args(remote_command).stdin(std::process::Stdio::inherit()).status().await?.code() {
        Some(0) => Ok(()),
        code => Err(Failure::Exit(code.and_then(|code| code.try_into().ok()).unwrap_or(255))),
    }
}
