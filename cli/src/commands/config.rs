//! `config`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use console::style;
use pipeline_core::Variables;
use pipeline_core::api::{self, ExplainedSettings};
use pipeline_core::definition::settings::{Declared, Settings, canonical};
use pipeline_core::definition::{Definition, Stage};
use pipeline_core::settings::{Explained, Subject};
use pipeline_core::text::quoting::in_url;
use pipeline_core::text::wording::suggest;
use serde::Serialize;

use super::pipelines::PipelineFile;
use super::status::show;
use crate::arguments::{Config, Format, SettingsPlace};
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::local_settings;
use crate::terminal::{say_table, write_result};

pub async fn run(command: Config) -> Result {
    match command {
        Config::Explain { key, run: Some(run), stage, place, format, .. } => {
            let host = place.host.map(|host| format!("?host={}", in_url(&host))).unwrap_or_default();
            let path = format!("{}/settings{host}", api::stage_path(&run, &stage.unwrap_or_default()));
            explain(Client::from_environment()?.get::<ExplainedSettings>(&path).await?.settings, key, format)
        }
        Config::Explain { key, environment, stage, place, format, .. } => {
            explain(settings(&place, environment.as_deref(), stage.as_deref())?.explain(None), key, format)
        }
        Config::Diff { first, second, place, format } => {
            let [one, other] = [&first, &second].map(|name| settings(&place, Some(name), None));
            diff([first, second], [one?.explain(None), other?.explain(None)], format)
        }
        Config::Render { template, environment, place } => {
            let (text, _) =
                pipeline_steps::render::fill(&template, &settings(&place, environment.as_deref(), None)?, None)?;
            write_result(text.as_bytes());
            Ok(())
        }
    }
}

/// The top of the working tree, and what declares its settings.
fn find(place: &SettingsPlace) -> Result<(PathBuf, Definition)> {
    if let Some(path) = &place.path {
        let declared = Declared::new(&path.to_string_lossy());
        return Ok((PathBuf::from("."), Definition { settings: Some(declared), ..Definition::default() }));
    }
    let usual =
        [pipeline_core::language::DEFAULT_FILE, "pipeline.yml"].map(Path::new).into_iter().find(|file| file.exists());
    let none = || {
        Failure::new("there is no .pipeline.yml or pipeline.yml here; name one with --file, or a folder with --path")
    };
    let file = PipelineFile::read(place.file.as_deref().or(usual).ok_or_else(none)?)?;
    let definition = file.parse()?;
    Ok((file.working_tree(&definition), definition))
}

fn settings(place: &SettingsPlace, environment: Option<&str>, stage: Option<&str>) -> Result<Settings> {
    let (tree, definition) = find(place)?;
    let mut declared =
        definition.settings.clone().ok_or_else(|| Failure::new("the pipeline file has no `settings`"))?;
    if place.local {
        declared.own = local_settings::own_layer(&tree, &declared, None)?;
    }
    let stage = stage.map(|name| definition.position(name)).transpose().map_err(Failure::new)?;
    let stage = stage.map_or_else(Stage::default, |position| definition.stages[position].clone());
    let usual = definition.subject(&stage);
    let subject = Subject {
        environment: environment.or(usual.environment),
        application: place.application.as_deref().unwrap_or(usual.application),
        host: place.host.as_deref().or(usual.host),
    };
    let settings = local_settings::settings(&tree, &declared, subject)?;
    // A misspelt name would show the general settings, as if all were well.
    if let Some(name) = environment.filter(|name| settings.layers.iter().all(|layer| !layer.file.contains(name))) {
        let paths = local_settings::paths(&tree, &declared)?;
        let in_files = paths.iter().filter_map(|path| path.split_once("environments/")?.1.split(['/', '.']).next());
        let known: BTreeSet<&str> =
            definition.stages.iter().filter_map(|stage| stage.environment.as_deref()).chain(in_files).collect();
        if !known.contains(name) {
            return Err(Failure::new(format!(
                "no layer and no stage names the environment `{name}`; {}",
                suggest(name, "environments", known)
            )));
        }
    }
    let params: Variables = place.params.iter().cloned().collect();
    match params.keys().find(|key| !settings.has(key) && !definition.params.contains_key(*key)) {
        Some(unknown) => Err(Failure::new(format!("no layer has the setting `{unknown}`"))),
        None => Ok(settings.with_params(&params)),
    }
}

fn escaped(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { c.escape_default().collect() } else { c.to_string() }).collect()
}

fn explain(mut settings: Vec<Explained>, key: Option<String>, format: Format) -> Result {
    if let Some(key) = key {
        let help = suggest(&key, "settings", settings.iter().map(|setting| setting.key.as_str()));
        settings.retain(|setting| (canonical(&setting.key) + "_").starts_with(&(canonical(&key) + "_")));
        if settings.is_empty() {
            return Err(Failure::Say(NOT_PASSED, format!("no layer sets `{key}`; {help}")));
        }
    }
    let is_whole = settings.iter().all(|setting| setting.problem.is_none());
    show(ExplainedSettings { settings }, format, |ExplainedSettings { settings }| {
        for setting in settings {
            let variable = setting.variable.as_ref().map(|name| format!("  ${name}")).unwrap_or_default();
            say!("{} = {}{}", style(&setting.key).bold(), escaped(&setting.text()), style(variable).dim());
            say!("  from  {}", setting.from.place());
            setting.hides.iter().for_each(|hidden| say!("  hides {} = {}", hidden.place(), escaped(&hidden.text())));
            setting.problem.iter().for_each(|problem| say!("  {} {problem}", style("!").red()));
        }
    })?;
    if is_whole { Ok(()) } else { Err(Failure::Exit(NOT_PASSED)) }
}

#[derive(Serialize)]
struct Differences {
    environments: [String; 2],
    differences: Vec<Difference>,
}

#[derive(Default, Serialize)]
struct Difference {
    key: String,
    /// In the order of the environments.
    settings: [Option<Explained>; 2],
}

fn diff(environments: [String; 2], sides: [Vec<Explained>; 2], format: Format) -> Result {
    let mut all = BTreeMap::<String, Difference>::new();
    for (side, setting) in
        sides.into_iter().enumerate().flat_map(|(side, all)| all.into_iter().map(move |it| (side, it)))
    {
        let pair = all.entry(canonical(&setting.key)).or_default();
        pair.key = setting.key.clone();
        pair.settings[side] = Some(setting);
    }
    let texts = |pair: &Difference| pair.settings.each_ref().map(|it| it.as_ref().map(Explained::text));
    let differences = all.into_values().filter(|pair| matches!(texts(pair), [one, other] if one != other)).collect();
    show(
        Differences { environments, differences },
        format,
        |Differences { environments: [first, second], differences }| {
            if differences.is_empty() {
                return tell!("{first} and {second} have the same settings.");
            }
            let row = |pair: &Difference| {
                let [one, other] = texts(pair).map(|text| text.map_or("(not set)".into(), |text| escaped(&text)));
                [pair.key.clone(), one, other]
            };
            say_table(["SETTING", &first, &second], differences.iter().map(row));
        },
    )
}
