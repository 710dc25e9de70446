//! A message about a break in the form that each chat service takes. People's text mentions nobody in any of them.

use pipeline_core::text::wording::cut;
use serde_json::{Value, json};
use url::Url;

use super::wording::Wording;

/// The length of a message on Discord.
const DISCORD_LIMIT: usize = 2000;

/// Teams takes about 28 KB.
const TEAMS_LIMIT: usize = 20_000;

/// A zero-width space ends a mention, which Mattermost finds even inside code.
fn without_mentions(text: &str) -> String {
    text.replace('@', "@\u{200b}")
}

fn as_code(text: &str) -> String {
    format!("`{}`", text.trim().replace('`', "'").replace(char::is_control, " "))
}

/// Mattermost's incoming webhooks end in `/hooks/` and an id of 26 characters.
fn is_mattermost(url: &Url) -> bool {
    let is_id = |id: &str| id.len() == 26 && id.bytes().all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit());
    url.path().rsplit_once("/hooks/").is_some_and(|(_, id)| is_id(id))
}

impl Wording {
    fn shown_sections(&self) -> impl Iterator<Item = &(&'static str, Vec<String>)> {
        self.sections.iter().filter(|(heading, _)| *heading != "From the log")
    }

    fn link_text(&self) -> &'static str {
        if self.shown_sections().next().is_none() { "Open" } else { "See it, or claim it" }
    }

    /// The title and the news, then each section. `escape` is for all that a person may have written.
    fn paragraphs(&self, escape: impl Fn(&str) -> String) -> Vec<String> {
        let section = |(heading, lines): &(&str, Vec<String>)| {
            let separator = if lines.len() > 1 { "\n" } else { " " };
            format!("{heading}:{separator}{}", Vec::from_iter(lines.iter().map(|it| as_code(&escape(it)))).join("\n"))
        };
        let opening = format!("{} {}", as_code(&escape(&self.title)), escape(&self.news));
        [opening].into_iter().chain(self.shown_sections().map(section)).collect()
    }

    pub fn slack_text(&self) -> String {
        let escape =
            |text: &str| without_mentions(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
        format!("{}\n<{}|{}>", self.paragraphs(escape).join("\n"), self.link, self.link_text())
    }

    /// Mattermost shows an entity inside code as it is written, but rewrites Slack's `<!here>` and `<url|text>` there.
    fn mattermost_text(&self) -> String {
        let escape = |text: &str| {
            let text = without_mentions(text).replace("<!", "<\u{200b}!").replace("<@", "<\u{200b}@");
            if text.contains('<') { text.replace('|', "¦") } else { text }
        };
        format!("{}\n[{}]({})", self.paragraphs(escape).join("\n"), self.link_text(), self.link)
    }

    pub fn for_chat(&self, url: &Url) -> Value {
        let text = if is_mattermost(url) { self.mattermost_text() } else { self.slack_text() };
        json!({ "text": text, "unfurl_links": false })
    }

    pub fn for_discord(&self) -> Value {
        const WITHOUT_EMBEDS: u32 = 1 << 2;
        let link = format!("[{}](<{}>)", self.link_text(), self.link);
        let mut content = String::new();
        let paragraphs = self.paragraphs(|text| cut(text, 300));
        // Whole lines, so that no piece of code is left open.
        for line in paragraphs.iter().flat_map(|paragraph| paragraph.lines()) {
            if [&content, line, "\n", &link].concat().encode_utf16().count() > DISCORD_LIMIT {
                break;
            }
            content += &format!("{line}\n");
        }
        json!({ "content": content + &link, "allowed_mentions": { "parse": [] }, "flags": WITHOUT_EMBEDS })
    }

    /// An Adaptive Card, for a webhook of Workflows. Unlike a text block, a text run is never read as Markdown.
    pub fn for_teams(&self) -> Value {
        let block = |text: &str, weight: &str, font: &str| {
            let run = json!({ "type": "TextRun", "text": cut(text, 300), "weight": weight, "fontType": font });
            json!({ "type": "RichTextBlock", "inlines": [run] })
        };
        let sections = self.shown_sections().flat_map(|(heading, lines)| {
            let lines = lines.iter().map(|line| block(line, "Default", "Monospace"));
            [block(heading, "Bolder", "Default")].into_iter().chain(lines)
        });
        let opening = [block(&self.title, "Bolder", "Default"), block(&self.news, "Default", "Default")];
        let mut size = 0;
        let body = Vec::from_iter(opening.into_iter().chain(sections).take_while(|block| {
            size += block.to_string().len();
            size <= TEAMS_LIMIT
        }));
        let open = json!({ "type": "Action.OpenUrl", "title": self.link_text(), "url": self.link });
        let card = json!({ "type": "AdaptiveCard", "version": "1.4", "body": body, "actions": [open] });
        let attachment = json!({ "contentType": "application/vnd.microsoft.card.adaptive", "content": card });
        json!({ "type": "message", "attachments": [attachment] })
    }
}
