//! Gives each stage of a run its settings, and fails those that would miss a value.

use super::error::SettingError;
use std::collections::{BTreeMap, BTreeSet};

use super::{Subject, render, stand_in};
use crate::Variables;
use crate::definition::built_in::{BuiltIn, Kind};
use crate::definition::settings::{Files, Settings, canonical};
use crate::definition::{Definition, Preset, Stage, Step};

impl Definition {
    pub fn subject<'a>(&'a self, stage: &'a Stage) -> Subject<'a> {
        let usual = self.settings.as_ref().and_then(|declared| declared.application.as_deref()).unwrap_or(&self.name);
        Subject {
            environment: stage.environment.as_deref(),
            application: stage.application.as_deref().unwrap_or(usual),
            host: stage.host.as_deref(),
        }
    }

    /// The layers among these paths that some stage has, and the templates that deployments name.
    pub fn files_for_settings(&self, paths: &[&str]) -> BTreeSet<String> {
        let Some(declared) = &self.settings else { return BTreeSet::new() };
        let layers = self.stages.iter().flat_map(|stage| declared.choose(self.subject(stage), paths));
        let templates = self.stages.iter().flat_map(templates).map(|(path, _)| path);
        layers.map(|(path, _)| path.into()).chain(templates).collect()
    }

    /// `given` are the parameters of the trigger. Without `files` the settings' folder is not there.
    pub fn pin_settings(&mut self, files: Option<&Files>, given: &Variables) {
        let Some(declared) = self.settings.clone() else { return };
        let mut failed_environments = BTreeMap::new();
        for position in 0..self.stages.len() {
            let no_folder = || SettingError::NoFolder { path: declared.path.clone() };
            let stage = &self.stages[position];
            let read = files.ok_or_else(no_folder).and_then(|files| declared.settings(self.subject(stage), files));
            let read = read.map(|settings| settings.with_params(given));
            let problem = match (&read, files) {
                (Err(problem), _) => Some(problem.to_string()),
                (Ok(settings), Some(files)) if stage.environment.is_some() => self.missing(stage, settings, files),
                _ => None,
            };
            let stage = &mut self.stages[position];
            stage.settings = read.ok();
            // Any other stage gets a secret only by naming it.
            if let (Some(settings), Some(_)) = (&stage.settings, &stage.environment) {
                stage.secrets = settings
                    .secrets()
                    .into_iter()
                    .chain(stage.secrets.clone())
                    .collect::<BTreeSet<_>>()
                    .into_iter()
                    .collect();
            }
            match (problem, &stage.environment) {
                (Some(problem), Some(environment)) => {
                    failed_environments.entry(environment.clone()).or_insert(problem);
                }
                (problem, _) => stage.preset = stage.preset.take().or(problem.map(Preset::Failed)),
            }
        }
        // All of them, so that the first does not deploy its part.
        for stage in &mut self.stages {
            if let Some(problem) = stage.environment.as_ref().and_then(|name| failed_environments.get(name)) {
                stage.preset.get_or_insert(Preset::Failed(problem.clone()));
            }
        }
    }
}

fn templates(stage: &Stage) -> impl Iterator<Item = (String, &BuiltIn)> {
    let steps = stage.built_in_steps(Kind::Render).filter(|_| stage.environment.is_some());
    let is_plain =
        |path: &&str| !path.contains("${") && !path.starts_with('/') && !path.contains("..") && !path.contains('\n');
    steps.filter_map(move |step| Some((stage.path_from_top(step.text("template").filter(is_plain)?), step)))
}

impl Definition {
    fn missing(&self, stage: &Stage, settings: &Settings, files: &Files) -> Option<String> {
        // A name in capitals may be an output, which is known only when the stage starts.
        let variable = |name: &str| (name == canonical(name)).then(String::new);
        let in_template = |(path, step): (String, &BuiltIn)| {
            let host = step.text("host");
            let text = crate::text::decode(files.get(&path)?)
                .ok()
                .filter(|_| !host.is_some_and(|host| host.contains("${")))?;
            render(&path, &text, &settings.on(host, &stand_in), &variable).err().map(|error| error.to_string())
        };
        let names_hosts = |other: &Stage| {
            let mut steps = other.steps.iter().filter_map(Step::built_in);
            other.host.is_some() || steps.any(|step| step.kind == Kind::PuppetApply || step.text("host").is_some())
        };
        let host_by_host = self.stages.iter().any(|other| other.environment == stage.environment && names_hosts(other));
        settings.problem(host_by_host).or_else(|| templates(stage).find_map(in_template))
    }
}
