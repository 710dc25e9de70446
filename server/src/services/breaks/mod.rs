//! Looks after breaks once they are open: gathers the facts, climbs the ladder, bisects.
//!
//! Each step compares the stored break with the time, and writes its messages in the same
//! transaction as its progress. So each happens once, whatever restarts.

pub mod claims;
pub mod facts;
pub mod ladder;
mod trials;

use std::sync::Arc;

use pipeline_core::api::{self, DeliveryState, Notification};
use pipeline_core::breaks::bisect::Verdict;
use pipeline_core::breaks::{Break, Kind};
use pipeline_store::{Db, Message, OutboxMessage, Store, Topic};

use super::access::Actor;
use super::context::Context;
use super::keyed_tasks::KeyedTasks;
use crate::clock::now;
use crate::error::{Error, Result};

pub async fn run_loop(context: Arc<Context>) {
    let mut news = context.store.subscribe(Topic::Breaks);
    let mut tasks = KeyedTasks::new();
    loop {
        if let Err(error) = start_what_is_due(&context, &mut tasks).await {
            tasks.look_again_soon(&error);
        }
        if !tasks.wait(&context.stopping, &mut news).await {
            return;
        }
    }
}

/// A bisect has a task of its own, so that a slow fetch delays no rung. So has reading the history, which may fail.
async fn start_what_is_due(context: &Arc<Context>, tasks: &mut KeyedTasks<String>) -> Result<()> {
    let mut db = context.store.read().await?;
    for it in db.unsettled_breaks().await? {
        let own = format!("break {}", it.id);
        let bisect = format!("the bisect of break {}", it.id);
        if it.bisect.verdict == Verdict::Running
            && it.is_investigated
            && tasks.is_ready(&bisect)
            && trials::is_due(&mut db, &it).await?
        {
            tasks.start(bisect.clone(), trials::advance(context.clone(), it.clone()));
        }
        let history = format!("the history of break {}", it.id);
        let needs_history = it.is_open() && it.is_investigated && (it.lacks_facts || it.latest.run > it.followed_to);
        if needs_history && !tasks.is_busy(&own) && tasks.is_ready(&history) {
            match it.lacks_facts {
                true => tasks.start(history.clone(), facts::gather(context.clone(), it.clone())),
                false => tasks.start(history.clone(), facts::follow(context.clone(), it.clone())),
            }
        }
        if !tasks.is_ready(&own) || (tasks.is_busy(&history) && !tasks.has_failed(&history)) {
            continue;
        } else if !it.is_open() {
            if !tasks.is_busy(&bisect) {
                tasks.start(own, ladder::announce_close(context.clone(), it));
            }
        } else if !it.is_investigated {
            tasks.start(own, facts::gather(context.clone(), it));
        } else if it.ladder.next_at().is_some_and(|due| tasks.is_due(due.since(now()))) {
            tasks.start(own, ladder::climb(context.clone(), it.id));
        }
    }
    Ok(())
}

pub fn missing(id: i64) -> Error {
    Error::NotFound(format!("there is no break {id}; `pipeline break list` shows those that are open"))
}

pub async fn show(store: &Store, actor: &Actor, id: i64) -> Result<api::Break> {
    let mut db = store.read().await?;
    let it = db.find_break(id).await?.filter(|it| actor.sees(&it.pipeline)).ok_or_else(|| missing(id))?;
    let mut notifications = notifications(&mut db, &it.pipeline, Some(id), None, 500).await?;
    notifications.reverse();
    Ok(api::Break { notifications, ..it.into() })
}

/// Newest first.
pub async fn notifications(
    db: &mut Db,
    pipeline: &str,
    break_id: Option<i64>,
    before: Option<i64>,
    limit: usize,
) -> Result<Vec<Notification>> {
    let view = |OutboxMessage { id, message, created_at, tries, due_at, error, .. }| {
        let (break_id, to, about) = match message {
            Message::Notice(notice) => (notice.break_id, notice.to.to_string(), notice.about.to_string()),
            Message::Trigger { pipeline, break_id, rung } => {
                (break_id, format!("the pipeline {pipeline}"), format!("rung {rung}"))
            }
            Message::Commands { remedy, break_id, rung } => {
                (break_id, format!("the commands {} in {}", remedy.run, remedy.environment), format!("rung {rung}"))
            }
            Message::CommitStatus(_) | Message::Comment { .. } | Message::Mail { .. } => return None,
        };
        let state = match (due_at, &error) {
            (Some(_), _) => DeliveryState::Waiting,
            (None, Some(_)) => DeliveryState::GivenUp,
            (None, None) => DeliveryState::Delivered,
        };
        Some(Notification { id, break_id, to, about, state, created_at, tries, error })
    };
    Ok(db.messages_about(pipeline, break_id, before, limit).await?.into_iter().filter_map(view).collect())
}

#[derive(Default, serde::Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct Wanted {
    pub pipeline: Option<String>,
    /// Also the closed ones, and errors of the machinery.
    pub all: bool,
}

pub async fn list(
    store: &Store,
    actor: &Actor,
    wanted: &Wanted,
    before: Option<i64>,
    limit: usize,
) -> Result<api::Breaks> {
    let mut db = store.read().await?;
    let pipeline = wanted.pipeline.as_deref();
    let mut found: Vec<Break> = Vec::new();
    let mut next = None;
    if wanted.all {
        found = db.breaks(pipeline, before, limit).await?;
        next = found.last().map(|oldest| oldest.id).filter(|_| found.len() == limit);
    } else {
        found.extend(
            db.open_breaks()
                .await?
                .into_iter()
                .rev()
                .filter(|it| it.kind != Kind::Error && pipeline.is_none_or(|name| name == it.pipeline)),
        );
    }
    Ok(api::Breaks { breaks: found.into_iter().filter(|it| actor.sees(&it.pipeline)).map(Into::into).collect(), next })
}
