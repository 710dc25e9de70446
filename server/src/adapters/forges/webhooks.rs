//! Creates or updates the webhook by which a forge tells the server of pushes.

use pipeline_core::formats::webhooks::Forge;
use pipeline_core::secret::Secret;
use pipeline_core::text::quoting::in_url;
use reqwest::Method;
use serde_json::{Value, json};

use super::Target;
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::http_client::HttpClient;

fn settings(kind: Forge, url: &str, secret: &str) -> Value {
    let config = json!({ "url": url, "content_type": "json", "secret": secret });
    match kind {
        Forge::Gitlab => json!({
            "url": url, "token": secret, "push_events": true, "tag_push_events": true, "merge_requests_events": true,
        }),
        Forge::Bitbucket => json!({
            "description": "pipeline", "url": url, "secret": secret, "active": true,
            "events": ["repo:push", "pullrequest:created", "pullrequest:updated"],
        }),
        Forge::Github => json!({ "active": true, "config": config, "events": ["push", "pull_request"] }),
        Forge::Gitea | Forge::Git => json!({
            "type": "gitea", "active": true, "config": config,
            "events": ["push", "create", "delete", "pull_request", "pull_request_sync"],
        }),
    }
}

impl Target {
    /// The id of the webhook that calls this address. No forge allows more webhooks than fit on one page.
    async fn find_webhook(&self, http: &HttpClient, url: &str) -> Result<Option<String>, DeliveryError> {
        let page = match self.kind {
            Forge::Bitbucket => "/hooks?pagelen=100",
            Forge::Gitea => "/hooks?limit=100",
            _ => "/hooks?per_page=100",
        };
        let listed = self.call(http, Method::GET, page, Value::Null).await?;
        let mut hooks = listed.get("values").unwrap_or(&listed).as_array().into_iter().flatten();
        let found = hooks.find(|hook| hook["config"]["url"] == url || hook["url"] == url);
        Ok(found.map(|hook| hook["uuid"].as_str().map_or_else(|| hook["id"].to_string(), String::from)))
    }

    pub async fn put_webhook(&self, http: &HttpClient, url: &str, secret: &Secret) -> Result<(), DeliveryError> {
        let body = settings(self.kind, url, secret.expose());
        let put = async {
            let path = self.find_webhook(http, url).await?.map(|id| format!("/hooks/{}", in_url(&id)));
            match (self.kind, path) {
                (_, None) => self.call(http, Method::POST, "/hooks", body).await,
                (Forge::Github, Some(path)) => self.call(http, Method::PATCH, &path, body).await,
                (Forge::Gitlab | Forge::Bitbucket, Some(path)) => self.call(http, Method::PUT, &path, body).await,
                // Gitea does not change the secret of a webhook that exists.
                (Forge::Gitea | Forge::Git, Some(path)) => {
                    self.call(http, Method::POST, "/hooks", body).await?;
                    self.call(http, Method::DELETE, &path, Value::Null).await
                }
            }
        };
        let masked =
            |trouble: DeliveryError| DeliveryError { error: trouble.error.replace(secret.expose(), "***"), ..trouble };
        put.await.map(drop).map_err(masked)
    }
}
