//! GitHub's check runs, which only an App can make.

use pipeline_core::commit_status::CommitStatus;
use pipeline_core::formats::markdown;
use pipeline_core::run::Status;
use pipeline_core::text::wording::{counted, cut};
use reqwest::Method;
use serde_json::json;

use super::Target;
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::http_client::{HttpClient, plain_line};

/// So many fit in one call. They are added to those of earlier calls, so a second call could not be repeated safely.
const MAX_ANNOTATIONS: usize = 50;

pub struct Annotation {
    pub path: String,
    pub line: u32,
    pub is_failure: bool,
    pub title: String,
    pub message: String,
}

pub struct CheckRun<'a> {
    pub name: &'a str,
    pub link: &'a str,
    pub status: &'a CommitStatus,
    /// Failures first.
    pub annotations: Vec<Annotation>,
}

impl Target {
    /// Updates the check run `id`, or else creates one. Returns its id.
    pub async fn put_check_run(
        &self,
        http: &HttpClient,
        id: Option<u64>,
        CheckRun { name, link, status, annotations }: CheckRun<'_>,
    ) -> Result<Option<u64>, DeliveryError> {
        let (phase, conclusion) = match status.status {
            Status::Waiting | Status::Queued | Status::Blocked => ("queued", None),
            Status::Running => ("in_progress", None),
            Status::Passed if status.details.is_warning => ("completed", Some("neutral")),
            Status::Passed => ("completed", Some("success")),
            Status::Skipped => ("completed", Some("skipped")),
            Status::Failed | Status::Errored => ("completed", Some("failure")),
            Status::Cancelled => ("completed", Some("cancelled")),
        };
        let mut summary = markdown::code(&status.description);
        if let Some(more @ 1..) = annotations.len().checked_sub(MAX_ANNOTATIONS) {
            summary += &format!("\n\n[The stage's page]({link}) has {}.", counted(more, "further finding"));
        }
        let annotations = annotations.iter().take(MAX_ANNOTATIONS).map(|it| {
            let message = if it.message.trim().is_empty() { &it.title } else { &it.message };
            json!({
                "path": it.path, "start_line": it.line.max(1), "end_line": it.line.max(1),
                "annotation_level": if it.is_failure { "failure" } else { "warning" },
                "title": plain_line(&it.title, 255), "message": cut(message, 4000),
            })
        });
        let title = plain_line(&status.description, 140);
        let output = json!({ "title": title, "summary": summary, "annotations": Vec::from_iter(annotations) });
        let mut body = json!({ "name": plain_line(name, 255), "status": phase, "details_url": link, "output": output });
        conclusion.into_iter().for_each(|conclusion| body["conclusion"] = conclusion.into());
        if let Some(id) = id {
            match self.call(http, Method::PATCH, &format!("/check-runs/{id}"), body.clone()).await {
                Err(trouble) if trouble.status == Some(404) => {}
                updated => return updated.map(|_| Some(id)),
            }
        }
        body["head_sha"] = status.commit.as_str().into();
        Ok(self.call(http, Method::POST, "/check-runs", body).await?["id"].as_u64())
    }
}
