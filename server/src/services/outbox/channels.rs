//! Takes a message about a break to one recipient: by mail, a chat service, PagerDuty or a signed webhook.

use hmac::{Hmac, KeyInit, Mac};
use pipeline_core::api::{self, Break, TestedChannel};
use pipeline_core::definition::{Definition, Recipient, Stage};
use pipeline_core::ids::Digest;
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::cut;
use pipeline_store::{About, Notice, Scope};
use serde_json::{Value, json};
use url::Url;

use super::wording::Wording;
use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::http_client;
use crate::adapters::mail::{self, NO_MAIL, Thread};
use crate::clock::now;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::random::random;
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{breaks, pipelines, secrets};

/// In a [`Scope::Source`].
const SIGNING_KEY: &str = "SIGNING_KEY";

struct Delivery<'a> {
    pipeline: &'a str,
    to: &'a Recipient,
    wording: Wording,
    /// `None` in a test of the channel.
    about: Option<(&'a Break, About)>,
    /// The same for all that this recipient gets about the break.
    subject_id: String,
    /// The same at each try.
    id: String,
    is_first: bool,
}

pub(super) async fn notify(context: &Context, notice: &Notice, entry: i64) -> Result<(), DeliveryError> {
    let mut db = context.store.read().await?;
    let (Some(it), Some(salt)) = (db.find_break(notice.break_id).await?, db.salt_of_break(notice.break_id).await?)
    else {
        return Ok(());
    };
    drop(db);
    let it = Break::from(it);
    let Notice { to, about, is_first, .. } = notice;
    let mut wording = Wording::of(&it, *about, &context.url);
    if let (Recipient::Mail(address), true) = (to, it.open) {
        wording.claim_link = Some(breaks::claims::link(context, it.id, &salt, address));
    }
    let subject_id = format!("break-{}-{}", it.id, Digest::of(format!("thread {salt} {to:?}")).short());
    let id = format!("{subject_id}-{entry}");
    send(
        context,
        Delivery {
            pipeline: &it.pipeline,
            to,
            wording,
            about: Some((&it, *about)),
            subject_id,
            id,
            is_first: *is_first,
        },
    )
    .await
}

async fn send(context: &Context, delivery: Delivery<'_>) -> Result<(), DeliveryError> {
    let Delivery { to, wording, subject_id, id, .. } = &delivery;
    let post = |url: &str, body: &Value| Ok::<_, DeliveryError>(context.http.get()?.post(url).json(body));
    match to {
        Recipient::Culprits | Recipient::Owner => {
            Err(DeliveryError::lasting("it stands for people only once there is a break"))
        }
        Recipient::Mail(address) => {
            let settings = context.config.mail.as_ref().ok_or_else(|| DeliveryError::lasting(NO_MAIL))?;
            let thread = match delivery.is_first {
                true => Thread { own: subject_id.clone(), root: None },
                false => Thread { own: id.clone(), root: Some(subject_id.clone()) },
            };
            mail::send(&context.http, settings, address, wording.mail()?, thread).await
        }
        Recipient::Chat(_) | Recipient::Teams(_) | Recipient::Discord(_) => {
            let url = allowed_url(context, &delivery).await?;
            let body = match to {
                Recipient::Teams(_) => wording.for_teams(),
                Recipient::Discord(_) => wording.for_discord(),
                _ => wording.for_chat(&url),
            };
            http_client::send(post(url.as_str(), &body)?, "the chat", url.as_str()).await
        }
        Recipient::Webhook(_) => {
            let url = allowed_url(context, &delivery).await?;
            let key = signing_key(context, delivery.pipeline).await?;
            let body = webhook_body(&delivery).to_string();
            let mut mac =
                Hmac::<sha2::Sha256>::new_from_slice(key.expose().as_bytes()).map_err(DeliveryError::lasting)?;
            mac.update(body.as_bytes());
            let request = context
                .http
                .get()?
                .post(url.clone())
                .header("content-type", "application/json")
                .header("x-pipeline-delivery", id);
            let request = request
                .header("x-pipeline-signature-256", format!("sha256={}", hex::encode(mac.finalize().into_bytes())));
            http_client::send(request.body(body), "the webhook", url.as_str()).await
        }
        Recipient::PagerDuty(_) => {
            let key = target(context, &delivery).await?;
            // A test raises an alert and takes it back.
            let actions: &[&str] = match delivery.about {
                None => &["trigger", "resolve"],
                Some((_, About::Fixed)) => &["resolve"],
                Some((_, About::Claimed)) => &["acknowledge"],
                // An incident that is acknowledged pages nobody again, so it makes way for a new one.
                Some((_, About::Released)) => &["resolve", "trigger"],
                Some(_) => &["trigger"],
            };
            for action in actions {
                let event = pagerduty_event(&delivery, &key, action);
                http_client::send(post(context.config.pagerduty_url.as_str(), &event)?, "PagerDuty", key.expose())
                    .await?;
            }
            Ok(())
        }
    }
}

fn webhook_body(Delivery { pipeline, wording, about, id, .. }: &Delivery<'_>) -> Value {
    let (event, rung) = match about.map(|(_, about)| about) {
        None => ("test", None),
        Some(About::Rung(number)) => ("rung", Some(number)),
        Some(About::Fixed) => ("fixed", None),
        Some(_) => ("error", None),
    };
    json!({
        "event": event, "rung": rung, "id": id, "sent_at": now(), "pipeline": pipeline,
        "text": wording.slack_text(), "url": wording.link, "break": about.map(|(it, _)| it),
    })
}

