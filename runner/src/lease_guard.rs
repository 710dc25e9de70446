//! The runner's side of one lease: keeps it alive, knows when to stop, and repeats calls while it lasts.

use std::time::Duration;

use backon::{BackoffBuilder, Retryable};
use pipeline_core::ids::AttemptId;
use pipeline_core::protocol::Heartbeat;
use pipeline_core::protocol::lease::Lease;
use pipeline_core::time::rounded;
use reqwest::StatusCode;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::backoff;
use crate::calls::Calls;
use crate::halt::Halt;
use crate::http::CallError;
use crate::signals::Signals;

/// Most no-op stages end before this, and never cost a heartbeat.
const FIRST_HEARTBEAT: Duration = Duration::from_millis(100);

/// A call is given up once it has failed across this many renewals: the fault is then not the link.
const MAX_RENEWALS_WHILE_FAILING: u32 = 6;
/// An internal error is rarely cured by asking again, but another server may answer the next call.
const MAX_INTERNAL_ERRORS: u32 = 3;

#[derive(Clone)]
pub struct LeaseState {
    pub lease: Lease,
    /// When the last heartbeat that was answered was sent.
    pub renewed: Instant,
    /// The first reason to stop.
    halt: Option<Halt>,
    /// Not even the steps that clean up may go on.
    is_aborted: bool,
    /// The server takes nothing more from this attempt.
    lost: bool,
}

impl LeaseState {
    /// The server may give the stage to another runner soon after this.
    pub fn deadline(&self) -> Instant {
        self.renewed + self.lease.stop_after()
    }
}

pub struct LeaseGuard<'a> {
    pub calls: &'a Calls,
    pub attempt: AttemptId,
    signals: &'a Signals,
    state: watch::Sender<LeaseState>,
}

impl<'a> LeaseGuard<'a> {
    pub fn new(calls: &'a Calls, signals: &'a Signals, attempt: AttemptId, lease: Lease, since: Instant) -> Self {
        let state =
            watch::Sender::new(LeaseState { lease, renewed: since, halt: None, is_aborted: false, lost: false });
        Self { calls, attempt, signals, state }
    }

    pub fn watch(&self) -> watch::Receiver<LeaseState> {
        self.state.subscribe()
    }

    pub fn state(&self) -> LeaseState {
        self.state.borrow().clone()
    }

    pub fn halt(&self, halt: Halt) {
        self.state.send_modify(|state| {
            state.is_aborted |= !matches!(halt, Halt::Cancelled { .. });
            state.halt.get_or_insert(halt);
        });
    }

    /// Sends heartbeats for as long as it is polled.
    pub async fn send_heartbeats(&self) -> std::convert::Infallible {
        tokio::time::sleep(FIRST_HEARTBEAT).await;
        let mut pauses = None;
        loop {
            let LeaseState { lease, halt, is_aborted, .. } = self.state();
            let sent = Instant::now();
            let stopping = halt.is_some();
            let heartbeat = Heartbeat { urgent: pauses.is_some(), stopping, cleaning_up: stopping && !is_aborted };
            match self.calls.heartbeat(self.attempt, &heartbeat, lease).await {
                Ok(renewed) => {
                    pauses = None;
                    self.state.send_modify(|state| {
                        state.lease = renewed.lease;
                        state.renewed = sent;
                        state.is_aborted |= renewed.is_forced;
                    });
                    if let Some(by) = renewed.cancelled_by {
                        self.halt(Halt::Cancelled { by });
                    }
                }
                Err(error) if self.notice_loss(&error) => return std::future::pending().await,
                Err(_) => {
                    let pauses = pauses.get_or_insert_with(|| backoff::up_to(lease.max_backoff()).build());
                    tokio::time::sleep(pauses.next().unwrap_or(lease.max_backoff())).await;
                }
            }
        }
    }

    fn notice_loss(&self, error: &CallError) -> bool {
        let lost = matches!(error, CallError::Refused { status: StatusCode::CONFLICT | StatusCode::UNAUTHORIZED, .. });
        if lost {
            self.halt(Halt::CutOff(error.to_string()));
            self.state.send_modify(|state| state.lost = true);
        }
        lost
    }

    /// Resolves when the attempt has been told to stop.
    pub async fn halted(&self) -> Halt {
        self.halt_when(|_| true).await
    }

    /// The same, but not for a cancel that lets the attempt clean up.
    pub async fn aborted(&self) -> Halt {
        self.halt_when(|state| state.is_aborted).await
    }

    async fn halt_when(&self, holds: fn(&LeaseState) -> bool) -> Halt {
        let mut state = self.watch();
        tokio::select! {
            Ok(told) = state.wait_for(|state| state.halt.is_some() && holds(state)) => told.halt.clone(),
            () = self.signals.abort.cancelled() => None,
        }
        .unwrap_or_else(|| Halt::Errored("the runner was stopped".into()))
    }

    /// Resolves when the server has been silent for so long that steps must not go on.
    pub async fn lapsed(&self) -> Halt {
        loop {
            let state = self.state();
            if state.deadline() <= Instant::now() {
                let silence = rounded(state.lease.stop_after());
                return Halt::CutOff(format!(
                    "the runner could not reach the server for {silence}, and stopped the stage"
                ));
            }
            tokio::time::sleep_until(state.deadline()).await;
        }
    }

    /// Repeats the call until the server answers it. That can outlast the lease as the runner
    /// counts it: a server that was down has not taken the lease away, and takes the result gladly.
    pub async fn retry<T, F: Future<Output = Result<T, CallError>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<T, CallError> {
        let LeaseState { lease, mut renewed, .. } = self.state();
        let mut renewals = 0;
        let mut internal_errors = 0;
        let may_retry = |error: &CallError| {
            self.notice_loss(error);
            let state = self.state();
            renewals += u32::from(std::mem::replace(&mut renewed, state.renewed) != state.renewed);
            internal_errors += u32::from(matches!(error, CallError::Internal(_)));
            let is_leaving = self.signals.abort.is_cancelled()
                || (self.signals.drain.is_cancelled() && state.deadline() < Instant::now());
            matches!(error, CallError::Unavailable(_) | CallError::Internal(_))
                && internal_errors < MAX_INTERNAL_ERRORS
                && renewals < MAX_RENEWALS_WHILE_FAILING
                && !is_leaving
        };
        let lost = async {
            let _ = self.watch().wait_for(|state| state.lost).await;
            // A report that was taken also ends the lease, and a heartbeat may hear of that first.
            tokio::time::sleep(Duration::from_secs(1)).await;
        };
        tokio::select! {
            biased;
            answer = call.retry(backoff::up_to(lease.max_backoff())).when(may_retry) => answer,
            () = lost => Err(CallError::Unavailable("the lease is lost".into())),
        }
    }
}
