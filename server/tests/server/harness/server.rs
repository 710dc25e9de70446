use pipeline_core::api::{Run, Stage};
use pipeline_server::Server;
use pipeline_server::config::Config;
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use super::database::Database;
use super::http::Request;
use super::runner::ScriptedRunner;

pub const ADMIN_TOKEN: &str = "the-admin-token";

/// A whole server on a loopback port. It uses SQLite, or PostgreSQL under `scripts/test --postgres`.
pub struct TestServer {
    url: String,
    server: Option<Server>,
    runtime: Runtime,
    _folder: tempfile::TempDir,
}

impl TestServer {
    pub fn start() -> Self {
        Self::with("")
    }

    /// `settings` is the text of a configuration file.
    pub fn with(settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("server.toml");
        std::fs::write(&file, format!("data = 'data'\nlisten = '127.0.0.1:0'\n{settings}")).unwrap();
        let mut config = Config::load(Some(&file), |_| None).unwrap();
        config.admin_token = Some(ADMIN_TOKEN.into());
        let runtime = Runtime::new().unwrap();
        if std::env::var_os("PIPELINE_TEST_ALL_ON_POSTGRES").is_some() {
            config.database = Some(runtime.block_on(Database::postgres(file.to_str().unwrap())).url.into());
        }
        let server = runtime.block_on(Server::start(config)).unwrap();
        Self { url: format!("http://{}", server.address()), server: Some(server), runtime, _folder: folder }
    }

    /// Without credentials.
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(method, &self.url, path)
    }

    /// As the admin.
    pub fn api(&self, method: &str, path: &str) -> Request {
        self.request(method, &format!("/api/v1{path}")).token(ADMIN_TOKEN)
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        self.api("GET", path).send().expect(200).json()
    }

    /// A POST that must succeed.
    #[track_caller]
    pub fn post(&self, path: &str, body: Value) -> Value {
        let answer = self.api("POST", path).json(body).send();
        assert!((200..300).contains(&answer.status), "{}: {}", answer.status, answer.text);
        serde_json::from_str(&answer.text).unwrap_or_default()
    }

    /// Adds the pipeline `shop`, unless the text has a name of its own.
    #[track_caller]
    pub fn add(&self, yaml: &str) {
        self.post("/pipelines", json!({ "text": yaml, "file": "shop.yml" }));
    }

    /// Starts a run of `shop`.
    #[track_caller]
    pub fn trigger(&self) {
        self.post("/pipelines/shop/runs", json!({}));
    }

    #[track_caller]
    pub fn run(&self, number: i64) -> Run {
        serde_json::from_value(self.get(&format!("/pipelines/shop/runs/{number}"))).unwrap()
    }

    #[track_caller]
    pub fn stage(&self, run: i64, name: &str) -> Stage {
        self.run(run).stages.into_iter().find(|stage| stage.name == name).unwrap()
    }

    #[track_caller]
    pub fn reason(&self, run: i64, stage: &str) -> String {
        self.stage(run, stage).reason.unwrap_or_default()
    }

    /// The statuses of the stages and of the run, as they stand: `passed failed = failed`.
    #[track_caller]
    pub fn statuses(&self, run: i64) -> String {
        let run = self.run(run);
        let stages: Vec<&str> = run.stages.iter().map(|stage| stage.status.as_str()).collect();
        format!("{} = {}", stages.join(" "), run.status)
    }

    #[track_caller]
    pub fn runner(&self, name: &str, labels: &[&str]) -> ScriptedRunner {
        let created = self.post("/tokens", json!({ "name": name, "role": "runner" }));
        ScriptedRunner::new(&self.url, created["token"].as_str().unwrap(), name, labels)
    }
}

impl Drop for TestServer {
    fn drop(&mut self) {
        if let Some(server) = self.server.take() {
            self.runtime.block_on(server.stop());
        }
    }
}
