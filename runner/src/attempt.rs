//! One attempt, from a fresh workspace to the report.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use pipeline_core::mask::Masker;
use pipeline_core::protocol::lease::Lease;
use pipeline_core::protocol::{Assignment, HardLinks, Report, Verdict};
use pipeline_core::time::{exact, rounded};
use pipeline_core::{Variables, names, settings};
use tokio::sync::{Mutex, OwnedSemaphorePermit};
use tokio::time::{Instant, sleep, timeout};

use crate::attempt_files::AttemptFiles;
use crate::calls::Calls;
use crate::checkout::{Checkouts, Sources};
use crate::containers::Containers;
use crate::halt::Halt;
use crate::http::CallError;
use crate::kept::Kept;
use crate::lease_guard::LeaseGuard;
use crate::signals::Signals;
use crate::spool::{SharedMasker, Spool};
use crate::step_socket::StepSocket;
use crate::steps::{CLEAN_UP_TIME, Steps};
use crate::supervisor::{Supervisor, Supervisors};
use crate::transfer::LocalCopies;
use crate::work_folder::{AttemptFolder, WorkFolder};
use crate::{artifacts, caches, reports, variables};

/// What all of a runner's attempts share.
pub struct RunnerContext {
    pub name: String,
    pub is_for_containers_only: bool,
    pub calls: Calls,
    pub work: WorkFolder,
    pub checkouts: Checkouts,
    pub kept: Arc<Kept>,
    pub copies: LocalCopies,
    pub supervisors: Supervisors,
    pub grace: Duration,
    pub signals: Signals,
}

struct Attempt<'a> {
    runner: &'a RunnerContext,
    assignment: &'a Assignment,
    files: AttemptFiles,
    lease: &'a LeaseGuard<'a>,
    /// Empty while the sources are not checked out, and if they must not be kept.
    sources: Mutex<Sources>,
    started: Instant,
    /// When the steps began, and ended.
    work_times: [OnceLock<Duration>; 2],
}

/// What a passed attempt has to report.
struct Products {
    outputs: Variables,
    hard_links: BTreeMap<String, HardLinks>,
}

/// For an attempt whose log, if it has one, is not reported.
fn bare_report(halt: Halt) -> Report {
    Report { verdict: halt.verdict(), log_size: 0, log_tail: String::new(), work: None, hard_links: BTreeMap::new() }
}

pub async fn run(
    runner: Arc<RunnerContext>,
    assignment: Assignment,
    terms: Lease,
    since: Instant,
    slot: Option<OwnedSemaphorePermit>,
) {
    let title = format!("{} {} (attempt {})", assignment.run, assignment.stage, assignment.attempt);
    tracing::info!("{title} starts");
    let lease = LeaseGuard::new(&runner.calls, &runner.signals, assignment.id, terms, since);
    let work = async {
        let stage = assignment.workspace_of.as_ref().unwrap_or(&assignment.stage);
        let (report, files) = match runner.work.attempt(names::owner(&assignment.run.pipeline), stage) {
            Ok(folder) => (Attempt::new(&runner, &assignment, &folder, &lease).work().await, Some(folder.vacate())),
            Err(error) => (bare_report(Halt::cannot("make a workspace")(error)), None),
        };
        finish(&lease, &title, report).await;
        files
    };
    let files = tokio::select! {
        files = work => files,
        never = lease.send_heartbeats() => match never {},
    };
    // The next stage need not wait for this one's files to go.
    drop(slot);
    if let Some(files) = files {
        runner.kept.trash.remove(files);
    }
}

async fn finish(lease: &LeaseGuard<'_>, title: &str, mut report: Report) {
    let mut finished = lease.retry(|| lease.calls.finish(lease.attempt, &report)).await;
    // Without any report the lease would run out, and the steps would run again.
    let is_about_report = |error: &&CallError| {
        error.is_permanent()
            || matches!(error, CallError::Refused { status, .. } if matches!(status.as_u16(), 400 | 422))
    };
    if let Some(refusal) = finished.as_ref().err().filter(is_about_report) {
        report = bare_report(Halt::Permanent(format!("the runner cannot deliver the result: {refusal}")));
        finished = lease.retry(|| lease.calls.finish(lease.attempt, &report)).await;
    }
    match finished {
        Ok(()) => tracing::info!("{title} {}", report.verdict.status()),
        Err(error) => tracing::warn!("{title} ended, and the server did not take its result: {error}"),
    }
}

impl<'a> Attempt<'a> {
    fn new(
        runner: &'a RunnerContext,
        assignment: &'a Assignment,
        folder: &AttemptFolder,
        lease: &'a LeaseGuard<'a>,
    ) -> Self {
        Self {
            assignment,
            files: AttemptFiles::new(folder.clone(), assignment, runner.copies.clone()),
            lease,
            runner,
            sources: Mutex::default(),
            started: Instant::now(),
            work_times: Default::default(),
        }
    }

