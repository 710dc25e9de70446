//! Owning a break: from the API, or by the link in a mail.

use std::net::IpAddr;

use pipeline_core::access::{Rights, Role};
use pipeline_core::api::{self, ClaimBreak};
use pipeline_core::breaks::{Break, Claim, DEFAULT_HOLD, Recipient};
use pipeline_core::ids::Digest;
use pipeline_core::names::{self};
use pipeline_core::quoting::in_url;
use pipeline_core::time::{exact, parse_duration};
use pipeline_core::wording::shortened;

use super::{ladder, missing};
use crate::access::{Actor, Via};
use crate::app::App;
use crate::error::{Error, Result};
use crate::store::{About, Tx};
use crate::{environments, now};

/// An open break that the actor may work on.
pub async fn lock(tx: &mut Tx, actor: &Actor, id: i64) -> Result<Break> {
    let it = tx.lock_break(id).await?.filter(|it| actor.sees(&it.pipeline)).ok_or_else(|| missing(id))?;
    if !actor.rights.has_on(&it.pipeline, Role::Operator) {
        return Err(Error::Forbidden(format!("this needs the operator role on `{}`", it.pipeline)));
    }
    if it.is_open() { Ok(it) } else { Err(Error::Conflict(format!("break {id} is closed"))) }
}

pub async fn claim(app: &App, actor: &Actor, id: i64, request: ClaimBreak) -> Result<()> {
    let given = |text: Option<String>| text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
    let duration = |text: String| {
        parse_duration(&text)
            .ok_or_else(|| Error::Invalid(format!("`{}` is not a duration such as `2h`", shortened(&text))))
    };
    let (hold, note) = (given(request.hold).map(duration).transpose()?, environments::reason(request.note)?);
    let to = given(request.to).filter(|to| *to != actor.name);
    to.iter().filter(|to| !Recipient::is_address(to)).try_for_each(|to| names::check_identity("a person", to))?;

    let mut tx = app.store.write().await?;
    let mut it = lock(&mut tx, actor, id).await?;
    let (hold, now) = (hold.or(it.ladder.escalation.hold).unwrap_or(DEFAULT_HOLD), now());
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
    it.ladder
        .set_claim(Some(Claim { by: to.clone().unwrap_or(actor.name.clone()), at: now, until: now + hold, note }), now);
    if to.is_some() && app.config.mail.is_some() {
        ladder::tell(&mut tx, &mut it, &[Recipient::Owner], About::HandedOver).await?;
    }
    tx.save_break(&it).await?;
    tx.commit_as(actor, "break.claim", format!("break {id} of {}: {what}", it.pipeline)).await
}

pub async fn release(app: &App, actor: &Actor, id: i64) -> Result<()> {
    let mut tx = app.store.write().await?;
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
    tx.save_break(&it).await?;
    tx.commit_as(actor, "break.release", format!("break {id} of {}", it.pipeline)).await
}

fn key(salt: &str, address: &str) -> Digest {
    Digest::of(format!("claim {address} {salt}"))
}

/// With it the owner of the address can claim this one break, with no account.
pub fn link(app: &App, id: i64, salt: &str, address: &str) -> String {
    format!("{}{}/confirm?as={}&key={}", app.url, api::break_path(id), in_url(address), key(salt, address))
}

/// Who has come by a link, and its break.
pub async fn by_link(app: &App, id: i64, address: &str, given: &str, from: IpAddr) -> Result<(Actor, Break)> {
    let mut db = app.store.read().await?;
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
