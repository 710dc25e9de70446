//! Commit statuses.

use pipeline_core::commit_status::CommitStatus;
use pipeline_core::formats::merge_queue::is_merge_queue;
use pipeline_core::formats::webhooks::Forge;
use pipeline_core::ids::Digest;
use pipeline_core::run::Status;
use reqwest::Method;
use serde_json::{Value, json};

use super::Target;
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::http_client::{HttpClient, plain_line};

fn state(kind: Forge, status: Status) -> &'static str {
    let [pending, running, passed, failed, errored, cancelled] = match kind {
        Forge::Gitlab => ["pending", "running", "success", "failed", "failed", "canceled"],
        Forge::Bitbucket => ["INPROGRESS", "INPROGRESS", "SUCCESSFUL", "FAILED", "FAILED", "STOPPED"],
        Forge::Github | Forge::Gitea | Forge::Git => ["pending", "pending", "success", "failure", "error", "error"],
    };
    match status {
        Status::Waiting | Status::Blocked | Status::Queued => pending,
        Status::Running => running,
        Status::Passed | Status::Skipped => passed,
        Status::Failed => failed,
        Status::Errored => errored,
        Status::Cancelled => cancelled,
    }
}

/// GitLab finds a branch for a commit itself, and refuses a commit that is on none unless it is given a ref.
fn gitlab_ref(status: &CommitStatus) -> Option<&str> {
    let git_ref = status.git_ref.as_deref();
    let is_on_no_branch = status.details.is_from_fork || git_ref.is_some_and(is_merge_queue);
    // A status that version 0.1.0 stored has no `branch`.
    let named = git_ref.and_then(|name| name.strip_prefix("refs/heads/").or(name.strip_prefix("refs/tags/")));
    let own_ref = git_ref.unwrap_or(status.commit.as_str());
    status.details.branch.as_deref().or(named).or(is_on_no_branch.then_some(own_ref))
}

/// A forge hides a repository from a token that lacks the right to it.
fn without_access(trouble: DeliveryError) -> DeliveryError {
    let error = format!("{}; the repository does not exist, or the token may not write to it", trouble.error);
    DeliveryError { error, status: Some(403), ..trouble }
}

impl Target {
    fn status_path(&self, commit: &str) -> String {
        match self.kind {
            Forge::Bitbucket => format!("/commit/{commit}/statuses/build"),
            _ => format!("/statuses/{commit}"),
        }
    }

    fn status_body(&self, name: &str, status: Status, description: &str, link: &str) -> Value {
        let state = state(self.kind, status);
        let shown = plain_line(name, 255);
        match self.kind {
            Forge::Gitlab => {
                let mut body = json!({ "state": state, "name": shown, "description": plain_line(description, 255) });
                if link.len() <= 255 {
                    body["target_url"] = link.into();
                }
                body
            }
            Forge::Bitbucket => {
                let fits = name.len() <= 40 && name.bytes().all(|byte| byte.is_ascii_graphic());
                let key = if fits { name.into() } else { format!("pipeline/{}", Digest::of(name).short()) };
                let description = plain_line(description, 255);
                json!({ "state": state, "key": key, "name": shown, "description": description, "url": link })
            }
            Forge::Github | Forge::Gitea | Forge::Git => {
                let description = plain_line(description, 140);
                json!({ "state": state, "context": shown, "description": description, "target_url": link })
            }
        }
    }

    pub async fn post_status(
        &self,
        http: &HttpClient,
        name: &str,
        link: &str,
        status: &CommitStatus,
    ) -> Result<(), DeliveryError> {
        let mut body = self.status_body(name, status.status, &status.description, link);
        match (self.kind, gitlab_ref(status), &status.details.branch) {
            (Forge::Gitlab, Some(name), _) if name.len() <= 255 => body["ref"] = name.into(),
            // Without it the status belongs to no pull request.
            (Forge::Bitbucket, _, Some(branch)) => body["refname"] = branch.as_str().into(),
            _ => {}
        }
        match self.call(http, Method::POST, &self.status_path(status.commit.as_str()), body).await {
            // GitLab refuses to be told the state that it is in, as after an answer that was lost.
            Err(trouble) if trouble.error.contains("Cannot transition status") => Ok(()),
            Err(trouble) if self.kind == Forge::Github && trouble.status == Some(404) => Err(without_access(trouble)),
            sent => sent.map(drop),
        }
    }

    /// Posts a status for a commit that cannot exist. A forge checks the right before it looks for the commit, so
    /// its answer shows the right and leaves no trace.
    pub async fn check_may_post(&self, http: &HttpClient, link: &str) -> Result<(), DeliveryError> {
        const NO_COMMIT: &str = "0000000000000000000000000000000000000000";
        const NAME: &str = "pipeline/check";
        let (path, body) = match self.app {
            Some(_) => ("/check-runs".into(), json!({ "name": NAME, "head_sha": NO_COMMIT })),
            None => (self.status_path(NO_COMMIT), self.status_body(NAME, Status::Queued, "A check of the token", link)),
        };
        let Err(trouble) = self.call(http, Method::POST, &path, body).await else { return Ok(()) };
        match (self.kind, trouble.status) {
            (_, Some(400 | 422)) => Ok(()),
            (Forge::Github, Some(404)) => Err(without_access(trouble)),
            // It is the commit that is missing, if the repository is there.
            (_, Some(404)) | (Forge::Gitea, Some(500)) => match self.call(http, Method::GET, "", Value::Null).await {
                Err(trouble) if trouble.status == Some(404) => Err(without_access(trouble)),
                found => found.map(drop),
            },
            _ => Err(trouble),
        }
    }
}