    /// Returns once no process or thread is left in the folder, and the server has the log.
    async fn work(&self) -> Report {
        let prepare = || {
            let masker = Masker::new(self.assignment.secrets.values()).map_err(io::Error::other)?;
            self.files.folder.fill()?;
            if let Some(settings) = &self.assignment.settings {
                std::fs::write(self.files.folder.0.join(settings::FILE), serde_json::to_vec(settings)?)?;
            }
            Spool::create(&self.files.folder.spool(), self.assignment.max_log_size, SharedMasker::new(masker))
        };
        let (mut log, shipper) = match prepare().map_err(Halt::cannot("make a workspace")) {
            Ok(spool) => spool,
            Err(halt) => return bare_report(halt),
        };
        let execute = async move {
            let result = self.execute(&mut log).await.map_err(|halt| halt.reworded(|reason| log.mask(reason)));
            let last_word =
                result.as_ref().map_or_else(Halt::note, |_| format!("Passed in {}", rounded(self.started.elapsed())));
            let noted = log.note(&last_word);
            (result.and_then(|products| noted.map(|()| products)), log.close())
        };
        let ship = async { shipper.ship(self.lease).await.inspect_err(|halt| self.lease.halt(halt.clone())) };
        let ((result, log_size), shipped) = tokio::join!(execute, ship);
        let log_tail = shipped.clone().unwrap_or_default();
        self.files.wait_for_writers().await;
        let sources = self.take_sources().await;
        if !sources.is_empty() {
            self.runner.checkouts.keep(sources).await;
        }
        let (verdict, hard_links) = match result.and_then(|products| shipped.map(|_| products)) {
            Ok(Products { outputs, hard_links }) => (Verdict::Passed { outputs }, hard_links),
            Err(halt) => (halt.verdict(), BTreeMap::new()),
        };
        let [began, ended] = self.work_times.each_ref().map(|time| time.get().map(|time| time.as_millis() as u64));
        Report { verdict, log_size, log_tail, work: began.zip(ended), hard_links }
    }

    async fn take_sources(&self) -> Sources {
        std::mem::take(&mut *self.sources.lock().await)
    }

    async fn execute(&self, log: &mut Spool) -> Result<Products, Halt> {
        let Assignment { attempt, notes, .. } = self.assignment;
        log.note(&format!("Attempt {attempt} on runner {}", self.runner.name))?;
        notes.iter().try_for_each(|note| log.note(note))?;
        let runs_on_runner = self.assignment.container.is_none()
            && self.assignment.steps.iter().any(|it| it.options.container.is_none());
        if self.runner.is_for_containers_only && runs_on_runner {
            return Err(Halt::Errored("this runner runs only containers, and the stage has no `image`".into()));
        }

        // It stays open while the steps are being stopped, since that is when they clean up.
        let socket = StepSocket::open(self.assignment, &self.files, self.lease, log.masker())?;
        let ran = tokio::select! {
            ran = self.supervise(&socket, log) => ran,
            never = socket.serve() => match never {},
        };
        self.work_times[1].get_or_init(|| self.started.elapsed());
        let _ = std::fs::remove_dir_all(self.files.folder.secret_files());
        let concluded = self.conclude(ran, &socket, log).await;
        if matches!(concluded, Err(Halt::Failed { .. } | Halt::Cancelled { .. })) && self.work_times[0].get().is_some()
        {
            let save = artifacts::save_after_failure(self.assignment, &self.files, self.lease, log);
            let saved = tokio::select! {
                biased;
                _ = self.lease.aborted() => Ok(()),
                _ = async { self.lease.halted().await; sleep(CLEAN_UP_TIME).await } => Ok(()),
                saved = save => saved,
            };
            saved?;
        }
        concluded
    }

    /// Uploads the reports, and if the steps have passed all that they made.
    async fn conclude(
        &self,
        ran: Result<caches::ToSave, Halt>,
        socket: &StepSocket<'_>,
        log: &mut Spool,
    ) -> Result<Products, Halt> {
        let ran = match ran {
            Ok(_) | Err(Halt::Failed { .. }) => ran,
            Err(halt) => return Err(halt),
        };
        let uploaded = tokio::select! {
            biased;
            uploaded = reports::upload_reports(self.assignment, &self.files, self.lease, socket, log) => uploaded,
            halt = self.lease.halted() => Err(halt),
        };
        let unsaved = ran.and_then(|unsaved| uploaded.map(|()| unsaved))?;
        let outputs = variables::masked_outputs(&self.files.folder, log)?;
        let save = async {
            let hard_links = artifacts::save(self.assignment, &self.files, self.lease, &outputs, log).await?;
            caches::save(self.assignment, &self.files, self.lease, unsaved, log).await?;
            Ok(Products { outputs, hard_links })
        };
        tokio::select! {
            biased;
            saved = save => saved,
            halt = self.lease.halted() => Err(halt),
        }
    }

