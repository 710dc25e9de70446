//! The slow loop for what happens by the passing of time: leases, queued stages and fleets run out.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pipeline_core::run::why_unserved;
use pipeline_core::time::{Timestamp, exact};
use pipeline_store::{AttemptRecord, Store};

use super::claim_waiters::ClaimWaiters;
use crate::clock::now;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::services::context::Context;
use crate::services::runs::attempts;
use crate::services::{fleets, upload_parts};

const TIDY_EVERY: Duration = Duration::from_secs(3600);
const KEEP_DELIVERIES: Duration = Duration::from_secs(30 * 24 * 3600);
const KEEP_GIVEN_UP: Duration = Duration::from_secs(7 * 24 * 3600);
const FORGET_RUNNERS_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

/// Since when the server has been able to hear its runners. They are blamed for silence only from then on.
struct Listening(Mutex<Timestamp>);

impl Listening {
    fn restart(&self) {
        *self.0.lock() = now();
    }

    fn time(&self) -> Duration {
        now().since(*self.0.lock())
    }
}

/// Leases have a loop of their own, so that no other part that is slow or fails keeps them from running out.
pub async fn sweep(context: Arc<Context>, waiters: Arc<ClaimWaiters>) {
    let listening = Listening(Mutex::new(now()));
    tokio::join!(sweep_leases(&context, &waiters, &listening), sweep_the_rest(&context, &listening));
}

/// Returns `false` if the server is stopping.
async fn pause(context: &Context) -> bool {
    let time = context.config.lease.heartbeat().min(context.config.queue_timeout) / 2;
    context.stopping.run_until_cancelled(tokio::time::sleep(time)).await.is_some()
}

fn warn_of(what: &str, result: Result<()>) {
    if let Err(error) = result {
        tracing::warn!("cannot {what}: {}", error.detail());
    }
}

async fn sweep_leases(context: &Context, waiters: &ClaimWaiters, listening: &Listening) {
    let mut last_swept = now();
    while pause(context).await {
        let now = now();
        if now.since(last_swept) > context.config.lease.0 / 2 || now < last_swept {
            // The machine slept, or its clock jumped.
            listening.restart();
        }
        last_swept = now;
        let listened = listening.time();
        // A database that is away for this loop is away for heartbeats too.
        let check = |what: &str, result: Result<()>| {
            if matches!(result, Err(Error::Database(_))) {
                listening.restart();
            }
            warn_of(what, result);
        };
        check("record idle runners", waiters.record_idle(&context.store).await);
        match async { Ok(context.store.read().await?.running_attempts().await?) }.await {
            Ok(running) if listened >= context.config.lease.0 => {
                for attempt in running.iter().filter(|attempt| has_run_out(&context.config, attempt, now)) {
                    check("end a lost attempt", give_up(context, attempt, now).await);
                }
            }
            read => check("read the leases", read.map(drop)),
        }
    }
}

/// So has a lease that ends far in the future: it was given while the clock was ahead, and not renewed since.
fn has_run_out(config: &Config, attempt: &AttemptRecord, now: Timestamp) -> bool {
    attempt.lease_until < now || attempt.lease_until.since(now) > config.lease.0 + Duration::from_secs(3600)
}

async fn give_up(context: &Context, attempt: &AttemptRecord, now: Timestamp) -> Result<()> {
    let reason = format!("runner `{}` was not heard from for {}", attempt.runner_name, exact(context.config.lease.0));
    let mut tx = context.store.write().await?;
    let is_lost = attempts::give_up(&mut tx, attempt, reason.clone(), now).await?;
    tx.commit().await?;
    if is_lost {
        context.metrics.note_attempt("lost");
        tracing::warn!("attempt {} is lost: {reason}", attempt.id);
    }
    Ok(())
}

async fn sweep_the_rest(context: &Context, listening: &Listening) {
    let mut last_tidied = Instant::now();
    while pause(context).await {
        warn_of("time out queued stages", time_out_queues(context, now(), listening.time()).await);
        warn_of("clean up fleets", fleets::cleanup::sweep(context, now()).await);
        if last_tidied.elapsed() >= TIDY_EVERY {
            last_tidied = Instant::now();
            warn_of("remove old records", tidy(&context.store, now()).await);
            warn_of("remove abandoned parts of uploads", upload_parts::remove_abandoned(context).await);
        }
    }
}

/// Only a stage that no runner could take times out. One that waits behind others waits on.
async fn time_out_queues(context: &Context, now: Timestamp, listened: Duration) -> Result<()> {
    const AT_ONCE: usize = 1000;
    let timeout = context.config.queue_timeout;
    let online_window = context.config.lease.online_window();
    let queues = context.store.read().await?.queues().await?;
    if queues.is_empty() || listened < timeout.min(online_window) {
        return Ok(());
    }
    let runners = context.store.read().await?.runners().await?;
    let lately = runners.iter().filter(|runner| now.since(runner.last_seen) < timeout.max(online_window));
    let offered: Vec<_> = lately.map(|runner| &runner.labels).collect();
    for queue in queues {
        let Some(why) = why_unserved(&queue.runs_on, &offered) else { continue };
        let queue = context.store.read().await?.queued(&queue, AT_ONCE).await?;
        for queued in queue.iter().filter(|queued| now.since(queued.since) >= timeout) {
            let end = async {
                let mut tx = context.store.write().await?;
                attempts::cannot_start(&mut tx, queued, format!("queued for {}, and {why}", exact(timeout)), now)
                    .await?;
                Ok::<_, Error>(tx.commit().await?)
            };
            match end.await {
                Err(error) if error.is_transient() => return Err(error),
                ended => warn_of("time out a queued stage", ended),
            }
        }
    }
    Ok(())
}

async fn tidy(store: &Store, now: Timestamp) -> Result<()> {
    let mut tx = store.write().await?;
    tx.forget_expired_logins(now).await?;
    tx.forget_deliveries(now - KEEP_DELIVERIES).await?;
    tx.forget_messages(now - KEEP_GIVEN_UP).await?;
    tx.forget_forge_records(now).await?;
    tx.forget_runners(now - FORGET_RUNNERS_AFTER).await?;
    Ok(tx.commit().await?)
}
