//! Answers what an attempt's steps ask of the runner, mostly by asking the server.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::sync::Mutex;
use std::time::Duration;

use pipeline_core::formats::junit::Case;
use pipeline_core::ids::{Digest, Digester};
use pipeline_core::protocol::Assignment;
use pipeline_core::protocol::step_socket::{self, Request, RequestFailed};
use pipeline_core::reports::{StepReport, junit_name};
use pipeline_core::text::quoting::in_url;
use pipeline_topology::Request as TopologyRequest;
use reqwest::{Method, StatusCode};
use serde_json::{Value, to_value};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};

use crate::archive::Workspace;
use crate::attempt_files::AttemptFiles;
use crate::content::Content;
use crate::halt::Halt;
use crate::http::CallError;
use crate::lease_guard::LeaseGuard;
use crate::spool::SharedMasker;
use crate::{artifacts, report_files};

const MAX_REQUEST: u64 = 64 << 20;

type Answer<T = Value> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

pub struct StepSocket<'a> {
    assignment: &'a Assignment,
    files: &'a AttemptFiles,
    lease: &'a LeaseGuard<'a>,
    /// `None` for a stage that has no use for it.
    listener: Option<UnixListener>,
    masker: SharedMasker,
    collected: Mutex<Collected>,
}

#[derive(Default)]
struct Collected {
    reason: Option<String>,
    outage: Option<String>,
    reports: usize,
    junit_folders: usize,
    cases: Vec<Case>,
}

impl<'a> StepSocket<'a> {
    pub fn open(
        assignment: &'a Assignment,
        files: &'a AttemptFiles,
        lease: &'a LeaseGuard<'a>,
        masker: SharedMasker,
    ) -> Result<Self, Halt> {
        let listen = || {
            // By way of a descriptor, because a socket's own path can have only 107 bytes.
            let folder = File::open(&files.folder.0)?;
            UnixListener::bind(format!("/proc/self/fd/{}/{}", folder.as_raw_fd(), step_socket::SOCKET))
        };
        let listener =
            assignment.has_step_socket.then(listen).transpose().map_err(Halt::cannot("listen for its steps"))?;
        Ok(Self { assignment, files, lease, listener, masker, collected: Mutex::default() })
    }

    fn collected<T>(&self, use_it: impl FnOnce(&mut Collected) -> T) -> T {
        use_it(&mut self.collected.lock().unwrap_or_else(std::sync::PoisonError::into_inner))
    }

    /// Why the last step said that it failed.
    pub fn take_reason(&self) -> Option<String> {
        self.collected(|collected| collected.reason.take())
    }

    /// The same, if the step said that an outside service was the cause.
    pub fn take_outage(&self) -> Option<String> {
        self.collected(|collected| collected.outage.take())
    }

    pub async fn serve(&self) -> Infallible {
        let Some(listener) = &self.listener else { return std::future::pending().await };
        loop {
            match listener.accept().await {
                // A step that has gone needs no answer.
                Ok((stream, _)) => drop(self.serve_connection(stream).await),
                Err(_) => tokio::time::sleep(Duration::from_millis(100)).await,
            }
        }
    }

    async fn serve_connection(&self, mut stream: UnixStream) -> io::Result<()> {
        let mut line = String::new();
        let mut reader = BufReader::new((&mut stream).take(MAX_REQUEST));
        tokio::time::timeout(Duration::from_secs(10), reader.read_line(&mut line)).await??;
        let answer = self.answer(serde_json::from_str(&line)?).await.map_err(|error| RequestFailed(error.to_string()));
        stream.write_all(&serde_json::to_vec(&answer)?).await
    }

    async fn answer(&self, request: Request) -> Answer {
        let lease = self.lease;
        let calls = lease.calls;
        let id = lease.attempt;
        Ok(match request {
            Request::GetFleet { name } => to_value(lease.retry(|| calls.get_fleet(id, &name)).await?)?,
            Request::PutFleet(fleet) => lease.retry(|| calls.relay(id, Method::PUT, "fleets", &fleet)).await?,
            Request::RemoveFleet { name, id: fleet } => {
                lease.retry(|| calls.remove_fleet(id, &name, &fleet)).await?.into()
            }
            Request::Topology(request) => self.answer_topology(serde_json::from_value(request)?).await?,
            Request::Recall { key, of, to } => match lease.retry(|| calls.recall(id, key, of, &to)).await {
                Err(CallError::Refused { status: StatusCode::NOT_FOUND, .. }) => false.into(),
                recalled => recalled.map(|()| true)?.into(),
            },
            Request::Offer { key, from } => {
                let file = from.clone();
                let (digest, size) = tokio::task::spawn_blocking(move || digest_of(&file)).await??;
                let path = format!("shared/{key}");
                let content = Content::file(from, size);
                lease.retry(|| calls.upload(id, &path, digest, &content)).await?.into()
            }
            Request::Report { report, junit } => self.report(report, junit.as_deref()).await?.into(),
            Request::GetBaseline(wanted) => lease.retry(|| calls.relay(id, Method::POST, "baseline", &wanted)).await?,
            Request::FindSecrets(texts) => {
                texts.iter().map(|text| self.masker.lock().text(text.expose()) != text.expose()).collect()
            }
            Request::Mask(secret) => self.masker.lock().add([&secret])?.into(),
            Request::Outage(reason) => {
                self.collected(|collected| collected.outage = Some(reason));
                Value::Null
            }
            Request::Reason(reason) => {
                self.collected(|collected| collected.reason = Some(reason));
                Value::Null
            }
        })
    }

