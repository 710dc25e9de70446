//! All that a server tells of what it has stored, and data folders to start one on.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use pipeline_core::api::{self, Pipelines, Runs};
use pipeline_core::names;
use serde_json::Value;

use super::{BINARY, Sandbox, Server, project};

/// These follow from the clock or the settings, not from what is stored.
const FLEETING: [&str; 7] = ["online", "last_seen", "trouble", "warnings", "next_scheduled", "used_ms", "quarantined"];

fn lasting(value: &mut Value) {
    match value {
        Value::Object(fields) => {
            fields.retain(|name, _| !FLEETING.contains(&name.as_str()));
            fields.values_mut().for_each(lasting);
        }
        Value::Array(items) => items.iter_mut().for_each(lasting),
        _ => {}
    }
}

impl Server {
    /// As JSON, or else as text.
    #[track_caller]
    pub fn answer(&self, path: &str) -> Value {
        let text = self.api("GET", path).send().expect(200).text;
        let mut value = serde_json::from_str(&text).unwrap_or(Value::String(text));
        lasting(&mut value);
        value
    }

    /// By their paths.
    pub fn answers(&self) -> BTreeMap<String, Value> {
        let mut paths = Vec::from_iter(
            ["pipelines", "environments", "breaks?all=true", "fleets", "runners", "tokens", "users", "audit?limit=500"]
                .map(|path| format!("/{path}")),
        );
        let fetch = |path: &str| self.api("GET", path).send().expect(200).text;
        for pipeline in serde_json::from_str::<Pipelines>(&fetch("/pipelines")).unwrap().pipelines {
            let own = api::pipeline_path(&pipeline.name);
            paths.extend(["runs", "notifications", "tests", "share", "secrets"].map(|rest| format!("{own}/{rest}")));
            paths.extend(
                pipeline.source.filter(|_| !names::is_internal(&pipeline.name)).map(|_| format!("{own}/deliveries")),
            );
            for run in serde_json::from_str::<Runs>(&fetch(&format!("{own}/runs"))).unwrap().runs {
                for stage in run.stages.iter().filter(|stage| stage.attempt > 0) {
                    let stage = api::stage_path(&run.name(), &stage.name);
                    paths.extend(
                        ["log?timestamps=true", "reports", "tests", "settings"].map(|rest| format!("{stage}/{rest}")),
                    );
                }
                for artifact in run.artifacts().filter(|_| run.expired_at.is_none()) {
                    paths.extend(
                        ["files", "trace"]
                            .map(|rest| format!("{}/{rest}", api::artifact_path(&run.name(), &artifact.name))),
                    );
                }
            }
        }
        for environment in self.answer("/environments")["environments"].as_array().unwrap() {
            let own = api::environment_path(environment["name"].as_str().unwrap());
            paths.extend(["", "/topologies", "/secrets"].map(|rest| format!("{own}{rest}")));
        }
        paths.extend(
            self.answer("/breaks?all=true")["breaks"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| format!("/breaks/{}", it["id"])),
        );
        paths.into_iter().map(|path| (path.clone(), self.answer(&path))).collect()
    }

    /// One for each release, oldest first.
    pub fn kept_folders() -> Vec<PathBuf> {
        let mut all = Vec::from_iter(
            project().join("cli/tests/data-folders").read_dir().unwrap().map(|entry| entry.unwrap().path()),
        );
        all.sort_by_key(|path| {
            Vec::from_iter(path.file_name().unwrap().to_str().unwrap().split('.').map(|part| part.parse::<u32>().ok()))
        });
        all
    }

    pub fn on_folder(archive: &Path) -> Self {
        let sandbox = Sandbox::new();
        sandbox.shell(&format!("tar xf {}", archive.display()));
        Self::on_sqlite(sandbox, BINARY)
    }
}
