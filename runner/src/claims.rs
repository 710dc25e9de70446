//! The runner's life: say hello, ask for work whenever a slot is free, drain.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use backon::Retryable;
use futures_util::future::BoxFuture;
use pipeline_core::definition::Labels;
use pipeline_core::protocol::lease::Lease;
use pipeline_core::protocol::{Claim, Claimed, REVISION, Runner};
use tokio::sync::Semaphore;
use tokio::time::Instant;
use tokio_util::task::TaskTracker;

use crate::attempt::{self, RunnerContext};
use crate::backoff;
use crate::calls::Calls;
use crate::checkout::Checkouts;
use crate::http::{CallError, Connection};
use crate::kept::Kept;
use crate::signals::Signals;
use crate::supervisor::Supervisors;
use crate::transfer::LocalCopies;
use crate::work_folder::{self, WorkFolder};

pub struct Options {
    pub connection: Connection,
    pub name: String,
    pub labels: Labels,
    pub slots: u32,
    /// Where to work. If several are given, the first that no other runner holds.
    pub work: Vec<PathBuf>,
    /// Take one stage, then drain.
    pub once: bool,
    /// How many bytes of checkouts and artifacts to keep for later stages.
    pub keep_size: u64,
    /// It has the server's disk, so a copy of an archive would save nothing.
    pub is_built_in: bool,
    /// The time from TERM to KILL.
    pub grace: Duration,
    /// Variables of this process that steps must not inherit, besides its token.
    pub withheld: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum RunnerError {
    #[error("cannot use the work folder {}: {cause}; choose another with --work", path.display())]
    WorkFolder { path: PathBuf, cause: std::io::Error },
    #[error("the server refuses this runner: {0}")]
    Refused(CallError),
}

/// The future is boxed so that its code is compiled, and optimised, in this crate rather than in the caller's.
#[inline(never)]
pub fn run(options: Options, signals: Signals) -> BoxFuture<'static, Result<(), RunnerError>> {
    Box::pin(claim_until_stopped(options, signals))
}

async fn claim_until_stopped(options: Options, signals: Signals) -> Result<(), RunnerError> {
    // Steps run as the same user, and could otherwise read the token from /proc.
    let _ = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable);
    let work =
        WorkFolder::open_first(&options.work).map_err(|(path, cause)| RunnerError::WorkFolder { path, cause })?;
    crate::containers::remove_leftovers(&work).await;
    let runner =
        Runner { id: work.runner_id(&options.name), name: options.name, labels: options.labels, slots: options.slots };
    let url = options.connection.url().to_owned();
    let kept = Arc::new(Kept::new(work.kept(), if options.once { 0 } else { options.keep_size }));
    let keeps_artifacts = !options.is_built_in && kept.has_room_for(0);
    let context = Arc::new(RunnerContext {
        name: runner.name.clone(),
        is_for_containers_only: runner.labels.contains(pipeline_core::definition::container::CONTAINERS_ONLY),
        calls: Calls::new(options.connection, work_folder::random_text().into()),
        checkouts: Checkouts::new(work.repositories(), kept.clone()),
        copies: LocalCopies(keeps_artifacts.then(|| kept.clone())),
        kept,
        supervisors: Supervisors::new(options.withheld),
        grace: options.grace,
        signals,
        work,
    });

    let greeting = until_answered(Lease::default(), |_| context.calls.hello(&runner));
    let Some(welcome) = context.signals.drain.run_until_cancelled(greeting).await else { return Ok(()) };
    let lease = welcome.map_err(RunnerError::Refused)?.lease;
    tracing::info!("runner `{}` takes work from {url}, {} at a time", runner.name, runner.slots);

    let slots = Arc::new(Semaphore::new(runner.slots as usize));
    let claim = Claim { runner, number: 0, resent: false, free: 0, revision: REVISION, keeps_artifacts };
    let mut claims = Claims { context, claim, lease, slots, attempts: TaskTracker::new() };
    let drain = claims.context.signals.drain.clone();
    let ended = drain.run_until_cancelled(claims.take_work(options.once)).await.unwrap_or(Ok(()));
    if ended.is_ok() {
        claims.leave().await;
    }
    claims.attempts.close();
    claims.attempts.wait().await;
    claims.context.checkouts.close().await;
    claims.context.kept.close().await;
    ended.map_err(RunnerError::Refused)
}

/// Tries until the server answers. `call` is told whether it has been tried before.
async fn until_answered<T, F: Future<Output = Result<T, CallError>>>(
    lease: Lease,
    call: impl Fn(bool) -> F,
) -> Result<T, CallError> {
    let has_failed = AtomicBool::new(false);
    let answer = (|| call(has_failed.load(Ordering::Relaxed)))
        .retry(backoff::up_to(lease.max_backoff()))
        // A runner should outlast a proxy that is set up wrongly for a while.
        .when(|error| matches!(error, CallError::Unavailable(_) | CallError::Internal(_) | CallError::Rejected { .. }))
        .notify(|error, _| {
            if !has_failed.swap(true, Ordering::Relaxed) {
                tracing::warn!("{error}; trying until it answers");
            }
        })
        .await;
    if has_failed.into_inner() {
        tracing::info!("the server answers again");
    }
    answer
}

struct Claims {
    context: Arc<RunnerContext>,
    /// The claim that has not been answered yet.
    claim: Claim,
    lease: Lease,
    slots: Arc<Semaphore>,
    attempts: TaskTracker,
}

impl Claims {
    async fn take_work(&mut self, once: bool) -> Result<(), CallError> {
        loop {
            drop(self.slots.acquire().await);
            self.claim.free = if once { 1 } else { self.slots.available_permits() as u32 };
            let (sent, claimed) = until_answered(self.lease, |resent| self.ask(resent)).await?;
            if self.start(sent, claimed) && once {
                return Ok(());
            }
        }
    }

    async fn ask(&self, resent: bool) -> Result<(Instant, Claimed), CallError> {
        let sent = Instant::now();
        Ok((sent, self.context.calls.claim(&Claim { resent, ..self.claim.clone() }, self.lease).await?))
    }

    /// Says that no more work is wanted. The claim that was broken off may have been given some in
    /// that very moment; it has the same number, so that work comes back here and is not lost.
    async fn leave(&mut self) {
        self.claim.free = 0;
        if let Ok((sent, claimed)) = self.ask(true).await {
            self.start(sent, claimed);
        }
    }

    /// Returns whether there was anything to start.
    fn start(&mut self, sent: Instant, claimed: Claimed) -> bool {
        self.claim.number += 1;
        self.lease = claimed.lease;
        let any = !claimed.assignments.is_empty();
        for assignment in claimed.assignments {
            let slot = self.slots.clone().try_acquire_owned().ok();
            self.attempts.spawn(attempt::run(
                self.context.clone(),
                assignment,
                claimed.lease,
                sent + claimed.held,
                slot,
            ));
        }
        any
    }
}
