//! The calls of the runner protocol, one try each.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use pipeline_core::fleet::FoundFleet;
use pipeline_core::formats::junit::Case;
use pipeline_core::ids::{AttemptId, Digest};
use pipeline_core::protocol::lease::Lease;
use pipeline_core::protocol::{
    self, CacheQuery, Claim, Claimed, Heartbeat, LfsRequest, PackRequest, Renewed, Report, Runner, SharedBy, Welcome,
};
use pipeline_core::secret::Secret;
use pipeline_core::text::quoting::in_url;
use reqwest::{Method, RequestBuilder, Response, StatusCode};
use tokio::io::AsyncReadExt;
use tokio_util::io::StreamReader;

use crate::content::Content;
use crate::http::{CallError, Connection, Download};

/// A proxy that refuses a body of this size cannot be worked with.
const MIN_PART: u64 = 32 * 1024;

const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Calls {
    connection: Connection,
    session: Secret,
    /// A larger body is sent in parts. It goes down each time that a proxy refuses a body as too large.
    max_body: AtomicU64,
    /// A proxy has refused a body whose length was not given ahead.
    needs_length: AtomicBool,
}

/// How long to wait for an answer that the server may hold back for a heartbeat's time.
fn answer_timeout(lease: Lease, is_held: bool) -> Duration {
    lease.heartbeat().max(Duration::from_secs(2)) + if is_held { lease.heartbeat() } else { Duration::ZERO }
}

/// Allows for a link as slow as 50 kB/s.
fn time_to_send(bytes: u64) -> Duration {
    TIMEOUT + Duration::from_secs(bytes / 50_000)
}

fn cache_path(family: Digest, CacheQuery { key, steps, path, fallback }: &CacheQuery) -> String {
    let path = path.map(|path| format!("&path={path}")).unwrap_or_default();
    format!("cache-families/{family}?key={key}&steps={steps}&fallback={fallback}{path}")
}

impl Calls {
    pub fn new(connection: Connection, session: Secret) -> Self {
        Self { connection, session, max_body: AtomicU64::new(u64::MAX), needs_length: AtomicBool::new(false) }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.connection.request(method, &format!("{}{path}", protocol::PREFIX));
        request.header(protocol::SESSION_HEADER, self.session.expose())
    }

    pub fn max_body(&self) -> u64 {
        self.max_body.load(Ordering::Relaxed)
    }

    /// A call about an attempt, with a body of any size.
    async fn send(
        &self,
        attempt: AttemptId,
        method: Method,
        path: &str,
        content: &Content,
    ) -> Result<Response, CallError> {
        let size = content.size();
        let request =
            || self.request(method.clone(), &format!("/attempts/{attempt}/{path}")).timeout(time_to_send(size));
        loop {
            let largest = self.max_body().min(size);
            let is_whole =
                largest == size && (content.exact_size().is_some() || !self.needs_length.load(Ordering::Relaxed));
            let error = if is_whole {
                let request =
                    content.exact_size().into_iter().fold(request(), |it, size| it.header("content-length", size));
                match self.connection.send(request.body(content.body())).await {
                    Ok(response) => return Ok(response),
                    Err(error) => error,
                }
            } else {
                match self.send_parts(attempt, content, largest.min(protocol::MAX_PART as u64)).await {
                    Ok(parts) => {
                        let request = request().header("content-length", 0).header(protocol::PARTS_HEADER, parts);
                        return self.connection.send(request).await;
                    }
                    Err(error) => error,
                }
            };
            if matches!(error, CallError::Rejected { status: StatusCode::LENGTH_REQUIRED, .. })
                && !self.needs_length.swap(true, Ordering::Relaxed)
            {
                continue;
            }
            if !matches!(error, CallError::Rejected { status: StatusCode::PAYLOAD_TOO_LARGE, .. })
                || largest <= MIN_PART
            {
                return Err(error);
            }
            let usual = protocol::MAX_PART as u64;
            let smaller = if largest > usual { usual } else { MIN_PART.max(largest / 2) };
            self.max_body.fetch_min(smaller, Ordering::Relaxed);
        }
    }

    /// Returns the value for [`protocol::PARTS_HEADER`].
    async fn send_parts(&self, attempt: AttemptId, content: &Content, part_size: u64) -> Result<String, CallError> {
        let upload = fastrand::u64(..);
        let mut rest = StreamReader::new(content.chunks());
        let mut count = 0;
        loop {
            let mut part = Vec::with_capacity(part_size as usize);
            if (&mut rest).take(part_size).read_to_end(&mut part).await? == 0 {
                return Ok(format!("{upload}/{count}"));
            }
            let request = self.request(Method::PUT, &format!("/attempts/{attempt}/parts/{upload}/{count}"));
            self.connection.send(request.body(part).timeout(time_to_send(part_size))).await?;
            count += 1;
        }
    }

    async fn download_archive(&self, attempt: AttemptId, path: &str) -> Result<Download, CallError> {
        self.connection.download_archive(self.request(Method::GET, &format!("/attempts/{attempt}/{path}"))).await
    }

    pub async fn hello(&self, runner: &Runner) -> Result<Welcome, CallError> {
        self.connection.json(self.request(Method::POST, "/hello").json(runner).timeout(TIMEOUT)).await
    }