fn pagerduty_event(
    Delivery { pipeline, wording, about, subject_id, .. }: &Delivery<'_>,
    key: &Secret,
    action: &str,
) -> Value {
    let mut event = json!({ "routing_key": key.expose().trim(), "event_action": action, "dedup_key": subject_id });
    if action == "trigger" {
        let details: serde_json::Map<_, _> =
            wording.sections.iter().map(|(heading, lines)| (heading.to_string(), lines.join("\n").into())).collect();
        let severity = if about.is_some() { "error" } else { "info" };
        event["payload"] = json!({ "summary": cut(&wording.title, 1024), "source": pipeline, "severity": severity, "custom_details": details });
        event["links"] = json!([{ "href": wording.link, "text": "The break" }]);
    }
    event
}

async fn target(context: &Context, delivery: &Delivery<'_>) -> Result<Secret, DeliveryError> {
    let Some(name) = delivery.to.secret() else { return Ok(delivery.to.target().unwrap_or_default().into()) };
    let naming_it = Stage { secrets: vec![name.into()], ..Stage::default() };
    let found = secrets::for_stage(context, &mut context.store.read().await?, delivery.pipeline, &naming_it).await?;
    found
        .map_err(|lack| DeliveryError::passing(lack.to_string().trim_end_matches(", then retry")))?
        .remove(name)
        .ok_or_else(|| DeliveryError::lasting("no such secret"))
}

async fn allowed_url(context: &Context, delivery: &Delivery<'_>) -> Result<Url, DeliveryError> {
    check_url(&context.config, delivery.to, target(context, delivery).await?.expose()).map_err(DeliveryError::lasting)
}

#[derive(Debug, thiserror::Error)]
enum UrlRefused {
    #[error("its target is not an http or https URL")]
    NotHttp,
    #[error("{host} is not on the server's allow-list; start the server with `--notify-allow {host}`")]
    NotAllowed { host: String },
}

/// The server's own operators need not be on its list.
fn check_url(config: &Config, to: &Recipient, text: &str) -> Result<Url, UrlRefused> {
    let url = Url::parse(text.trim())
        .ok()
        .filter(|url| matches!(url.scheme(), "http" | "https"))
        .ok_or(UrlRefused::NotHttp)?;
    let host = url.host_str().unwrap_or_default();
    let port = url.port_or_known_default().unwrap_or_default();
    let admits = |entry: &String| {
        let entry = entry.to_lowercase();
        let entry = entry.strip_suffix(&format!(":{port}")).unwrap_or(&entry);
        entry == host || entry.strip_prefix("*.").is_some_and(|domain| host.ends_with(&format!(".{domain}")))
    };
    match config.operators.contains(to) || config.notify_allow.iter().any(admits) {
        true => Ok(url),
        false => Err(UrlRefused::NotAllowed { host: host.into() }),
    }
}

fn named_by(definition: &Definition) -> Vec<Recipient> {
    let mut named: Vec<Recipient> = Vec::new();
    for recipient in definition.escalation.iter().flat_map(|it| &it.rungs).flat_map(|rung| &rung.notify) {
        named.extend((!named.contains(recipient)).then(|| recipient.clone()));
    }
    named
}

/// What the pipeline's ladder names and this server will not deliver to.
pub fn warnings(config: &Config, definition: &Definition) -> Vec<String> {
    let warning = |to: &Recipient| match to {
        Recipient::Chat(url) | Recipient::Teams(url) | Recipient::Discord(url) | Recipient::Webhook(url)
            if to.secret().is_none() =>
        {
            check_url(config, to, url).err().map(|refusal| refusal.to_string())
        }
        _ => (to.kind() == "mail" && config.mail.is_none()).then(|| NO_MAIL.into()),
    };
    named_by(definition).iter().filter_map(warning).collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

/// It is made at its first use.
pub async fn signing_key(context: &Context, pipeline: &str) -> Result<Secret> {
    let scope = Scope::Source(pipeline.into());
    let (_sealing, mut tx) = context.write_secrets().await?;
    if let Some(key) = secrets::read(context, &mut tx, &scope, SIGNING_KEY).await? {
        return Ok(key);
    }
    let key = Secret::from(hex::encode(random::<32>()));
    secrets::put(context, &mut tx, &Actor::server(), &scope, SIGNING_KEY, &key).await?;
    Ok(tx.commit().await.map(|()| key)?)
}

/// Not by way of the outbox, since someone is waiting for the answer.
pub async fn test(
    context: &Context,
    actor: &Actor,
    name: &str,
    mut recipients: Vec<Recipient>,
) -> Result<Vec<api::TestedChannel>> {
    let mut tx = context.store.write().await?;
    let pipeline = pipelines::find(&mut tx, actor, name).await?;
    if recipients.is_empty() {
        recipients = named_by(&tx.plan(pipeline.definition).await?.definition);
        recipients.retain(|to| !matches!(to, Recipient::Culprits | Recipient::Owner));
    }
    if !(1..=50).contains(&recipients.len()) {
        return Err(Error::Invalid(format!(
            "name from 1 to 50 channels; without any, those in the ladder of `{name}` are tested"
        )));
    }
    actor.commit_audited(tx, "notify.test", name).await?;
    let test = async |to: &Recipient| {
        let id = format!("test-{}", hex::encode(random::<8>()));
        let wording = Wording::test(name, &actor.name, &context.url);
        let delivery =
            Delivery { pipeline: name, to, wording, about: None, subject_id: id.clone(), id, is_first: true };
        TestedChannel { to: to.to_string(), error: send(context, delivery).await.err().map(|trouble| trouble.error) }
    };
    let mut tests = Vec::new();
    for to in &recipients {
        tests.push(test(to));
    }
    Ok(futures_util::future::join_all(tests).await)
}
