//! A stand-in for the APIs of GitHub, GitLab, Gitea and Bitbucket, which keeps the rules that each vendor documents.
//!
//! Its one repository is `team/shop`, which is `shop.git` in the sandbox. For an App it also serves that over HTTP.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use pipeline_core::time::Timestamp;
use serde_json::{Value, json};

use super::{Output, Server, serve_http, wait_for};

pub const FORGE_TOKEN: &str = "the-forge-token";

type Answer = (&'static str, Value);

const NOT_FOUND: Answer = ("404 Not Found", Value::Null);
const UNPROCESSABLE: Answer = ("422 Unprocessable", Value::Null);

#[derive(Default)]
pub struct State {
    kind: &'static str,
    folder: PathBuf,
    /// The one that it accepts.
    pub token: String,
    pub is_read_only: bool,
    /// GitHub's is 1,000 for each commit and name.
    pub status_limit: usize,
    /// Status lines to answer with before any request is taken.
    pub refusals: Vec<&'static str>,
    pub calls: Vec<Instant>,
    /// Statuses and check runs, each as `commit`, `name` and `state`, beside the fields that were sent.
    pub statuses: Vec<Value>,
    /// Each is `{"on", "body", "edits"}`, or null once it is deleted. Its id is its place, as for webhooks.
    pub comments: Vec<Value>,
    pub webhooks: Vec<Value>,
    pub app_tokens: Vec<String>,
    pub app_token_lifetime: Duration,
    check_runs: Vec<Value>,
}

pub struct ForgeApi {
    pub url: String,
    state: Arc<Mutex<State>>,
}

fn seconds_now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

fn fits(value: &Value, limit: usize) -> bool {
    value.as_str().is_some_and(|text| text.chars().count() <= limit)
}

impl State {
    fn git(&self, arguments: &[&str]) -> Option<String> {
        let output = Command::new("git").arg("-C").arg(self.folder.join("shop.git")).args(arguments).output().unwrap();
        output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
    }

    fn has_commit(&self, commit: &str) -> bool {
        self.git(&["cat-file", "-e", commit]).is_some()
    }

    /// OpenSSL checks the signature, with the public half of `app.pem`.
    fn is_signed_by_app(&self, token: &str) -> bool {
        let Some((message, signature)) = token.rsplit_once('.') else { return false };
        std::fs::write(self.folder.join("jwt"), message).unwrap();
        std::fs::write(self.folder.join("jwt.sig"), URL_SAFE_NO_PAD.decode(signature).unwrap()).unwrap();
        let verify = ["dgst", "-sha256", "-prverify", "app.pem", "-signature", "jwt.sig", "jwt"];
        let is_signed =
            Command::new("openssl").args(verify).current_dir(&self.folder).output().unwrap().status.success();
        let claims = URL_SAFE_NO_PAD.decode(message.split_once('.').unwrap().1).unwrap();
        let claims: Value = serde_json::from_slice(&claims).unwrap();
        let time = |name: &str| claims[name].as_u64().unwrap();
        is_signed && claims["iss"] == 12 && time("iat") <= seconds_now() && time("exp") <= seconds_now() + 600
    }

    /// Git's "dumb" protocol, for the App's latest token alone.
    fn serve_git(&self, file: &str, authorization: &str) -> (String, Vec<u8>) {
        let login = self.app_tokens.last().map(|token| STANDARD.encode(format!("x-access-token:{token}")));
        if login.is_none_or(|login| authorization != format!("Basic {login}")) {
            return ("401 Unauthorized\r\nWWW-Authenticate: Basic realm=\"git\"".into(), Vec::new());
        }
        self.git(&["update-server-info"]);
        let content = std::fs::read(self.folder.join("shop.git").join(file.split('?').next().unwrap()));
        content.map_or((NOT_FOUND.0.into(), Vec::new()), |content| ("200 OK".into(), content))
    }

    fn answer(&mut self, method: &str, path: &str, headers: &BTreeMap<String, &str>, body: Value) -> Answer {
        let (repository, header, scheme) = match self.kind {
            "github" => ("/api/repos/team/shop", "authorization", "Bearer "),
            "gitea" => ("/api/repos/team/shop", "authorization", "token "),
            "gitlab" => ("/api/projects/team%2Fshop", "private-token", ""),
            _ => ("/api/repositories/team/shop", "authorization", "Bearer "),
        };
        let token = headers.get(header).and_then(|value| value.strip_prefix(scheme)).unwrap_or_default();
        let is_app = self.app_tokens.last().is_some_and(|latest| latest == token);
        match (method, path) {
            ("GET", "/api/repos/team/shop/installation") if self.is_signed_by_app(token) => {
                return ("200 OK", json!({ "id": 34 }));
            }
            ("POST", "/api/app/installations/34/access_tokens") if self.is_signed_by_app(token) => {
                self.app_tokens.push(format!("ghs_{}", self.app_tokens.len()));
                let expires_at = Timestamp(seconds_now() as i64 * 1000) + self.app_token_lifetime;
                return ("201 Created", json!({ "token": self.app_tokens.last(), "expires_at": expires_at }));
            }
            _ if token != self.token && !is_app => return ("401 Unauthorized", json!(format!("bad {token}"))),
            _ if self.is_read_only && method != "GET" => return ("403 Forbidden", Value::Null),
            _ => {}
        }
        let Some(path) = path.strip_prefix(repository) else { return NOT_FOUND };
        let parts = Vec::from_iter(path.split('?').next().unwrap().split('/').skip(1));
        let edit = if matches!(self.kind, "github" | "gitea") { "PATCH" } else { "PUT" };
        match (self.kind, method, &parts[..]) {
            (_, "GET", []) => ("200 OK", json!({})),
            ("bitbucket", "POST", ["commit", commit, "statuses", "build"])
            | ("github" | "gitea" | "gitlab", "POST", ["statuses", commit]) => self.add_status(commit, body),
            ("github", _, ["check-runs", ..]) if !is_app => ("403 Forbidden", Value::Null),
            ("github", "POST", ["check-runs"]) => self.put_check_run(None, body),
            ("github", "PATCH", ["check-runs", id]) => self.put_check_run(id.parse().ok(), body),
            (_, _, ["issues" | "merge_requests", ..]) if !fits(&body["body"], 65_536) => UNPROCESSABLE,
            ("github" | "gitea", "POST", ["issues", on, "comments"])
            | ("gitlab", "POST", ["merge_requests", on, "notes"]) => {
                self.comments.push(json!({ "on": on, "body": body["body"], "edits": 0 }));
                ("201 Created", json!({ "id": self.comments.len() - 1 }))
            }
            ("github" | "gitea", "PATCH", ["issues", "comments", id])
            | ("gitlab", "PUT", ["merge_requests", _, "notes", id]) => {
                let comment = &mut self.comments[id.parse::<usize>().unwrap()];
                let Some(edits) = comment["edits"].as_u64() else { return NOT_FOUND };
                *comment = json!({ "on": comment["on"], "body": body["body"], "edits": edits + 1 });
                ("200 OK", Value::Null)
            }
            (_, "GET", ["hooks"]) => {
                let shown = |(id, hook): (usize, &Value)| match self.kind {
                    "bitbucket" => json!({ "uuid": format!("{{{id}}}"), "url": hook["url"] }),
                    "gitlab" => json!({ "id": id, "url": hook["url"] }),
                    _ => json!({ "id": id, "url": "its own address", "config": { "url": hook["config"]["url"] } }),
                };
                let all = Vec::from_iter(self.webhooks.iter().enumerate().filter(|(_, it)| !it.is_null()).map(shown));
                ("200 OK", if self.kind == "bitbucket" { json!({ "values": all }) } else { json!(all) })
            }
            ("gitea", "POST", ["hooks"]) if body["type"] != "gitea" => UNPROCESSABLE,
            (_, "POST", ["hooks"]) => {
                self.webhooks.push(body);
                ("201 Created", Value::Null)
            }
            // Gitea would keep the old secret.
            ("gitea", "PATCH", ["hooks", _]) => ("200 OK", Value::Null),
            (_, _, ["hooks", id]) if method == edit || method == "DELETE" => {
                self.webhooks[id.trim_start_matches("%7B").trim_end_matches("%7D").parse::<usize>().unwrap()] = body;
                ("200 OK", Value::Null)
            }
            _ => NOT_FOUND,
        }
    }

    fn add_status(&mut self, commit: &str, mut body: Value) -> Answer {
        let (name, states, limits): (_, &[&str], &[(&str, usize)]) = match self.kind {
            "gitlab" => (
                "name",
                &["pending", "running", "success", "failed", "canceled"],
                &[("name", 255), ("description", 255), ("target_url", 255)],
            ),
            "bitbucket" => ("name", &["INPROGRESS", "SUCCESSFUL", "FAILED", "STOPPED"], &[("key", 40), ("url", 2048)]),
            _ => (
                "context",
                &["pending", "success", "failure", "error"],
                &[("context", 255), ("description", 140), ("target_url", 2048)],
            ),
        };
        if !self.has_commit(commit) {
            return if self.kind == "github" { UNPROCESSABLE } else { NOT_FOUND };
        }
        let is_on_no_branch = || self.git(&["branch", "--contains", commit]).unwrap().is_empty();
        if self.kind == "gitlab" && body["ref"].is_null() && is_on_no_branch() {
            return ("404 Not Found", json!("404 References for commit Not Found"));
        }
        body["commit"] = commit.into();
        body["name"] = body[name].clone();
        let earlier = self.statuses.iter().filter(|it| it["commit"] == commit && it["name"] == body["name"]).count();
        let is_valid = states.iter().any(|state| body["state"] == *state)
            && limits.iter().all(|(field, limit)| fits(&body[field], *limit));
        if !is_valid || (self.kind == "github" && earlier >= self.status_limit) {
            return UNPROCESSABLE;
        }
        self.statuses.push(body);
        ("201 Created", Value::Null)
    }

    fn put_check_run(&mut self, id: Option<usize>, mut body: Value) -> Answer {
        let earlier = id.map(|id| &self.check_runs[id]);
        body["commit"] = earlier.map_or(&body["head_sha"], |earlier| &earlier["commit"]).clone();
        let annotations = body["output"]["annotations"].as_array().cloned().unwrap_or_default();
        let is_annotation = |it: &Value| {
            it["start_line"].as_u64() > Some(0) && fits(&it["title"], 255) && it["message"] != "" && it["path"] != ""
        };
        let is_valid = self.has_commit(body["commit"].as_str().unwrap())
            && earlier.is_none_or(|earlier| earlier["status"] != "completed")
            && (body["status"] == "completed") == body["conclusion"].is_string()
            && body["output"]["summary"].is_string()
            && annotations.len() <= 50
            && annotations.iter().all(is_annotation);
        if !is_valid {
            return UNPROCESSABLE;
        }
        body["state"] = body.get("conclusion").unwrap_or(&body["status"]).clone();
        let id = id.unwrap_or(self.check_runs.len());
        body["id"] = id.into();
        self.check_runs.splice(id..(id + 1).min(self.check_runs.len()), [body.clone()]);
        self.statuses.push(body);
        ("200 OK", json!({ "id": id }))
    }
}

impl ForgeApi {
    pub fn start(server: &Server, kind: &'static str) -> Self {
        let state = Arc::new(Mutex::new(State {
            kind,
            folder: server.path(""),
            token: FORGE_TOKEN.into(),
            status_limit: 1000,
            app_token_lifetime: Duration::from_secs(3600),
            ..State::default()
        }));
        let shared = state.clone();
        let address = serve_http(move |head, body| {
            let mut state = shared.lock().unwrap();
            let fields = head[1..].iter().filter_map(|line| line.split_once(": "));
            let headers = BTreeMap::from_iter(fields.map(|(name, value)| (name.to_lowercase(), value)));
            let [method, path, _] = Vec::from_iter(head[0].split(' '))[..] else { panic!("{head:?}") };
            if let Some(file) = path.strip_prefix("/team/shop.git/") {
                return state.serve_git(file, headers.get("authorization").unwrap_or(&""));
            }
            state.calls.push(Instant::now());
            let (status, answer) = match state.refusals.pop() {
                Some(refusal) => (refusal, json!(format!("no, {}", state.token))),
                None => state.answer(method, path, &headers, serde_json::from_str(&body).unwrap_or_default()),
            };
            (status.into(), answer.to_string().into())
        });
        Self { url: format!("http://{address}"), state }
    }

    /// Starts one, and has the pipeline report to it.
    #[track_caller]
    pub fn of(server: &Server, pipeline: &str, kind: &'static str, options: &str) -> Self {
        let forge = Self::start(server, kind);
        forge.connect(server, pipeline, FORGE_TOKEN, options).success();
        forge
    }

    pub fn connect(&self, server: &Server, pipeline: &str, token: &str, options: &str) -> Output {
        let kind = self.state().kind;
        let line = format!("forge {pipeline} --kind {kind} --api {}/api --repository team/shop {options}", self.url);
        server.run_with_input(&mut server.client(&Vec::from_iter(line.split_whitespace())), token)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    /// Waits until the pipeline has nothing left to send, and returns its last trouble.
    pub fn drained(server: &Server, pipeline: &str) -> Value {
        let state = || server.api("GET", &format!("/pipelines/{pipeline}")).send().json()["forge"].take();
        wait_for("the outbox to drain", || Some(state()).filter(|state| state["pending"] == 0))["last_error"].take()
    }

    /// The latest status of the commit under each name, once `shop` has sent all without trouble.
    #[track_caller]
    pub fn latest(&self, server: &Server, commit: &str) -> BTreeMap<String, Value> {
        assert_eq!(Self::drained(server, "shop"), Value::Null);
        let statuses = self.state().statuses.clone().into_iter().filter(|status| status["commit"] == commit);
        statuses.map(|status| (status["name"].as_str().unwrap().replace("pipeline/", ""), status)).collect()
    }

    /// The same as `shop=success, shop/line=success`.
    #[track_caller]
    pub fn summary(&self, server: &Server, commit: &str) -> String {
        let each = |(name, status): (String, Value)| format!("{name}={}", status["state"].as_str().unwrap());
        Vec::from_iter(self.latest(server, commit).into_iter().map(each)).join(", ")
    }

    /// All states in the order of their arrival, without repeats.
    pub fn states(&self) -> String {
        let state = self.state();
        let mut states = Vec::from_iter(state.statuses.iter().map(|status| status["state"].as_str().unwrap()));
        states.dedup();
        states.join(" ")
    }
}
