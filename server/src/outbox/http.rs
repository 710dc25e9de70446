//! One call to another service, and what its answer means for the next try.

use std::time::Duration;

use reqwest::{RequestBuilder, Response, StatusCode};

use super::Trouble;
use super::forges::plain_line;

/// However long a service asks us to wait.
const LONGEST_WAIT: Duration = Duration::from_secs(2 * 3600);

/// Without the URL, whose path may be a credential.
pub fn root_cause(error: reqwest::Error) -> String {
    pipeline_core::wording::root_cause(&error.without_url())
}

impl From<reqwest::Error> for Trouble {
    fn from(error: reqwest::Error) -> Self {
        Self::passing(root_cause(error))
    }
}

/// `secret` is hidden in what the service says.
pub async fn send(request: RequestBuilder, service: &str, secret: &str) -> Result<(), Trouble> {
    let mut response = request.send().await?;
    let (code, wait) = (response.status(), asked_wait(&response));
    if code.is_success() {
        return Ok(());
    } else if code.is_redirection() {
        return Err(Trouble::lasting(format!("{service} answered {code}, and redirects are not followed")));
    }
    let said = response.chunk().await.ok().flatten().unwrap_or_default();
    let said = plain_line(&String::from_utf8_lossy(&said).replace(secret, "***"), 200);
    let is_limited = code == StatusCode::TOO_MANY_REQUESTS
        || (code == StatusCode::FORBIDDEN && (wait.is_some() || said.contains("rate limit")));
    let is_final =
        !is_limited && !code.is_server_error() && !matches!(code, StatusCode::CONFLICT | StatusCode::REQUEST_TIMEOUT);
    let wait = wait.unwrap_or(Duration::from_secs(if is_limited { 60 } else { 0 }));
    Err(Trouble { error: format!("{service} answered {code}: {said}"), is_final, wait: wait.min(LONGEST_WAIT) })
}

fn asked_wait(response: &Response) -> Option<Duration> {
    let number = |name: &str| response.headers().get(name)?.to_str().ok()?.parse::<u32>().ok();
    let reset =
        |prefix: &str| number(&format!("{prefix}-reset")).filter(|_| number(&format!("{prefix}-remaining")) == Some(0));
    let until_reset = reset("x-ratelimit")
        .or(reset("ratelimit"))
        .map(|at| pipeline_core::time::Timestamp(i64::from(at) * 1000).since(crate::now()));
    number("retry-after").map(|seconds| Duration::from_secs(seconds.into())).or(until_reset)
}