    /// Returns once no process of the steps is left.
    async fn supervise(&self, socket: &StepSocket<'_>, log: &mut Spool) -> Result<caches::ToSave, Halt> {
        let mut supervisor = self.runner.supervisors.acquire(&self.files.folder, self.lease.watch())?;
        let containers = Containers::of(self.assignment, &self.files.folder, &self.runner.work);
        let ran = tokio::select! {
            biased;
            halt = self.lease.aborted() => Err(halt),
            halt = self.lease.lapsed() => Err(halt),
            ran = self.prepare_and_run(&mut supervisor, containers.as_ref(), socket, log) => ran,
        };
        // However long the grace is, the processes are gone before the lease can be.
        let state = self.lease.state();
        let is_cut_off = matches!(ran, Err(Halt::CutOff(_)));
        let lease_left =
            if is_cut_off { Duration::ZERO } else { state.deadline().saturating_duration_since(Instant::now()) };
        let grace = self.runner.grace.min(lease_left + state.lease.stop_grace());
        let stopped = supervisor.stop(grace, log, &self.runner.supervisors).await;
        let removed = if let Some(containers) = containers { containers.remove().await } else { Ok(()) };
        if !matches!((&stopped, &removed), (Ok(true), Ok(()))) {
            // A process that is left could write to the files during another attempt.
            self.take_sources().await;
        }
        ran.and_then(|unsaved| stopped.and(removed).and(log.end_output()).map(|()| unsaved))
    }

    async fn prepare_and_run(
        &self,
        supervisor: &mut Supervisor,
        containers: Option<&Containers<'_>>,
        socket: &StepSocket<'_>,
        log: &mut Spool,
    ) -> Result<caches::ToSave, Halt> {
        let (unsaved, time_left) = tokio::select! {
            biased;
            halt = self.lease.halted() => return Err(halt),
            prepared = self.prepare(log) => prepared?,
        };
        let steps = Steps {
            assignment: self.assignment,
            files: &self.files,
            lease: self.lease,
            socket,
            containers,
            supervisors: &self.runner.supervisors,
            grace: self.runner.grace,
            deadline: Instant::now() + time_left,
        };
        if let Some(containers) = containers {
            tokio::select! {
                biased;
                halt = steps.stopped() => return Err(halt),
                started = containers.start(supervisor, log) => started?,
            }
        }
        self.work_times[0].get_or_init(|| self.started.elapsed());
        steps.run(supervisor, log).await.map(|()| unsaved)
    }

    /// Fills the workspace. Also returns how much of the stage's time is left.
    async fn prepare(&self, log: &mut Spool) -> Result<(caches::ToSave, Duration), Halt> {
        let limit = self.assignment.timeout;
        let timed_out = format!("timed out after {}", exact(limit));
        let began = Instant::now();
        // No step has run, so the commit is not to blame.
        let too_slow = |_| Halt::Errored(format!("{timed_out}, while it fetched the checkout and the inputs"));
        let sources = timeout(limit, self.fetch_files(log)).await.map_err(too_slow)??;
        let left = limit.saturating_sub(began.elapsed());
        // Caches have time limits of their own, since they must fail no stage.
        let (unsaved, sources) = caches::restore(self.assignment, &self.files, self.lease, sources, log).await?;
        // A step must not be able to change a file within the tick of the clock in which the file was recorded.
        let kept = self.runner.kept.clone();
        if !sources.is_empty()
            && kept.has_room_for(0)
            && self.files.write(move || Ok(kept.wait_for_tick())).await.unwrap_or(false)
        {
            *self.sources.lock().await = sources;
        }
        // A pipeline without a source has no folders of its own.
        let folder = &self.assignment.folder;
        std::fs::create_dir_all(self.files.folder.within_workspace(folder))
            .map_err(|error| Halt::failed(format!("`{folder}` is no folder: {error}")))?;
        variables::write_secret_files(self.assignment, &self.files.folder)?;
        Ok((unsaved, left))
    }

    async fn fetch_files(&self, log: &mut Spool) -> Result<Sources, Halt> {
        self.runner.kept.make_room();
        let mut sources = Sources::default();
        if let Some(pin) = &self.assignment.pin {
            sources = self.runner.checkouts.check_out(self.assignment, pin, &self.files, self.lease, log).await?;
        }
        artifacts::restore(self.assignment, &self.files, self.lease, log).await.map(|()| sources)
    }
}
