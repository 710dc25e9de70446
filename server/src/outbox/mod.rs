//! Delivers what waits in the outbox: each recipient's messages in order, with retries.

pub mod channels;
mod forges;
mod http;
mod mail;
mod wording;

use std::sync::Arc;
use std::time::Duration;

use pipeline_core::api::{ForgeState, SetForge};

pub use self::forges::Target;
pub use self::http::root_cause;
use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::lanes::Lanes;
use crate::secrets::{self, Scope};
use crate::store::{Db, Letter, Message, Topic};
use crate::{breaks, now, pipelines};

const FORGE: &str = "FORGE";
const GIVE_UP_AFTER: Duration = Duration::from_secs(24 * 3600);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Why a message was not delivered.
pub struct Trouble {
    pub error: String,
    /// The same message would be refused again.
    is_final: bool,
    /// What the service asks for.
    wait: Duration,
}

impl Trouble {
    fn passing(error: impl ToString) -> Self {
        Self { error: error.to_string(), is_final: false, wait: Duration::ZERO }
    }

    fn lasting(error: impl ToString) -> Self {
        Self { is_final: true, ..Self::passing(error) }
    }
}

impl From<Error> for Trouble {
    fn from(error: Error) -> Self {
        match error {
            // Someone may yet push the missing branch, or repair the server.
            Error::Source(_) | Error::Internal(_) => Self::passing(error),
            _ if error.is_transient() => Self::passing(error),
            _ => Self::lasting(error),
        }
    }
}

pub async fn deliver(app: Arc<App>) {
    let (mut news, mut lanes) = (app.store.subscribe(Topic::Outbox), Lanes::new());
    loop {
        match async { app.store.read().await?.next_letters().await }.await {
            Err(error) => lanes.look_again_soon(&error),
            Ok(letters) => {
                for letter in letters {
                    let lane = format!("the outbox of {} {}", letter.pipeline, letter.lane);
                    if letter.due_at.is_some_and(|due| lanes.is_due(due.since(now()))) && lanes.is_ready(&lane) {
                        lanes.start(lane, send(app.clone(), letter));
                    }
                }
            }
        }
        if !lanes.wait(&app, &mut news).await {
            return;
        }
    }
}

async fn try_once(app: &App, letter: &Letter) -> Result<(), Trouble> {
    match &letter.message {
        Message::CommitStatus(status) => {
            let target = forge_of(app, &mut app.store.read().await?, &letter.pipeline).await?;
            // Without one, the pipeline reports to no forge any more.
            if let Some(target) = target { target.post(app, status).await } else { Ok(()) }
        }
        Message::Notice(notice) => channels::notify(app, notice, letter.id).await,
        Message::Trigger { pipeline, break_id, rung } => {
            Ok(breaks::ladder::trigger(app, pipeline, *break_id, *rung).await?)
        }
        Message::Commands { remedy, break_id, rung } => {
            Ok(breaks::ladder::run_commands(app, &letter.pipeline, remedy, *break_id, *rung).await?)
        }
        Message::Mail { id, to, subject, body, run } => {
            let settings = app.config.mail.as_ref().ok_or_else(|| Trouble::lasting(channels::NO_MAIL))?;
            let link = format!("{}{}", app.url, pipeline_core::api::run_path(run));
            let wording = wording::Wording {
                title: subject.clone(),
                news: body.clone(),
                sections: Vec::new(),
                link,
                claim_link: None,
            };
            mail::send(settings, to, &wording, mail::Thread { own: id.clone(), root: None }).await
        }
    }
}

async fn send(app: Arc<App>, letter: Letter) -> Result<()> {
    let sent = try_once(&app, &letter).await;
    let mut tx = app.store.write().await?;
    match sent {
        Ok(()) => tx.letter_delivered(&letter).await?,
        Err(Trouble { error, is_final, wait }) => {
            tracing::warn!("a message of {} was not delivered: {error}", letter.pipeline);
            let pause = (Duration::from_secs(1) * 2u32.pow(letter.tries.min(12))).min(LONGEST_PAUSE).max(wait);
            let tries_again = !is_final && now().since(letter.created_at) < GIVE_UP_AFTER;
            tx.defer_letter(letter.id, &error, tries_again.then(|| now() + pause)).await?;
        }
    }
    tx.commit().await
}

pub async fn forge_of(app: &App, db: &mut Db, pipeline: &str) -> Result<Option<Target>> {
    let stored = secrets::read(app, db, &Scope::Source(pipeline.into()), FORGE).await?;
    stored.map(|json| serde_json::from_str(json.expose()).map_err(Error::internal)).transpose()
}

/// With `None` the pipeline stops reporting.
pub async fn set_forge(app: &App, actor: &Actor, name: &str, request: Option<SetForge>) -> Result<()> {
    let (scope, (_sealing, mut tx)) = (Scope::Source(name.into()), app.write_secrets().await?);
    let pipeline = pipelines::find(&mut tx, actor, name).await?;
    let source = tx.plan(pipeline.definition).await?.definition.source.clone();
    let source =
        source.ok_or_else(|| Error::Invalid(format!("`{name}` has no source, so it has no commits to report on")))?;
    match request.map(|request| Target::new(request, &source.git)).transpose()? {
        Some(target) => drop(
            secrets::put(
                app,
                &mut tx,
                actor,
                &scope,
                FORGE,
                &serde_json::to_string(&target).map_err(Error::internal)?.into(),
            )
            .await?,
        ),
        None => drop(tx.remove_secret(&scope.to_string(), FORGE).await?),
    }
    tx.hurry_letters(name, now()).await?;
    tx.commit_as(actor, "forge.set", name).await
}

pub async fn forge_state(app: &App, db: &mut Db, name: &str) -> Result<Option<ForgeState>> {
    let Some(Target { kind, api, repository, .. }) = forge_of(app, db, name).await? else { return Ok(None) };
    let letters = db.letters(name).await?;
    let pending = letters.iter().filter(|letter| letter.due_at.is_some()).count();
    Ok(Some(ForgeState {
        kind,
        api,
        repository,
        pending,
        last_error: letters.into_iter().rev().find_map(|letter| letter.error),
    }))
}
