//! Calls to the public API.

use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use backon::{ConstantBuilder, Retryable};
use pipeline_core::api::{self, Run};
use pipeline_core::ids::RunName;
use pipeline_core::run::Artifact;
use pipeline_runner::archive::{self, InTheWay, Times, Unpacking};
use pipeline_runner::http::{CallError, Connection};
use pipeline_runner::transfer;
use reqwest::{Method, RequestBuilder};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio_util::task::TaskTracker;

use crate::failure::{Failure, Result};
use crate::saved_login;

/// Longer than the server holds a request that waits for news.
const READ_TIMEOUT: Duration = Duration::from_secs(60);

/// How long a command that follows a run waits for a server that has gone away.
const OUTAGE: Duration = Duration::from_secs(120);

#[derive(Clone)]
pub struct Client(pub Connection);

pub struct LogPage {
    pub records: Vec<u8>,
    pub next: u64,
    pub is_last: bool,
}

impl Client {
    pub fn from_environment() -> Result<Self> {
        saved_login::connection().map(Self)
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.0.request(method, &format!("{}{path}", api::PREFIX))
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, CallError> {
        self.0.json(self.request(Method::GET, path).timeout(READ_TIMEOUT)).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, CallError> {
        self.0.json(self.request(Method::POST, path).json(body)).await
    }

    pub async fn put<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, CallError> {
        self.0.json(self.request(Method::PUT, path).json(body)).await
    }

    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T, CallError> {
        self.0.json(self.request(Method::DELETE, path)).await
    }

    pub async fn run(&self, name: &RunName) -> Result<Run, CallError> {
        self.get(&api::run_path(name)).await
    }

    /// The run once it has changed, or after a while as it is.
    pub async fn next_revision(&self, run: &Run) -> Result<Run, CallError> {
        let path = format!("{}?after={}", api::run_path(&run.name()), run.revision);
        through_outage(|| self.get(&path)).await
    }

    /// `place` is `offset=N` or `tail=N`.
    pub async fn log_page(
        &self,
        run: &RunName,
        stage: &str,
        attempt: u32,
        place: &str,
        follow: bool,
    ) -> Result<LogPage, CallError> {
        let path =
            format!("{}/log?format=records&attempt={attempt}&follow={follow}&{place}", api::stage_path(run, stage));
        let response = self.0.send(self.request(Method::GET, &path).timeout(READ_TIMEOUT)).await?;
        let next = response.headers().get(api::NEXT_OFFSET_HEADER).and_then(|next| next.to_str().ok()?.parse().ok());
        let next = next.ok_or_else(|| CallError::Unavailable(format!("{} did not answer with a log", self.0.url())))?;
        let is_last = response.headers().contains_key(api::LOG_END_HEADER);
        Ok(LogPage { records: self.0.bytes(response).await?.into(), next, is_last })
    }

    /// Hands the log's records to `take`, page by page, for as long as that returns `true`.
    pub async fn read_log(
        &self,
        run: &RunName,
        stage: &str,
        attempt: u32,
        follow: bool,
        mut take: impl FnMut(&[u8]) -> bool,
    ) -> Result<bool> {
        let mut offset = 0;
        loop {
            let place = format!("offset={offset}");
            let page = through_outage(|| self.log_page(run, stage, attempt, &place, follow)).await?;
            let wants_more = take(&page.records);
            if !wants_more || page.is_last || (!follow && page.records.is_empty()) {
                return Ok(wants_more);
            }
            offset = page.next;
        }
    }

    /// No file reaches the folder unless the digest is right.
    pub async fn fetch_artifact(
        &self,
        run: &RunName,
        name: &str,
        attempt: Option<u32>,
        out: &Path,
    ) -> Result<Artifact> {
        let cannot_write = || Failure::cannot(format!("write to {}", out.display()));
        std::fs::create_dir_all(out).map_err(cannot_write())?;
        let path = api::artifact_path(run, name) + &attempt_query(attempt);
        let mut download = self.0.download_archive(self.request(Method::GET, &path)).await?;
        // A proxy may have dropped the `ETag`.
        let view = self.run(run).await?;
        let attempts = view.stages.iter().flat_map(|stage| &stage.attempts).filter(|it| Some(it.number) == attempt);
        let mut candidates = attempts.flat_map(|attempt| &attempt.artifacts).chain(view.artifacts());
        let recorded = candidates.find(|artifact| artifact.name == name).map(|it| it.digest);
        download.promised = recorded.or(download.promised);
        let options = Unpacking { under: out.into(), times: Times::All(SystemTime::now()), hard_links: Vec::new() };
        let unpack = move |content: &mut dyn std::io::Read| archive::unpack(content, &options);
        let received = match transfer::receive(download, &TaskTracker::new(), None, unpack).await {
            Err(CallError::Local(error)) => return Err(cannot_write()(error)),
            received => received?,
        };
        received.value.move_into(out, InTheWay::Refuse).map_err(cannot_write())?;
        Ok(Artifact { name: name.into(), digest: received.digest, size: received.size })
    }
}

pub fn attempt_query(attempt: Option<u32>) -> String {
    attempt.map(|number| format!("?attempt={number}")).unwrap_or_default()
}

/// Repeats a call to a server that has answered before, so that its restart does not end the command.
pub async fn through_outage<T, F: Future<Output = Result<T, CallError>>>(call: impl Fn() -> F) -> Result<T, CallError> {
    let mut away_since = None;
    let may_retry = |error: &CallError| {
        let CallError::Unavailable(cause) = error else { return false };
        if away_since.is_none() {
            tell!("{cause}; trying again");
        }
        away_since.get_or_insert_with(Instant::now).elapsed() < OUTAGE
    };
    call.retry(ConstantBuilder::new().with_delay(Duration::from_millis(250)).without_max_times()).when(may_retry).await
}
