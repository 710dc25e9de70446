//! Delivers what waits in the outbox: each recipient's messages in order, with retries.

pub mod channels;
mod chat;
mod wording;

use std::sync::Arc;
use std::time::Duration;

use pipeline_store::{Message, OutboxMessage, Topic};

use super::context::Context;
use super::keyed_tasks::KeyedTasks;
use super::{breaks, forge_reports};
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::mail;
use crate::clock::now;
use crate::error::Result;
use crate::services::keyed_tasks::retry_pause;

const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 3600);
const WAIT_FOR_NEW_TOKEN: Duration = Duration::from_secs(30 * 24 * 3600);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub async fn deliver(context: Arc<Context>) {
    let mut news = context.store.subscribe(Topic::Outbox);
    let mut tasks = KeyedTasks::new();
    loop {
        match async { Ok(context.store.read().await?.next_messages().await?) }.await {
            Err(error) => tasks.look_again_soon(&error),
            Ok(entries) => {
                for entry in entries {
                    let key = format!("the outbox of {} {}", entry.pipeline, entry.ordering_key);
                    if entry.due_at.is_some_and(|due| tasks.is_due(due.since(now()))) && tasks.is_ready(&key) {
                        tasks.start(key, send(context.clone(), entry));
                    }
                }
            }
        }
        if !tasks.wait(&context.stopping, &mut news).await {
            return;
        }
    }
}

async fn try_once(context: &Context, entry: &OutboxMessage) -> Result<(), DeliveryError> {
    match &entry.message {
        Message::CommitStatus(status) => forge_reports::send_status(context, entry, status).await,
        Message::Comment { run } => forge_reports::comments::update(context, run).await,
        Message::Notice(notice) => channels::notify(context, notice, entry.id).await,
        Message::Trigger { pipeline, break_id, rung } => {
            Ok(breaks::ladder::trigger(context, pipeline, *break_id, *rung).await?)
        }
        Message::Commands { remedy, break_id, rung } => {
            Ok(breaks::ladder::run_commands(&context.store, &entry.pipeline, remedy, *break_id, *rung).await?)
        }
        Message::Mail { id, to, subject, body, run } => {
            let settings = context.config.mail.as_ref().ok_or_else(|| DeliveryError::lasting(mail::NO_MAIL))?;
            let link = format!("{}{}", context.url, pipeline_core::api::run_path(run));
            let wording = wording::Wording {
                title: subject.clone(),
                news: body.clone(),
                sections: Vec::new(),
                link,
                claim_link: None,
            };
            mail::send(&context.http, settings, to, wording.mail()?, mail::Thread { own: id.clone(), root: None }).await
        }
    }
}

async fn send(context: Arc<Context>, entry: OutboxMessage) -> Result<()> {
    let sent = try_once(&context, &entry).await;
    let mut tx = context.store.write().await?;
    match sent {
        Ok(()) => tx.mark_message_delivered(&entry).await?,
        Err(DeliveryError { error, is_final, wait, status }) => {
            let is_for_forge = matches!(entry.message, Message::CommitStatus(_) | Message::Comment { .. });
            let patience = if is_for_forge && status == Some(401) { WAIT_FOR_NEW_TOKEN } else { GIVE_UP_AFTER };
            tracing::warn!("a message of {} was not delivered: {error}", entry.pipeline);
            let pause = retry_pause(Duration::from_secs(1), LONGEST_PAUSE, entry.tries).max(wait);
            let tries_again = !is_final && now().since(entry.created_at) < patience;
            tx.defer_message(entry.id, &error, tries_again.then(|| now() + pause)).await?;
        }
    }
    Ok(tx.commit().await?)
}