    async fn answer_topology(&self, request: TopologyRequest) -> Answer {
        let lease = self.lease;
        let calls = lease.calls;
        let id = lease.attempt;
        Ok(match request {
            TopologyRequest::Get(wanted) => lease.retry(|| calls.relay(id, Method::POST, "topology", &wanted)).await?,
            TopologyRequest::Put(mut topology) => {
                let problems = topology.instances.values_mut().flat_map(|it| &mut it.problem);
                problems.for_each(|(_, why)| *why = self.masker.lock().text(why));
                lease.retry(|| calls.relay(id, Method::PUT, "topology", &topology)).await?
            }
            TopologyRequest::Mail { key, mail } => {
                let path = format!("mails/{}", in_url(&key));
                lease.retry(|| calls.relay(id, Method::PUT, &path, &mail)).await?
            }
        })
    }

    async fn report(&self, mut report: StepReport, junit: Option<&Path>) -> Answer<bool> {
        let mut is_excused = false;
        if let (StepReport::Features(features), Some(folder)) = (&mut report, junit) {
            let earlier = self.collected(|collected| count(&mut collected.junit_folders));
            let name = junit_name(&self.assignment.stage, earlier);
            self.keep_junit(&name, folder).await.map_err(|halt| halt.note())?;
            features.junit = Some(name);
            let found =
                report_files::junit_cases(Workspace::plain(folder.into()), vec![".".into()], None, &self.masker)
                    .await
                    .map_err(|halt| halt.note())?;
            is_excused = found.is_excused(&self.assignment.quarantined);
            self.collected(|collected| collected.cases.extend(found.cases));
        }
        self.send(report).await?;
        Ok(is_excused)
    }

    /// The scenarios that `features` steps have run.
    pub fn take_cases(&self) -> Vec<Case> {
        self.collected(|collected| std::mem::take(&mut collected.cases))
    }

    pub async fn send(&self, report: StepReport) -> Result<(), CallError> {
        let lease = self.lease;
        let mut masked = to_value(report).map_err(io::Error::from)?;
        self.mask_texts(&mut masked);
        let position = self.collected(|collected| count(&mut collected.reports));
        lease.retry(|| lease.calls.report(lease.attempt, position, &masked)).await
    }

    /// Those that are passed over are our own words, without which the report could not be read.
    fn mask_texts(&self, value: &mut Value) {
        match value {
            Value::String(text) => *text = self.masker.lock().text(text),
            Value::Array(items) => items.iter_mut().for_each(|item| self.mask_texts(item)),
            Value::Object(entries) => {
                let texts = entries.iter_mut().filter(|(key, _)| {
                    !matches!(key.as_str(), "kind" | "severity" | "effect" | "state" | "applied_at" | "at")
                });
                texts.for_each(|(_, value)| self.mask_texts(value));
            }
            _ => {}
        }
    }

    async fn keep_junit(&self, name: &str, folder: &Path) -> Result<(), Halt> {
        let from = folder.to_owned();
        let masked = self.files.folder.0.join(in_url(name));
        let masker = self.masker.lock().fork();
        let to = masked.clone();
        let copied = self.files.write(move || copy_masked(&from, &to, masker)).await;
        copied.map_err(Halt::cannot("read the JUnit files"))?;
        artifacts::upload(
            self.assignment,
            self.lease,
            name,
            Workspace::plain(masked),
            vec![".".into()],
            Default::default(),
        )
        .await
        .map(drop)
    }
}

/// Returns the count before.
fn count(counter: &mut usize) -> usize {
    *counter += 1;
    *counter - 1
}

fn each_chunk(path: &Path, mut take: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
    let mut file = File::open(path)?;
    let mut buffer = vec![0; 256 * 1024];
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok(()),
            length => take(&buffer[..length])?,
        }
    }
}

fn digest_of(path: &Path) -> io::Result<(Digest, u64)> {
    let digester = Digester::read(std::fs::File::open(path)?)?;
    Ok((digester.digest(), digester.size()))
}

fn copy_masked(from: &Path, to: &Path, mut masker: pipeline_core::mask::Masker) -> io::Result<()> {
    for entry in walkdir::WalkDir::new(from) {
        let entry = entry?;
        let target = to.join(entry.path().strip_prefix(from).map_err(io::Error::other)?);
        if entry.file_type().is_dir() {
            std::fs::create_dir_all(target)?;
        } else if entry.file_type().is_file() {
            let mut file = File::create(target)?;
            let mut masked = Vec::new();
            each_chunk(entry.path(), |bytes| {
                masker.push(bytes, &mut masked);
                file.write_all(&std::mem::take(&mut masked))
            })?;
            masker.flush(&mut masked);
            file.write_all(&masked)?;
        }
    }
    Ok(())
}
