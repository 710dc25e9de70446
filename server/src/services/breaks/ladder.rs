//! Fires rungs, and tells of the fix.

use std::sync::Arc;

use pipeline_core::api::{self, Trigger};
use pipeline_core::breaks::Break;
use pipeline_core::definition::{Recipient, Remedy};
use pipeline_core::ids::Digest;
use pipeline_core::text::wording::listed;
use pipeline_store::{About, Message, Notice, Store, Tx};
use pipeline_topology::api::RunCommands;

use super::trials;
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::topologies::commands::{self, CommandsRequest};
use crate::services::triggers::launch;
use crate::services::{line_stops, pipelines};

/// Returns who is told. The caller saves the break.
pub async fn tell(tx: &mut Tx, it: &mut Break, listed: &[Recipient], about: About) -> Result<Vec<Recipient>> {
    let recipients = it.recipients(listed);
    for to in &recipients {
        let notice = Notice { break_id: it.id, to: to.clone(), about, is_first: it.ladder.tell(to) };
        tx.enqueue_message(&it.pipeline, &Message::Notice(notice), now()).await?;
    }
    Ok(recipients)
}

/// Tells the incidents that the break has opened in PagerDuty, and nobody else.
pub async fn tell_incidents(tx: &mut Tx, it: &mut Break, about: About) -> Result<()> {
    let incidents = Vec::from_iter(it.ladder.told.iter().filter(|to| matches!(to, Recipient::PagerDuty(_))).cloned());
    tell(tx, it, &incidents, about).await.map(drop)
}

/// For when the suspects have changed after a rung has told them.
pub async fn tell_new_suspects(tx: &mut Tx, it: &mut Break) -> Result<()> {
    let fired = it.ladder.escalation.rungs.iter().take(it.ladder.fired);
    if it.is_open() && fired.flat_map(|rung| &rung.notify).any(|to| *to == Recipient::Culprits) {
        let mut untold = it.recipients(&[Recipient::Culprits]);
        untold.retain(|person| !it.ladder.told.contains(person));
        tell(tx, it, &untold, About::Rung(1)).await?;
    }
    Ok(())
}

pub async fn climb(context: Arc<Context>, id: i64) -> Result<()> {
    let mut tx = context.store.write().await?;
    let Some(mut it) = tx.lock_break(id).await?.filter(Break::is_open) else { return Ok(()) };
    while let Some(rung) = it.ladder.climb(now()) {
        let number = it.ladder.fired;
        // The claim's time is over, and its incident is still acknowledged.
        let pages_again = |to: &&Recipient| matches!(to, Recipient::PagerDuty(_)) && it.ladder.told.contains(to);
        let acknowledged = Vec::from_iter(rung.notify.iter().filter(pages_again).cloned());
        if it.ladder.claim.is_some() {
            tell(&mut tx, &mut it, &acknowledged, About::Released).await?;
        }
        let told = tell(&mut tx, &mut it, &rung.notify, About::Rung(number)).await?;
        let mut done = Vec::from_iter(
            (!told.is_empty()).then(|| format!("tells {}", listed(told.iter().map(Recipient::to_string)))),
        );
        for pipeline in rung.trigger {
            done.push(format!("triggers `{pipeline}`"));
            tx.enqueue_message(&it.pipeline, &Message::Trigger { pipeline, break_id: id, rung: number }, now()).await?;
        }
        for remedy in rung.commands {
            done.push(format!("runs `{}` in `{}`", remedy.run, remedy.environment));
            tx.enqueue_message(&it.pipeline, &Message::Commands { remedy, break_id: id, rung: number }, now()).await?;
        }
        if rung.stop_the_line {
            done.push("stops the line".into());
            it.stops_line = true;
        }
        it.note(
            now(),
            format!("Rung {number} {}", if done.is_empty() { "has nobody to tell".into() } else { done.join("; ") }),
        );
        tx.save_break(&it).await?;
        if rung.stop_the_line {
            line_stops::mark_pull_requests(&mut tx, &it).await?;
        }
    }
    Ok(tx.commit().await?)
}

pub async fn announce_close(context: Arc<Context>, closed: Break) -> Result<()> {
    trials::cancel(&context.store, &closed).await?;
    let mut tx = context.store.write().await?;
    let Some(mut it) = tx.lock_break(closed.id).await? else { return Ok(()) };
    // Another server may have been here.
    if tx.settle_break(it.id).await? {
        let told = it.ladder.told.clone();
        tell(&mut tx, &mut it, &told, About::Fixed).await?;
        if it.stops_line {
            line_stops::mark_pull_requests(&mut tx, &it).await?;
        }
    }
    Ok(tx.commit().await?)
}

/// The other pipeline must have asked for it, since a file cannot grant itself anything.
pub async fn trigger(context: &Context, name: &str, id: i64, rung: usize) -> Result<()> {
    let actor = Actor::on_its_own(&format!("break {id}"));
    let mut db = context.store.read().await?;
    let Some(it) = db.find_break(id).await? else { return Ok(()) };
    let missing = || Error::NotFound(format!("there is no pipeline `{name}`"));
    let pipeline = pipelines::find(&mut db, &actor, name)
        .await
        .map_err(|error| if let Error::NotFound(_) = error { missing() } else { error })?;
    let plan = db.plan(pipeline.definition).await?;
    drop(db);
    if !plan.definition.answers_breaks_of.contains(&it.pipeline) {
        return Err(Error::Forbidden(format!("`{name}` has no `{{ breaks: {} }}` among its `triggers`", it.pipeline)));
    }
    let facts = [
        ("BREAK_ID", id.to_string()),
        ("BREAK_URL", format!("{}{}", context.url, api::break_path(id))),
        ("BREAK_PIPELINE", it.pipeline),
        ("BREAK_STAGE", it.stage),
        ("BREAK_COMMIT", it.first.commit.map(|commit| commit.to_string()).unwrap_or_default()),
    ];
    let params = facts
        .into_iter()
        .filter(|(name, _)| plan.definition.params.contains_key(*name))
        .map(|(name, value)| (name.into(), value));
    let key = Digest::of(format!("break {id} rung {rung}"));
    launch::trigger(context, &actor, name, Trigger { params: params.collect(), ..Trigger::default() }, Some(key))
        .await
        .map(drop)
}

pub async fn run_commands(store: &Store, pipeline: &str, remedy: &Remedy, id: i64, rung: usize) -> Result<()> {
    let asked = CommandsRequest {
        pipeline,
        environment: &remedy.environment,
        name: remedy.topology.as_deref(),
        request: RunCommands { commands: Some(remedy.run.clone()), ..Default::default() },
        key: Some(Digest::of(format!("break {id} rung {rung} {remedy:?}"))),
    };
    commands::start(store, &Actor::on_its_own(&format!("break {id}")), asked).await.map(drop)
}
