//! `notify`.

use pipeline_core::api::{self, Notification, Notifications, SigningKey, TestChannels, TestedChannels};
use pipeline_core::definition::Recipient;

use super::status::show;
use crate::arguments::Notify;
use crate::client::Client;
use crate::failure::{Failure, NOT_PASSED, Result};
use crate::terminal::say_table;

pub async fn run(command: Notify) -> Result {
    let client = Client::from_environment()?;
    let path = |name: &str, rest| format!("{}/notifications{rest}", api::pipeline_path(name));
    match command {
        Notify::Test { name, mail, chat, teams, discord, webhook, pagerduty, format } => {
            let channels = [
                ("chat", &chat),
                ("teams", &teams),
                ("discord", &discord),
                ("webhook", &webhook),
                ("pagerduty", &pagerduty),
            ];
            let channels = channels
                .into_iter()
                .flat_map(|(kind, targets)| targets.iter().map(move |target| Recipient::channel(kind, target)));
            let to = mail
                .iter()
                .map(|address| Recipient::from_word(address))
                .chain(channels)
                .collect::<Result<_, _>>()
                .map_err(Failure::new)?;
            let tested: TestedChannels = client.post(&path(&name, "/test"), &TestChannels { to }).await?;
            let is_well = tested.results.iter().all(|result| result.error.is_none());
            show(tested, format, |TestedChannels { results }| {
                results.iter().for_each(|it| {
                    say!(
                        "{}",
                        it.error.as_ref().map_or(format!("✓ {}", it.to), |error| format!("✗ {}: {error}", it.to))
                    )
                });
            })?;
            if is_well { Ok(()) } else { Err(Failure::Exit(NOT_PASSED)) }
        }
        Notify::List { name, format } => {
            show(client.get(&path(&name, "")).await?, format, |Notifications { notifications, .. }| {
                table(&notifications)
            })
        }
        Notify::Key { name, format } => {
            show(client.post(&path(&name, "/key"), &()).await?, format, |SigningKey { key }| say!("{}", key.expose()))
        }
    }
}

pub fn table(notifications: &[Notification]) {
    let row = |it: &Notification| {
        let state =
            [Some(it.state_in_words()), it.error.as_deref()].into_iter().flatten().collect::<Vec<_>>().join(": ");
        [it.break_id.to_string(), it.created_at.to_the_minute(), it.to.clone(), it.about.clone(), state]
    };
    say_table(["BREAK", "WRITTEN", "TO", "ABOUT", "STATE"], notifications.iter().map(row));
}