    pub async fn claim(&self, claim: &Claim, lease: Lease) -> Result<Claimed, CallError> {
        let timeout = answer_timeout(lease, claim.free > 0 && !claim.resent);
        self.connection.json(self.request(Method::POST, "/claim").json(claim).timeout(timeout)).await
    }

    pub async fn heartbeat(
        &self,
        attempt: AttemptId,
        heartbeat: &Heartbeat,
        lease: Lease,
    ) -> Result<Renewed, CallError> {
        let request = self.request(Method::POST, &format!("/attempts/{attempt}/heartbeat"));
        self.connection.json(request.json(heartbeat).timeout(answer_timeout(lease, !heartbeat.urgent))).await
    }

    pub async fn download_pack(
        &self,
        attempt: AttemptId,
        index: usize,
        wanted: &PackRequest,
        to: &Path,
    ) -> Result<(), CallError> {
        let request = self.request(Method::POST, &format!("/attempts/{attempt}/checkouts/{index}")).json(wanted);
        self.connection.download(request).await?.save(to).await
    }

    pub async fn download_lfs(
        &self,
        attempt: AttemptId,
        index: usize,
        wanted: &LfsRequest,
    ) -> Result<Download, CallError> {
        let request = self.request(Method::POST, &format!("/attempts/{attempt}/checkouts/{index}/lfs"));
        self.connection.download(request.json(wanted)).await
    }

    pub async fn download_input(&self, attempt: AttemptId, name: &str) -> Result<Download, CallError> {
        self.download_archive(attempt, &format!("inputs/{}", in_url(name))).await
    }

    pub async fn download_cache(
        &self,
        attempt: AttemptId,
        family: Digest,
        query: &CacheQuery,
    ) -> Result<Download, CallError> {
        self.download_archive(attempt, &cache_path(family, query)).await
    }

    pub async fn upload_cache(
        &self,
        attempt: AttemptId,
        family: Digest,
        query: &CacheQuery,
        content: Content,
    ) -> Result<(), CallError> {
        self.send(attempt, Method::PUT, &cache_path(family, query), &content).await.map(drop)
    }

    pub async fn upload_artifact(
        &self,
        attempt: AttemptId,
        name: &str,
        digest: Option<Digest>,
        content: Content,
    ) -> Result<(), CallError> {
        let digest = digest.map(|digest| format!("&digest={digest}")).unwrap_or_default();
        self.send(attempt, Method::PUT, &format!("artifacts/{}?compressed=true{digest}", in_url(name)), &content)
            .await
            .map(drop)
    }

    /// `path` is `shared/KEY`.
    pub async fn upload(
        &self,
        attempt: AttemptId,
        path: &str,
        digest: Digest,
        content: &Content,
    ) -> Result<(), CallError> {
        self.send(attempt, Method::PUT, &format!("{path}?digest={digest}"), content).await.map(drop)
    }

    pub async fn recall(&self, attempt: AttemptId, key: Digest, of: SharedBy, to: &Path) -> Result<(), CallError> {
        let request = self.request(Method::GET, &format!("/attempts/{attempt}/shared/{key}")).query(&of);
        self.connection.download(request).await?.save(to).await
    }

    pub async fn get_fleet(&self, attempt: AttemptId, name: &str) -> Result<Option<FoundFleet>, CallError> {
        self.connection
            .json(self.request(Method::GET, &format!("/attempts/{attempt}/fleets/{}", in_url(name))).timeout(TIMEOUT))
            .await
    }

    pub async fn remove_fleet(&self, attempt: AttemptId, name: &str, id: &str) -> Result<(), CallError> {
        let request =
            self.request(Method::DELETE, &format!("/attempts/{attempt}/fleets/{}/{}", in_url(name), in_url(id)));
        self.connection.send(request.timeout(TIMEOUT)).await.map(drop)
    }

    /// For what a step asks, and the runner only passes on.
    pub async fn relay(
        &self,
        attempt: AttemptId,
        method: Method,
        path: &str,
        body: &impl serde::Serialize,
    ) -> Result<serde_json::Value, CallError> {
        self.connection.read_json(self.send(attempt, method, path, &Content::json(body)?).await?).await
    }

    pub async fn put_tests(&self, attempt: AttemptId, batch: usize, cases: &[Case]) -> Result<(), CallError> {
        self.send(attempt, Method::PUT, &format!("tests/{batch}"), &Content::json(&cases)?).await.map(drop)
    }

    pub async fn report(
        &self,
        attempt: AttemptId,
        position: usize,
        report: &serde_json::Value,
    ) -> Result<(), CallError> {
        self.send(attempt, Method::PUT, &format!("reports/{position}"), &Content::json(report)?).await.map(drop)
    }

    pub async fn append_log(&self, attempt: AttemptId, offset: u64, bytes: Bytes) -> Result<(), CallError> {
        self.send(attempt, Method::PUT, &format!("log?offset={offset}"), &Content::Bytes(bytes)).await.map(drop)
    }

    pub async fn finish(&self, attempt: AttemptId, report: &Report) -> Result<(), CallError> {
        self.send(attempt, Method::POST, "finish", &Content::json(report)?).await.map(drop)
    }
}
