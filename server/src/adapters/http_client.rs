//! Calls to other services over HTTP, and what an answer means for the next try.

use std::sync::OnceLock;
use std::time::Duration;

use reqwest::{RequestBuilder, Response, StatusCode};
use serde_json::Value;

use super::access_tokens::AccessTokens;
use super::delivery_error::DeliveryError;

/// However long a service asks us to wait.
const LONGEST_WAIT: Duration = Duration::from_secs(2 * 3600);

/// The client is made at its first use, since reading the system's certificates takes time and memory.
#[derive(Default)]
pub struct HttpClient {
    client: OnceLock<reqwest::Client>,
    pub tokens: AccessTokens,
}

impl HttpClient {
    pub fn get(&self) -> reqwest::Result<reqwest::Client> {
        if let Some(client) = self.client.get() {
            return Ok(client.clone());
        }
        choose_tls_provider();
        let client = reqwest::Client::builder()
            // A redirect would take the token along.
            .redirect(reqwest::redirect::Policy::none())
            .timeout(Duration::from_secs(30))
            .pool_max_idle_per_host(8)
            .user_agent(concat!("pipeline/", env!("CARGO_PKG_VERSION")))
            .build()?;
        Ok(self.client.get_or_init(|| client).clone())
    }
}

/// Before any HTTP client is made. It fails only if it has been done before.
pub fn choose_tls_provider() {
    #[expect(deprecated, reason = "the other provider is a large C library that is slow to build")]
    let _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
}

/// `None` if the body breaks off or is larger.
pub async fn read_limited(mut response: Response, limit: usize) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    while let Some(part) = response.chunk().await.ok()? {
        if body.len() + part.len() > limit {
            return None;
        }
        body.extend_from_slice(&part);
    }
    Some(body)
}

/// At most `limit` characters. GitHub refuses those beyond the basic plane.
pub fn plain_line(text: &str, limit: usize) -> String {
    let text: String = text.chars().map(|c| if c.is_control() || c.len_utf16() > 1 { ' ' } else { c }).collect();
    pipeline_core::text::wording::cut(&text, limit)
}

/// Without the URL, whose path may be a credential.
pub fn root_cause(error: reqwest::Error) -> String {
    pipeline_core::text::wording::root_cause(&error.without_url())
}

impl From<reqwest::Error> for DeliveryError {
    fn from(error: reqwest::Error) -> Self {
        Self::passing(root_cause(error))
    }
}

/// `secret` is hidden in what the service says.
pub async fn send(request: RequestBuilder, service: &str, secret: &str) -> Result<(), DeliveryError> {
    call(request, service, secret).await.map(drop)
}

/// The same, and returns the answer. An answer that is not JSON counts as null.
pub async fn call(request: RequestBuilder, service: &str, secret: &str) -> Result<Value, DeliveryError> {
    const MAX_ANSWER: usize = 2 << 20;
    let mut response = request.send().await?;
    let code = response.status();
    let wait = asked_wait(&response);
    if code.is_success() {
        let body = read_limited(response, MAX_ANSWER).await.unwrap_or_default();
        return Ok(serde_json::from_slice(&body).unwrap_or_default());
    } else if code.is_redirection() {
        return Err(DeliveryError::lasting(format!("{service} answered {code}, and redirects are not followed")));
    }
    let said = response.chunk().await.ok().flatten().unwrap_or_default();
    let said = plain_line(&String::from_utf8_lossy(&said).replace(secret, "***"), 200);
    let is_limited = code == StatusCode::TOO_MANY_REQUESTS
        || (code == StatusCode::FORBIDDEN && (wait.is_some() || said.contains("rate limit")));
    let is_final =
        !is_limited && !code.is_server_error() && !matches!(code, StatusCode::CONFLICT | StatusCode::REQUEST_TIMEOUT);
    let wait = wait.unwrap_or(Duration::from_secs(if is_limited { 60 } else { 0 }));
    Err(DeliveryError {
        error: format!("{service} answered {code}: {said}"),
        is_final,
        wait: wait.min(LONGEST_WAIT),
        status: Some(code.as_u16()),
    })
}

fn asked_wait(response: &Response) -> Option<Duration> {
    let number = |name: &str| response.headers().get(name)?.to_str().ok()?.parse::<u32>().ok();
    let reset =
        |prefix: &str| number(&format!("{prefix}-reset")).filter(|_| number(&format!("{prefix}-remaining")) == Some(0));
    let until_reset = reset("x-ratelimit")
        .or(reset("ratelimit"))
        .map(|at| pipeline_core::time::Timestamp(i64::from(at) * 1000).since(crate::clock::now()));
    number("retry-after").map(|seconds| Duration::from_secs(seconds.into())).or(until_reset)
}
