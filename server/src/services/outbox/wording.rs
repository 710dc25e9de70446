//! What a message about a break says, apart from the channel that it goes by.

use askama::Template;
use pipeline_core::api::{self, Break};
use pipeline_core::breaks::Kind;
use pipeline_core::time::rounded;
use pipeline_store::About;

use crate::adapters::delivery_error::DeliveryError;
use crate::adapters::mail::Content;

const SHOWN: usize = 10;

pub struct Wording {
    /// The same for all messages about one break, so that mail programs keep them together.
    pub title: String,
    /// One sentence on what is new.
    pub news: String,
    /// Each with a heading. The lines are other people's text.
    pub sections: Vec<(&'static str, Vec<String>)>,
    pub link: String,
    pub claim_link: Option<String>,
}

fn some(lines: impl ExactSizeIterator<Item = String>) -> Vec<String> {
    let more = lines.len().checked_sub(SHOWN + 1).map(|more| format!("and {} more", more + 1));
    lines.take(SHOWN).chain(more).collect()
}

impl Wording {
    pub fn test(pipeline: &str, by: &str, url: &str) -> Self {
        let news = format!("{by} is checking this channel. Nothing is broken.");
        Self {
            title: format!("A test from {pipeline}"),
            news,
            sections: Vec::new(),
            link: format!("{url}{}", api::pipeline_path(pipeline)),
            claim_link: None,
        }
    }

    pub fn of(it: &Break, about: About, url: &str) -> Self {
        let age = rounded(it.closed_at.unwrap_or_else(crate::clock::now).since(it.opened_at));
        let news = match (about, &it.fixed_by) {
            (About::Fixed, Some(fix)) => format!("Fixed by {}, after {age}.", it.run(fix)),
            (About::Fixed, None) => {
                format!("Closed after {age}: the stage or its branch is gone, or the stage is now allowed to fail.")
            }
            (About::Culprit, _) => "The bisect has found the culprit.".into(),
            (About::Claimed, _) => "This break has been claimed.".into(),
            (About::Released, _) => "The owner has given this break up.".into(),
            (About::HandedOver, _) => "This break has been handed to you.".into(),
            (About::Error, _) => format!("The machinery failed in {}; no commit is to blame.", it.run(&it.latest)),
            (About::Rung(1), _) => format!("It went red in {}.", it.run(&it.first)),
            (About::Rung(_), _) => format!("It has been red for {age}, since {}.", it.run(&it.first)),
        };
        let commit = pipeline_core::people::Commit::in_one_line;
        let mut sections = Vec::new();
        if about != About::Fixed {
            let suspects = if it.culprit.is_none() && it.kind != Kind::Error { &it.suspects[..] } else { &[] };
            let owner = it
                .claim
                .as_ref()
                .map(|claim| [Some(claim.by.clone()), claim.note.clone()].into_iter().flatten().collect());
            sections = vec![
                (
                    "Why",
                    it.first.reason.iter().flat_map(|reason| reason.lines().take(SHOWN)).map(String::from).collect(),
                ),
                ("Culprit", it.culprit_commit().map(commit).into_iter().collect()),
                ("To take it back", it.revert.clone().into_iter().collect()),
                ("Suspects", some(suspects.iter().map(commit))),
                ("Bisect", it.bisect.summary().filter(|_| it.culprit.is_none()).into_iter().collect()),
                ("Owner", owner.unwrap_or_default()),
                ("Newly failing tests", some(it.new_failures.iter().cloned())),
                ("From the log", it.log_lines.clone()),
            ];
            sections.retain(|(_, lines)| !lines.is_empty());
        }
        let news = if it.stops_line { news + " The line is stopped." } else { news };
        Self {
            title: it.title.clone(),
            news,
            sections,
            link: format!("{url}{}", api::break_path(it.id)),
            claim_link: None,
        }
    }

    pub fn mail(&self) -> Result<Content, DeliveryError> {
        Ok(Content {
            subject: self.title.clone(),
            text: self.text(),
            html: self.html().map_err(DeliveryError::lasting)?,
        })
    }

    fn text(&self) -> String {
        let section = |(heading, lines): &(&str, Vec<String>)| format!("\n{heading}:\n  {}\n", lines.join("\n  "));
        let claim = self.claim_link.as_ref().map(|link| format!("Claim it: {link}\n")).unwrap_or_default();
        format!(
            "{}. {}\n{}\n{claim}See it: {}\n",
            self.title,
            self.news,
            self.sections.iter().map(section).collect::<String>(),
            self.link
        )
    }

    fn html(&self) -> askama::Result<String> {
        #[derive(Template)]
        #[template(path = "mail.html")]
        struct Mail<'a> {
            it: &'a Wording,
        }
        Mail { it: self }.render()
    }
}
