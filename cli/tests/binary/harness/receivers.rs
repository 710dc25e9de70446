//! Where messages arrive: a real SMTP server, and an HTTP server that keeps what it is sent.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use serde_json::Value;

use super::{Process, Sandbox, project, serve_http, wait_for};

#[derive(Debug, Clone, serde::Deserialize)]
pub struct Mail {
    pub to: String,
    pub headers: BTreeMap<String, String>,
    pub plain: String,
    pub html: String,
}

pub struct Mailbox {
    process: Process,
    /// For the server.
    pub config: String,
    _sandbox: Sandbox,
}

impl Mailbox {
    /// `security` is `none`, `starttls` or `tls`. The last two want a login, by a password or by XOAUTH2.
    pub fn new(security: &str) -> Self {
        let sandbox = Sandbox::new();
        sandbox.make_certificates();
        let process = sandbox
            .spawn(sandbox.command("python3").arg(project().join("cli/tests/binary/harness/mailbox.py")).arg(security));
        let port: u16 = wait_for("aiosmtpd", || process.stdout().split_once('\n')?.0.parse().ok());
        let mut config = format!(
            "[mail]\nhost = '127.0.0.1'\nport = {port}\nsecurity = '{security}'\nfrom = 'CI <ci@example.org>'\n"
        );
        if security != "none" {
            config += &format!(
                "user = 'ci'\npassword = 'the-mail-password'\nca_file = '{}'\n",
                sandbox.path("ca.pem").display()
            );
        }
        Self { process, config, _sandbox: sandbox }
    }

    pub fn all(&self) -> Vec<Mail> {
        self.process.stdout().lines().skip(1).filter_map(|line| serde_json::from_str(line).ok()).collect()
    }

    pub fn to(&self, user: &str) -> Vec<Mail> {
        self.all().into_iter().filter(|mail| mail.to == format!("{user}@example.org")).collect()
    }

    /// Waits for a mail with these words.
    #[track_caller]
    pub fn await_mail(&self, user: &str, words: &str) -> Mail {
        wait_for(&format!("a mail to {user} with `{words}`"), || {
            self.to(user).into_iter().find(|mail| mail.plain.contains(words))
        })
    }
}

#[derive(Debug, Clone)]
pub struct Post {
    pub path: String,
    pub head: Vec<String>,
    pub body: String,
    pub json: Value,
}

/// What Discord, Teams and PagerDuty each require of a post.
fn keeps_rules(path: &str, json: &Value) -> bool {
    let card = &json["attachments"][0];
    match path {
        "/discord" => json["content"].as_str().is_some_and(|text| (1..=2000).contains(&text.encode_utf16().count())),
        "/teams" => {
            json["type"] == "message"
                && card["contentType"] == "application/vnd.microsoft.card.adaptive"
                && card["content"]["type"] == "AdaptiveCard"
                && json.to_string().len() <= 28_000
        }
        "/enqueue" => match json["event_action"].as_str() {
            Some("trigger") => ["summary", "source", "severity"].iter().all(|key| json["payload"][key].is_string()),
            Some("acknowledge" | "resolve") => json["dedup_key"].is_string(),
            _ => false,
        },
        _ => true,
    }
}

/// It answers the first post to `/fickle` with 503, and each to `/moved` with a redirect.
pub struct Posts {
    pub url: String,
    seen: Arc<Mutex<Vec<Post>>>,
}

impl Posts {
    pub fn new() -> Self {
        let seen = Arc::<Mutex<Vec<Post>>>::default();
        let shared = seen.clone();
        let address = serve_http(move |head, body| {
            let mut seen = shared.lock().unwrap();
            let path = head[0].split(' ').nth(1).unwrap().to_owned();
            let json = serde_json::from_str(&body).unwrap_or_default();
            let status = match path.as_str() {
                _ if !keeps_rules(&path, &json) => return ("400 Bad Request".into(), Vec::new()),
                "/moved" => "307 Moved\r\nLocation: /elsewhere",
                "/fickle" if seen.iter().all(|post| post.path != path) => "503 Later",
                _ => "200 OK",
            };
            seen.push(Post { path, head: head.into(), json, body });
            (status.into(), Vec::new())
        });
        Self { url: format!("http://{address}"), seen }
    }

    pub fn at(&self, path: &str) -> Vec<Post> {
        self.seen.lock().unwrap().iter().filter(|post| post.path.starts_with(path)).cloned().collect()
    }

    #[track_caller]
    pub fn await_posts(&self, path: &str, count: usize) -> Vec<Post> {
        wait_for(path, || Some(self.at(path)).filter(|posts| posts.len() >= count))
    }
}
