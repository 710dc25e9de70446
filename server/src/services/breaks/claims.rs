//! What people do about a break: own it, from the API or by the link in a mail, and override its stop of the line.

use std::net::IpAddr;

use pipeline_core::access::{Rights, Role};
use pipeline_core::api::{self, ClaimBreak, OverrideStop};
use pipeline_core::breaks::{Break, BreakOwner, DEFAULT_HOLD};
use pipeline_core::definition::Recipient;
use pipeline_core::ids::{Digest, RunName};
use pipeline_core::names;
use pipeline_core::text::quoting::in_url;
use pipeline_core::text::wording::shortened;
use pipeline_core::time::{exact, parse_duration};
use pipeline_store::{About, Store, Tx};

use super::{ladder, missing};
use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::{Actor, Via};
use crate::services::context::Context;
use crate::services::{line_stops, reasons, runs};

/// An open break that the actor may work on.
pub async fn lock(tx: &mut Tx, actor: &Actor, id: i64) -> Result<Break> {
    let it = tx.lock_break(id).await?.filter(|it| actor.sees(&it.pipeline)).ok_or_else(|| missing(id))?;
    if !actor.rights.has_on(&it.pipeline, Role::Operator) {
        return Err(Error::Forbidden(format!("this needs the operator role on `{}`", it.pipeline)));
    }
    if it.is_open() { Ok(it) } else { Err(Error::Conflict(format!("break {id} is closed"))) }
}

pub async fn claim(context: &Context, actor: &Actor, id: i64, request: ClaimBreak) -> Result<()> {
    let given = |text: Option<String>| text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
    let duration = |text: String| {
        parse_duration(&text)
            .ok_or_else(|| Error::Invalid(format!("`{}` is not a duration such as `2h`", shortened(&text))))
    };
    let hold = given(request.hold).map(duration).transpose()?;
    let note = reasons::checked(request.note)?;
    let to = given(request.to).filter(|to| *to != actor.name);
    to.iter().filter(|to| !Recipient::is_address(to)).try_for_each(|to| names::check_identity("a person", to))?;

    let mut tx = context.store.write().await?;
    let mut it = lock(&mut tx, actor, id).await?;
    let hold = hold.or(it.ladder.escalation.hold).unwrap_or(DEFAULT_HOLD);
    let now = now();
    let what = match (&to, it.owner()) {
        (Some(to), _) => format!("hands it to {to}"),
        (None, Some(owner)) if owner != actor.name => format!("takes it over from {owner}"),
        (None, _) => "claims it".into(),
    };
    let what = format!(
        "{what}, and holds the ladder for {}{}",
        exact(hold),
        note.as_ref().map(|note| format!(": {note}")).unwrap_or_default()
    );
    it.note(now, format!("{} {what}", actor.name));
    it.ladder.set_claim(
        Some(BreakOwner { by: to.clone().unwrap_or(actor.name.clone()), at: now, until: now + hold, note }),
        now,
    );
    ladder::tell_incidents(&mut tx, &mut it, About::Claimed).await?;
    if to.is_some() && context.config.mail.is_some() {
        ladder::tell(&mut tx, &mut it, &[Recipient::Owner], About::HandedOver).await?;
    }
    tx.save_break(&it).await?;
    actor.commit_audited(tx, "break.claim", format!("break {id} of {}: {what}", it.pipeline)).await
}

pub async fn release(store: &Store, actor: &Actor, id: i64) -> Result<()> {
    let mut tx = store.write().await?;
    let mut it = lock(&mut tx, actor, id).await?;
    let owner = it.owner().ok_or_else(|| Error::Conflict(format!("nobody has claimed break {id}")))?;
    it.note(
        now(),
        if owner == actor.name {
            format!("{owner} gives it up")
        } else {
            format!("{} takes it from {owner}", actor.name)
        },
    );
    it.ladder.set_claim(None, now());
    ladder::tell_incidents(&mut tx, &mut it, About::Released).await?;
    tx.save_break(&it).await?;
    actor.commit_audited(tx, "break.release", format!("break {id} of {}", it.pipeline)).await
}

pub async fn override_stop(store: &Store, actor: &Actor, id: i64, request: OverrideStop) -> Result<()> {
    let reason =
        reasons::checked(Some(request.reason))?.ok_or_else(|| Error::Invalid("an override needs a reason".into()))?;
    let run = request.run.filter(|run| !run.trim().is_empty()).map(|run| run.trim().parse::<RunName>()).transpose();
    let run = run.map_err(Error::invalid)?;
    let mut tx = store.write().await?;
    let mut it = lock(&mut tx, actor, id).await?;
    if !it.stops_line {
        return Err(Error::Conflict(format!("break {id} has not stopped the line")));
    }
    let what = match run {
        Some(run) if !actor.rights.has_on(&run.pipeline, Role::Operator) => {
            return Err(Error::Forbidden(format!("this needs the operator role on `{}` too", run.pipeline)));
        }
        Some(run) => {
            it.overrides.push(runs::find_run(&mut tx, actor, &run).await?.identity.name);
            format!("lets {run} deploy")
        }
        None => {
            it.stops_line = false;
            "lets the line go on".into()
        }
    };
    it.note(now(), format!("{} {what}: {reason}", actor.name));
    tx.save_break(&it).await?;
    if !it.stops_line {
        line_stops::mark_pull_requests(&mut tx, &it).await?;
    }
    actor.commit_audited(tx, "break.override", format!("break {id} of {} {what}: {reason}", it.pipeline)).await
}

fn key(salt: &str, address: &str) -> Digest {
    Digest::of(format!("claim {address} {salt}"))
}

/// With it the owner of the address can claim this one break, with no account.
pub fn link(context: &Context, id: i64, salt: &str, address: &str) -> String {
    format!("{}{}/confirm?as={}&key={}", context.url, api::break_path(id), in_url(address), key(salt, address))
}

/// Who has come by a link, and its break.
pub async fn by_link(store: &Store, id: i64, address: &str, given: &str, from: IpAddr) -> Result<(Actor, Break)> {
    let mut db = store.read().await?;
    let is_right = |salt: String| Digest::of(key(&salt, address).to_string()) == Digest::of(given);
    let is_right = db.salt_of_break(id).await?.is_some_and(is_right);
    let it = db
        .find_break(id)
        .await?
        .filter(|_| is_right)
        .ok_or_else(|| Error::NotFound("this link is not whole; open it from the mail again".into()))?;
    let rights = Rights { pipelines: [(it.pipeline.clone(), Role::Operator)].into(), ..Rights::default() };
    Ok((Actor::new(address, Via::Link, rights).at(from), it))
}
