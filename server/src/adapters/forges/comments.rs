//! Comments on pull requests.

use pipeline_core::formats::webhooks::Forge;
use reqwest::Method;
use serde_json::json;

use super::Target;
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::http_client::HttpClient;

impl Target {
    /// Replaces the text of the comment `id`, or writes a new comment if there is none. Returns its id.
    pub async fn put_comment(
        &self,
        http: &HttpClient,
        pull_request: u64,
        id: Option<u64>,
        text: &str,
    ) -> Result<Option<u64>, DeliveryError> {
        let notes = format!("/merge_requests/{pull_request}/notes");
        let (create, update_with, update_under) = match self.kind {
            Forge::Gitlab => (notes.clone(), Method::PUT, notes),
            _ => (format!("/issues/{pull_request}/comments"), Method::PATCH, "/issues/comments".into()),
        };
        if let Some(id) = id {
            match self.call(http, update_with, &format!("{update_under}/{id}"), json!({ "body": text })).await {
                // Someone has deleted it, or it belongs to the user of an earlier token.
                Err(trouble) if trouble.is_final && matches!(trouble.status, Some(403 | 404)) => {}
                updated => return updated.map(|_| Some(id)),
            }
        }
        Ok(self.call(http, Method::POST, &create, json!({ "body": text })).await?["id"].as_u64())
    }
}
