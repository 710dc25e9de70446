//! Blocking HTTP calls. The tests of the binary use this file too.

use std::sync::LazyLock;
use std::time::Duration;

use pipeline_runner::http::Connection;
use reqwest::RequestBuilder;
use reqwest::header::HeaderMap;
use serde_json::Value;
use tokio::runtime::Runtime;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

/// One blocking HTTP call, on a connection of its own. Redirects are not followed.
pub struct Request(RequestBuilder);

pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Request {
    pub fn new(method: &str, url: &str, path: &str) -> Self {
        let request = Connection::new(url, None, None).unwrap().request(method.parse().unwrap(), path);
        Self(request.timeout(Duration::from_secs(60)))
    }

    pub fn token(self, token: &str) -> Self {
        Self(self.0.bearer_auth(token))
    }

    pub fn header(self, name: &str, value: &str) -> Self {
        Self(self.0.header(name, value))
    }

    pub fn body(self, body: impl Into<reqwest::Body>) -> Self {
        Self(self.0.body(body))
    }

    pub fn json(self, body: Value) -> Self {
        Self(self.0.json(&body))
    }

    pub fn form(self, fields: &[(&str, &str)]) -> Self {
        Self(self.0.form(fields))
    }

    /// `None` if no whole answer came. The body of an event stream is left unread.
    pub fn try_send(self) -> Option<Answer> {
        RUNTIME.block_on(async {
            let response = self.0.send().await.ok()?;
            let status = response.status().as_u16();
            let headers = response.headers().clone();
            let is_endless = headers.get("content-type").is_some_and(|kind| kind == "text/event-stream");
            Some(Answer { status, headers, text: if is_endless { String::new() } else { response.text().await.ok()? } })
        })
    }

    #[track_caller]
    pub fn send(self) -> Answer {
        self.try_send().expect("an answer")
    }
}

impl Answer {
    #[track_caller]
    pub fn expect(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {}", self.text))
    }

    /// The one that it sets, as a browser would send it back.
    pub fn cookie(&self) -> &str {
        let mut all =
            self.headers.get_all("set-cookie").iter().map(|line| line.to_str().unwrap().split(';').next().unwrap());
        all.find(|cookie| !cookie.ends_with('=')).expect("a cookie")
    }

    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}
