//! The calls of the runner protocol, one try each.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use pipeline_core::fleet::FoundFleet;
use pipeline_core::ids::{AttemptId, Digest};
use pipeline_core::junit::Case;
use pipeline_core::lease::Lease;
use pipeline_core::protocol::{self, Claim, Claimed, Heartbeat, PackRequest, Renewed, Report, Runner, Welcome};
use pipeline_core::quoting::in_url;
use pipeline_core::secret::Secret;
use reqwest::{Body, Method, RequestBuilder};
use tokio_util::io::ReaderStream;

use crate::http::{CallError, Connection};

const TIMEOUT: Duration = Duration::from_secs(30);

pub struct Calls {
    connection: Connection,
    session: Secret,
}

/// How long to wait for an answer that the server may hold back for a heartbeat's time.
fn patience(lease: Lease, is_held: bool) -> Duration {
    lease.heartbeat().max(Duration::from_secs(2)) + if is_held { lease.heartbeat() } else { Duration::ZERO }
}

/// Allows for a link as slow as 50 kB/s.
fn time_to_send(bytes: u64) -> Duration {
    TIMEOUT + Duration::from_secs(bytes / 50_000)
}

impl Calls {
    pub fn new(connection: Connection, session: Secret) -> Self {
        Self { connection, session }
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.connection.request(method, &format!("{}{path}", protocol::PREFIX));
        request.header(protocol::SESSION_HEADER, self.session.expose())
    }

    pub async fn hello(&self, runner: &Runner) -> Result<Welcome, CallError> {
        self.connection.json(self.request(Method::POST, "/hello").json(runner).timeout(TIMEOUT)).await
    }

    pub async fn claim(&self, claim: &Claim, lease: Lease) -> Result<Claimed, CallError> {
        let timeout = patience(lease, claim.free > 0 && !claim.resent);
        self.connection.json(self.request(Method::POST, "/claim").json(claim).timeout(timeout)).await
    }

    pub async fn heartbeat(
        &self,
        attempt: AttemptId,
        heartbeat: &Heartbeat,
        lease: Lease,
    ) -> Result<Renewed, CallError> {
        let request = self.request(Method::POST, &format!("/attempts/{attempt}/heartbeat"));
        self.connection.json(request.json(heartbeat).timeout(patience(lease, !heartbeat.urgent))).await
    }

    pub async fn download_pack(
        &self,
        attempt: AttemptId,
        index: usize,
        wanted: &PackRequest,
        to: &Path,
    ) -> Result<(), CallError> {
        let request = self.request(Method::POST, &format!("/attempts/{attempt}/checkouts/{index}")).json(wanted);
        self.connection.download(request, to).await.map(drop)
    }

    pub async fn download_input(&self, attempt: AttemptId, name: &str, to: &Path) -> Result<Digest, CallError> {
        self.connection
            .download(self.request(Method::GET, &format!("/attempts/{attempt}/inputs/{}", in_url(name))), to)
            .await
    }

    pub async fn download_cache(&self, attempt: AttemptId, key: Digest, to: &Path) -> Result<(), CallError> {
        self.connection
            .download(self.request(Method::GET, &format!("/attempts/{attempt}/caches/{key}")), to)
            .await
            .map(drop)
    }

    /// `path` is `artifacts/NAME`, `caches/KEY` or `shared/KEY`.
    pub async fn upload(
        &self,
        attempt: AttemptId,
        path: &str,
        digest: Digest,
        size: u64,
        from: &Path,
    ) -> Result<(), CallError> {
        let body = Body::wrap_stream(ReaderStream::with_capacity(tokio::fs::File::open(from).await?, 1 << 20));
        let request = self.request(Method::PUT, &format!("/attempts/{attempt}/{path}?digest={digest}"));
        self.connection
            .send(request.header("content-length", size).body(body).timeout(time_to_send(size)))
            .await
            .map(drop)
    }

    pub async fn recall(&self, attempt: AttemptId, key: Digest, to: &Path) -> Result<(), CallError> {
        self.connection
            .download(self.request(Method::GET, &format!("/attempts/{attempt}/shared/{key}")), to)
            .await
            .map(drop)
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
        self.connection
            .json(
                self.request(method, &format!("/attempts/{attempt}/{path}")).json(body).timeout(time_to_send(4 << 20)),
            )
            .await
    }

    pub async fn put_tests(&self, attempt: AttemptId, batch: usize, cases: &[Case]) -> Result<(), CallError> {
        let request = self.request(Method::PUT, &format!("/attempts/{attempt}/tests/{batch}"));
        self.connection.send(request.json(cases).timeout(time_to_send(4 << 20))).await.map(drop)
    }

    pub async fn report(
        &self,
        attempt: AttemptId,
        position: usize,
        report: &serde_json::Value,
    ) -> Result<(), CallError> {
        let request = self.request(Method::PUT, &format!("/attempts/{attempt}/reports/{position}"));
        self.connection.send(request.json(report).timeout(TIMEOUT)).await.map(drop)
    }

    pub async fn append_log(&self, attempt: AttemptId, offset: u64, bytes: Bytes) -> Result<(), CallError> {
        let request = self.request(Method::PUT, &format!("/attempts/{attempt}/log?offset={offset}"));
        self.connection.send(request.timeout(time_to_send(bytes.len() as u64)).body(bytes)).await.map(drop)
    }

    pub async fn finish(&self, attempt: AttemptId, report: &Report) -> Result<(), CallError> {
        let request = self.request(Method::POST, &format!("/attempts/{attempt}/finish"));
        self.connection.send(request.json(report).timeout(TIMEOUT)).await.map(drop)
    }
}
