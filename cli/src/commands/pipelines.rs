//! `validate` and `add`.

use std::io::Read;
use std::path::{Path, PathBuf};

use pipeline_core::api::{AddPipeline, Pipeline, SetForge};
use pipeline_core::definition::settings::Files;
use pipeline_core::definition::{Definition, Scheduled};
use pipeline_core::diagnostic::Diagnostics;
use pipeline_core::git::GitUrl;
use pipeline_core::language;
use pipeline_core::text::wording::counted;
use pipeline_core::time::Timestamp;
use serde_json::json;

use crate::arguments::{Add, Format};
use crate::client::Client;
use crate::failure::{Failure, REFUSED, Result};
use crate::terminal::say_json;

pub struct PipelineFile {
    /// As the user wrote it.
    pub shown: String,
    pub path: PathBuf,
    pub bytes: Vec<u8>,
}

impl PipelineFile {
    /// Reads no more than it takes to tell that a file is too large.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let mut bytes = Vec::new();
            std::fs::File::open(path)?.take(language::MAX_FILE_SIZE as u64 + 1).read_to_end(&mut bytes)?;
            std::io::Result::Ok(Self { shown: path.display().to_string(), path: std::path::absolute(path)?, bytes })
        };
        read().map_err(Failure::cannot(format!("read {}", path.display())))
    }

    /// The local repository that its `source` names, or else the one that it lies in.
    pub fn working_tree(&self, definition: &Definition) -> PathBuf {
        let folder = self.path.parent().unwrap_or(Path::new("/"));
        let source = definition.source.as_ref().map(|source| source.git.starting_from(folder));
        let local =
            source.as_ref().and_then(GitUrl::local_path).map(Path::new).filter(|path| path.join(".git").exists());
        let start = local.unwrap_or(folder);
        pipeline_server::fragments::working_tree(&start.canonicalize().unwrap_or(start.into())).into()
    }

    /// Its fragments and libraries.
    fn fragments(&self) -> Result<Files> {
        pipeline_server::fragments::on_disk(&self.path, &self.bytes)
            .map_err(Failure::cannot(format!("read what {} includes", self.shown)))
    }

    /// With the definition come its warnings.
    pub fn check(&self) -> Result<Result<(Definition, Diagnostics), Diagnostics>> {
        Ok(language::check(&self.shown, &language::default_name(&self.path), &self.bytes, &self.fragments()?))
    }

    pub fn parse(&self) -> Result<Definition> {
        Ok(self.check()??.0)
    }

    /// Also tells of each warning, in one line.
    pub fn parse_and_warn(&self) -> Result<Definition> {
        let (definition, Diagnostics(warnings)) = self.check()??;
        warnings.iter().for_each(|it| tell!("warning: {}:{}: {}; {}", it.file, it.line, it.message, it.help));
        Ok(definition)
    }
}

/// The next three slots, as instants and as the zone's clocks show them.
fn next_times(scheduled: &Scheduled) -> (Vec<Timestamp>, Vec<String>) {
    let Ok(schedule) = scheduled.schedule() else { return Default::default() };
    schedule.upcoming(crate::terminal::now()).take(3).map(|at| (at, schedule.on_the_wall(at))).unzip()
}

pub fn validate(files: &[PathBuf], format: Format) -> Result {
    let mut reports = Vec::new();
    for path in files {
        let file = path.display().to_string();
        let parsed = PipelineFile::read(path).and_then(|read| read.check());
        reports.push(match &parsed {
            Ok(Ok((definition, Diagnostics(warnings)))) => {
                let stages: Vec<&str> = definition.stages.iter().map(|stage| stage.name.as_str()).collect();
                let upcoming = |it: &Scheduled| json!({ "cron": it.cron, "timezone": it.timezone, "next": next_times(it).0 });
                let schedules: Vec<_> = definition.schedules.iter().map(upcoming).collect();
                json!({ "file": file, "valid": true, "name": definition.name, "stages": stages, "schedules": schedules, "diagnostics": [], "warnings": warnings })
            }
            Ok(Err(Diagnostics(diagnostics))) => json!({ "file": file, "valid": false, "diagnostics": diagnostics }),
            Err(_) => json!({ "file": file, "valid": false, "diagnostics": [] }),
        });
        match parsed {
            Err(unreadable) => drop(unreadable.report()),
            Ok(_) if format.json => {}
            Ok(Ok((definition, Diagnostics(warnings)))) => {
                warnings.iter().for_each(|warning| tell!("{}\n", warning.rendered));
                let stages = counted(definition.stages.len(), "stage");
                let more = if warnings.is_empty() {
                    String::new()
                } else {
                    format!(" and {}", counted(warnings.len(), "warning"))
                };
                say!("{file}: `{}` is valid, with {stages}{more}", definition.name);
                definition
                    .schedules
                    .iter()
                    .for_each(|it| say!("  `{}` next runs {}", it.cron, next_times(it).1.join(", ")));
            }
            Ok(Err(diagnostics)) => drop(Failure::from(diagnostics)),
        }
    }
    let valid = reports.iter().all(|report| report["valid"] == true);
    if format.json {
        say_json(&json!({ "valid": valid, "files": reports }))?;
    }
    if valid { Ok(()) } else { Err(Failure::Exit(REFUSED)) }
}

pub async fn add(arguments: Add) -> Result {
    let read = |path: Option<PathBuf>| {
        path.map(|path| PipelineFile::read(&path).and_then(|file| Ok(language::decode(&file.shown, &file.bytes)?)))
            .transpose()
    };
    let ssh_key = read(arguments.ssh_key)?.map(Into::into);
    let token = read(arguments.token_file)?.map(Into::into);
    let forge = super::forge::as_app(arguments.app)?.map(|forge| SetForge { api: arguments.api, ..forge });
    let base =
        AddPipeline { ssh_key, token, forge, known_hosts: read(arguments.known_hosts)?, ..AddPipeline::default() };
    let request = match (arguments.file, arguments.repo) {
        (Some(path), _) => {
            let file = PipelineFile::read(&path)?;
            file.parse_and_warn()?;
            let text = language::decode(&file.shown, &file.bytes)?;
            let decoded = |(path, bytes): (String, Vec<u8>)| language::decode(&path, &bytes).map(|text| (path, text));
            let files = file.fragments()?.into_iter().map(decoded).collect::<Result<_, _>>()?;
            AddPipeline { text: Some(text), files, file: Some(file.path.to_string_lossy().into()), ..base }
        }
        (None, repo) => {
            let here = std::env::current_dir()?;
            AddPipeline {
                text: None,
                repo: repo.map(|repo| GitUrl::new(repo).starting_from(&here)),
                file: arguments.path,
                replace: arguments.replace,
                ..base
            }
        }
    };
    let pipeline: Pipeline = Client::from_environment()?.post("/pipelines", &request).await?;
    pipeline.warnings.iter().for_each(|warning| tell!("warning: {warning}"));
    if request.forge.is_some() {
        super::forge::check(&Client::from_environment()?, &pipeline.name, true).await?;
    }
    if arguments.format.json {
        return say_json(&pipeline);
    }
    say!("{}", pipeline.name);
    tell!(
        "Added, with {}. Start a run with `pipeline trigger {}`.",
        counted(pipeline.stages.len(), "stage"),
        pipeline.name
    );
    Ok(())
}
