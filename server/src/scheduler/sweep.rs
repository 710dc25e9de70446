//! The slow loop for what happens by the passing of time: leases, queued stages and fleets run out.

use std::sync::Arc;
use std::time::Duration;

use pipeline_core::run::why_unserved;
use pipeline_core::time::{Timestamp, exact};

use crate::app::App;
use crate::error::{Error, Result};
use crate::{fleets, now};

const TIDY_EVERY: Duration = Duration::from_secs(3600);
const KEEP_DELIVERIES: Duration = Duration::from_secs(30 * 24 * 3600);
const KEEP_GIVEN_UP: Duration = Duration::from_secs(7 * 24 * 3600);
const FORGET_RUNNERS_AFTER: Duration = Duration::from_secs(7 * 24 * 3600);

pub async fn sweep(app: Arc<App>) {
    let lease = app.config.lease;
    let pause = lease.heartbeat().min(app.config.queue_timeout) / 2;
    // Runners can be blamed for silence only while the server was there to hear them.
    let mut listening_since = now();
    let (mut last_swept, mut last_tidied) = (now(), now());
    while app.stopping.run_until_cancelled(tokio::time::sleep(pause)).await.is_some() {
        let now = now();
        if now.since(last_swept) > lease.0 / 2 {
            // The machine slept, or its clock jumped.
            listening_since = now;
        }
        last_swept = now;
        let swept = async {
            let listened = now.since(listening_since);
            app.lobby.record_idle(&app.store).await?;
            expire_leases(&app, now, listened).await?;
            time_out_queues(&app, now, listened).await?;
            fleets::cleanup::sweep(&app, now).await?;
            if now.since(last_tidied) >= TIDY_EVERY {
                last_tidied = now;
                tidy(&app, now).await?;
            }
            Ok::<_, Error>(())
        };
        if let Err(error) = swept.await {
            tracing::warn!("cannot sweep: {}", error.detail());
            listening_since = crate::now();
        }
    }
}

async fn expire_leases(app: &App, now: Timestamp, listened: Duration) -> Result<()> {
    let lease = app.config.lease.0;
    let running = app.store.read().await?.running_attempts().await?;
    for attempt in running.iter().filter(|attempt| attempt.lease_until < now && listened >= lease) {
        let reason = format!("runner `{}` was not heard from for {}", attempt.runner_name, exact(lease));
        let mut tx = app.store.write().await?;
        if tx.give_up(attempt, reason.clone(), now).await? {
            app.metrics.note_attempt("lost");
            tracing::warn!("attempt {} is lost: {reason}", attempt.id);
        }
        tx.commit().await?;
    }
    Ok(())
}

/// Only a stage that no runner could take times out. One that waits behind others waits on.
async fn time_out_queues(app: &App, now: Timestamp, listened: Duration) -> Result<()> {
    const AT_ONCE: usize = 1000;
    let (timeout, online_window) = (app.config.queue_timeout, app.config.lease.online_window());
    let queues = app.store.read().await?.queues().await?;
    if queues.is_empty() || listened < timeout.min(online_window) {
        return Ok(());
    }
    let runners = app.store.read().await?.runners().await?;
    let lately = runners.iter().filter(|runner| now.since(runner.last_seen) < timeout.max(online_window));
    let offered: Vec<_> = lately.map(|runner| &runner.labels).collect();
    for queue in queues {
        let Some(why) = why_unserved(&queue.runs_on, &offered) else { continue };
        let queue = app.store.read().await?.queued(&queue, AT_ONCE).await?;
        for queued in queue.iter().filter(|queued| now.since(queued.since) >= timeout) {
            let mut tx = app.store.write().await?;
            tx.cannot_start(queued, format!("queued for {}, and {why}", exact(timeout)), now).await?;
            tx.commit().await?;
        }
    }
    Ok(())
}

async fn tidy(app: &App, now: Timestamp) -> Result<()> {
    let mut tx = app.store.write().await?;
    tx.forget_expired_logins(now).await?;
    tx.forget_deliveries(now - KEEP_DELIVERIES).await?;
    tx.forget_letters(now - KEEP_GIVEN_UP).await?;
    tx.forget_runners(now - FORGET_RUNNERS_AFTER).await?;
    tx.commit().await
}
