use pipeline_core::ids::Digest;
use pipeline_core::protocol::{self, Assignment, Claim, Claimed, Runner};
use serde_json::{Value, json};

use super::http::Request;
use super::wait_for;

/// Speaks the runner protocol and runs nothing: the test says how each attempt ends.
pub struct ScriptedRunner {
    url: String,
    token: String,
    /// What it sends next.
    pub claim: Claim,
}

impl ScriptedRunner {
    pub(super) fn new(url: &str, token: &str, name: &str, labels: &[&str]) -> Self {
        let labels = labels.iter().map(|label| label.to_string()).collect();
        let runner = Runner { id: Digest::of(name), name: name.into(), labels, slots: 8 };
        // A claim that counts as resent is answered at once.
        let claim =
            Claim { runner, number: 0, resent: true, free: 1, keeps_artifacts: false, revision: protocol::REVISION };
        Self { url: url.into(), token: token.into(), claim }
    }

    pub fn request(&self, method: &str, path: &str) -> Request {
        let session = Digest::of(&self.token).to_string();
        let request = Request::new(method, &self.url, &format!("{}{path}", protocol::PREFIX));
        request.token(&self.token).header(protocol::SESSION_HEADER, &session)
    }

    /// What the server has for it now.
    #[track_caller]
    pub fn poll(&mut self) -> Vec<Assignment> {
        let answer = self.request("POST", "/claim").json(json!(self.claim)).send().expect(200);
        self.claim.number += 1;
        serde_json::from_value::<Claimed>(answer.json()).unwrap().assignments
    }

    /// Waits for the next attempt, which must be one of this stage.
    #[track_caller]
    pub fn take(&mut self, stage: &str) -> Assignment {
        let attempt = wait_for(stage, || self.poll().pop());
        assert_eq!(attempt.stage, stage);
        attempt
    }

    /// `verdict` has the `status` and the fields that go with it.
    #[track_caller]
    pub fn finish(&self, attempt: &Assignment, mut verdict: Value) {
        verdict["log_size"] = 0.into();
        verdict["log_tail"] = "".into();
        self.request("POST", &format!("/attempts/{}/finish", attempt.id)).json(verdict).send().expect(204);
    }

    /// Takes the stage, uploads each of its artifacts with the artifact's name for its content, and passes it.
    #[track_caller]
    pub fn pass(&mut self, stage: &str) {
        let attempt = self.take(stage);
        for name in attempt.artifacts.keys() {
            let path = format!("/attempts/{}/artifacts/{name}?digest={}", attempt.id, Digest::of(name));
            self.request("PUT", &path).body(name.clone()).send().expect(204);
        }
        self.finish(&attempt, json!({ "status": "passed", "outputs": {} }));
    }

    #[track_caller]
    pub fn fail(&mut self, stage: &str) {
        let attempt = self.take(stage);
        self.finish(&attempt, json!({ "status": "failed", "reason": "it failed", "exit_code": 1 }));
    }
}
