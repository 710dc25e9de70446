//! The forge's side of a webhook.

use hmac::{Hmac, KeyInit, Mac};
use pipeline_core::api::Deliveries;
use serde_json::{Value, json};

use super::{Request, Server, wait_for};

/// The hook of the pipeline `shop`.
pub struct Hook<'a> {
    server: &'a Server,
    pub secret: String,
}

impl<'a> Hook<'a> {
    pub fn of(server: &'a Server) -> Self {
        let printed: Value = serde_json::from_str(&server.cli("hook shop --json").success()).unwrap();
        Self { server, secret: printed["secret"].as_str().unwrap().into() }
    }

    /// With the headers by which that forge names the event and proves who it is.
    pub fn request(&self, forge: &str, event: &str, body: impl Into<Vec<u8>>) -> Request {
        let body = body.into();
        let mac = Hmac::<sha2::Sha256>::new_from_slice(self.secret.as_bytes()).unwrap().chain_update(&body);
        let signature = hex::encode(mac.finalize().into_bytes());
        let (event_header, proof_header, proof) = match forge {
            "github" => ("X-GitHub-Event", "X-Hub-Signature-256", format!("sha256={signature}")),
            "gitlab" => ("X-Gitlab-Event", "X-Gitlab-Token", self.secret.clone()),
            "gitea" => ("X-Gitea-Event", "X-Gitea-Signature", signature),
            "forgejo" => ("X-Forgejo-Event", "X-Forgejo-Signature", signature),
            _ => ("X-Event-Key", "X-Hub-Signature", format!("sha256={signature}")),
        };
        let request = self.server.request("POST", &format!("/hooks/{forge}/shop"));
        request.header(event_header, event).header(proof_header, &proof).body(body)
    }

    /// Sends it, and waits for what comes of it: the runs' names, or the reasons.
    #[track_caller]
    pub fn deliver(&self, request: Request) -> String {
        let id = request.send().expect(202).json()["delivery"].as_i64().unwrap();
        let outcomes = wait_for("the delivery's outcome", || {
            let page = self.server.api("GET", "/pipelines/shop/deliveries").send().expect(200);
            let page: Deliveries = serde_json::from_str(&page.text).unwrap();
            page.deliveries.into_iter().find(|delivery| delivery.id == id).unwrap().outcomes
        });
        let told = outcomes.into_iter().map(|it| it.run.map(|run| run.to_string()).or(it.reason).unwrap());
        told.collect::<Vec<_>>().join("; ")
    }

    /// Tells of a pull request into `main` in GitHub's words. Git must have its ref already.
    #[track_caller]
    pub fn opened(&self, number: u32, branch: &str) -> String {
        self.aimed(number, branch, "main")
    }

    #[track_caller]
    pub fn aimed(&self, number: u32, branch: &str, target: &str) -> String {
        let [head, base] = [branch, target].map(|name| json!({ "ref": name, "repo": { "id": 1 } }));
        let body = json!({ "pull_request": { "number": number, "state": "open", "head": head, "base": base } });
        self.deliver(self.request("github", "pull_request", body.to_string()))
    }

    #[track_caller]
    pub fn pushed(&self, git_ref: &str, after: &str) -> String {
        let body = json!({ "ref": format!("refs/{git_ref}"), "after": after });
        self.deliver(self.request("github", "push", body.to_string()))
    }
}
