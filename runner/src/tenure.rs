//! The runner's side of one lease: keeps it alive, knows when to stop, and repeats calls while it lasts.

use std::time::Duration;

use pipeline_core::ids::AttemptId;
use pipeline_core::lease::Lease;
use pipeline_core::protocol::Heartbeat;
use pipeline_core::time::rounded;
use reqwest::StatusCode;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::backoff::Backoff;
use crate::calls::Calls;
use crate::claims::Signals;
use crate::halt::Halt;
use crate::http::CallError;

/// Most no-op stages end before this, and never cost a heartbeat.
const FIRST_HEARTBEAT: Duration = Duration::from_millis(100);

/// A call is given up once it has failed across this many renewals: the fault is then not the link.
const MAX_RENEWALS_WHILE_FAILING: u32 = 6;
/// An internal error is rarely cured by asking again, but another server may answer the next call.
const MAX_INTERNAL_ERRORS: u32 = 3;

#[derive(Clone)]
pub struct Standing {
    pub lease: Lease,
    /// When the last heartbeat that was answered was sent.
    pub renewed: Instant,
    /// The first reason to stop.
    halt: Option<Halt>,
    /// The server takes nothing more from this attempt.
    lost: bool,
}

impl Standing {
    /// The server may give the stage to another runner soon after this.
    pub fn deadline(&self) -> Instant {
        self.renewed + self.lease.stop_after()
    }
}

pub struct Tenure<'a> {
    pub calls: &'a Calls,
    pub attempt: AttemptId,
    signals: &'a Signals,
    standing: watch::Sender<Standing>,
}

impl<'a> Tenure<'a> {
    pub fn new(calls: &'a Calls, signals: &'a Signals, attempt: AttemptId, lease: Lease, since: Instant) -> Self {
        let standing = watch::Sender::new(Standing { lease, renewed: since, halt: None, lost: false });
        Self { calls, attempt, signals, standing }
    }

    pub fn watch(&self) -> watch::Receiver<Standing> {
        self.standing.subscribe()
    }

    pub fn standing(&self) -> Standing {
        self.standing.borrow().clone()
    }

    pub fn halt(&self, halt: Halt) {
        self.standing.send_modify(|standing| {
            standing.halt.get_or_insert(halt);
        });
    }

    /// Sends heartbeats for as long as it is polled.
    pub async fn keep(&self) -> std::convert::Infallible {
        tokio::time::sleep(FIRST_HEARTBEAT).await;
        let mut backoff = None;
        loop {
            let (Standing { lease, halt, .. }, sent) = (self.standing(), Instant::now());
            let heartbeat = Heartbeat { urgent: backoff.is_some(), stopping: halt.is_some() };
            match self.calls.heartbeat(self.attempt, &heartbeat, lease).await {
                Ok(renewed) => {
                    backoff = None;
                    self.standing.send_modify(|standing| (standing.lease, standing.renewed) = (renewed.lease, sent));
                    if let Some(by) = renewed.cancelled_by {
                        self.halt(Halt::Cancelled { by });
                    }
                }
                Err(error) if self.notice_loss(&error) => return std::future::pending().await,
                Err(_) => backoff.get_or_insert(Backoff::up_to(lease.max_backoff())).pause().await,
            }
        }
    }

    fn notice_loss(&self, error: &CallError) -> bool {
        let lost = matches!(error, CallError::Refused { status: StatusCode::CONFLICT | StatusCode::UNAUTHORIZED, .. });
        if lost {
            self.halt(Halt::CutOff(error.to_string()));
            self.standing.send_modify(|standing| standing.lost = true);
        }
        lost
    }

    /// Resolves when the attempt has been told to stop.
    pub async fn halted(&self) -> Halt {
        let mut standing = self.watch();
        tokio::select! {
            Ok(told) = standing.wait_for(|standing| standing.halt.is_some()) => told.halt.clone(),
            () = self.signals.abort.cancelled() => None,
        }
        .unwrap_or_else(|| Halt::Errored("the runner was stopped".into()))
    }

    /// Resolves when the server has been silent for so long that steps must not go on.
    pub async fn lapsed(&self) -> Halt {
        loop {
            let standing = self.standing();
            if standing.deadline() <= Instant::now() {
                let silence = rounded(standing.lease.stop_after());
                return Halt::CutOff(format!(
                    "the runner could not reach the server for {silence}, and stopped the stage"
                ));
            }
            tokio::time::sleep_until(standing.deadline()).await;
        }
    }

    /// Repeats the call until the server answers it. That can outlast the lease as the runner
    /// counts it: a server that was down has not taken the lease away, and takes the result gladly.
    pub async fn persist<T, F: Future<Output = Result<T, CallError>>>(
        &self,
        call: impl Fn() -> F,
    ) -> Result<T, CallError> {
        let mut lost = std::pin::pin!(async {
            let _ = self.watch().wait_for(|standing| standing.lost).await;
            // A report that was taken also ends the lease, and a heartbeat may hear of that first.
            tokio::time::sleep(Duration::from_secs(1)).await;
        });
        let Standing { lease, mut renewed, .. } = self.standing();
        let (mut backoff, mut renewals, mut internal_errors) = (Backoff::up_to(lease.max_backoff()), 0, 0);
        loop {
            let error = tokio::select! {
                biased;
                answer = call() => match answer {
                    Ok(value) => return Ok(value),
                    Err(error) => error,
                },
                () = &mut lost => return Err(CallError::Unavailable("the lease is lost".into())),
            };
            self.notice_loss(&error);
            let standing = self.standing();
            renewals += u32::from(std::mem::replace(&mut renewed, standing.renewed) != standing.renewed);
            let is_leaving = self.signals.abort.is_cancelled()
                || (self.signals.drain.is_cancelled() && standing.deadline() < Instant::now());
            let may_pass = match error {
                CallError::Unavailable(_) => true,
                CallError::Internal(_) => {
                    internal_errors += 1;
                    internal_errors < MAX_INTERNAL_ERRORS
                }
                _ => false,
            };
            if !may_pass || renewals >= MAX_RENEWALS_WHILE_FAILING || is_leaving {
                return Err(error);
            }
            backoff.pause().await;
        }
    }
}
