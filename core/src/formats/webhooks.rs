//! Webhooks: who sent one, and what it says.
//!
//! What it says is only a hint. Git decides what is built, so nothing here is trusted for more than
//! where to look.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::percent_decode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::Sha256;

use super::merge_queue::{QueueEntry, is_merge_queue};
use crate::ids::Digest;
use crate::secret::Secret;
use crate::text::wording::shortened;

/// As much as GitHub and GitLab send.
pub const MAX_BODY: u64 = 25 * 1024 * 1024;

/// Of a push of more refs, the rest are found by comparing with git all the same.
const MAX_MOVES: usize = 200;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Forge {
    Github,
    Gitlab,
    /// Forgejo too.
    #[serde(alias = "forgejo")]
    Gitea,
    Bitbucket,
    /// A plain git server with our post-receive hook.
    Git,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Hint {
    Moved {
        #[serde(rename = "ref")]
        git_ref: String,
        /// Not every event says where to.
        after: Option<String>,
    },
    Deleted {
        #[serde(rename = "ref")]
        git_ref: String,
    },
    PullRequest {
        number: u64,
        is_open: bool,
        /// Where it comes from, if that is a branch of the same repository.
        own_branch: Option<String>,
        /// The branch that it is to be merged into.
        #[serde(default)]
        base_branch: Option<String>,
    },
    Ping,
    /// An event that has nothing to do with refs.
    Other {
        event: String,
    },
}

/// One request, as far as it matters here.
pub struct Delivery<'a> {
    pub forge: Forge,
    pub header: &'a dyn Fn(&str) -> Option<&'a str>,
    pub body: &'a [u8],
}

impl Forge {
    pub const ALL: [Self; 5] = [Self::Github, Self::Gitlab, Self::Gitea, Self::Bitbucket, Self::Git];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Github => "github",
            Self::Gitlab => "gitlab",
            Self::Gitea => "gitea",
            Self::Bitbucket => "bitbucket",
            Self::Git => "git",
        }
    }

    /// The ref under which the forge shows a pull request. Bitbucket has none, and gets GitHub's name.
    pub fn pull_request_ref(self, number: u64) -> String {
        format!("refs/{}/{number}/head", if self == Self::Gitlab { "merge-requests" } else { "pull" })
    }
}

pub fn is_pull_request(git_ref: &str) -> bool {
    (git_ref.starts_with("refs/pull/") || git_ref.starts_with("refs/merge-requests/")) && git_ref.ends_with("/head")
}

/// Whether the ref holds a change that is not merged yet: a pull request, or its entry in a merge queue.
pub fn is_unmerged(git_ref: &str) -> bool {
    is_pull_request(git_ref) || is_merge_queue(git_ref)
}

/// `42`, for `refs/pull/42/head` and for that pull request's entry in a merge queue.
pub fn pull_request_number(git_ref: &str) -> Option<&str> {
    let in_queue = || QueueEntry::of(git_ref).map(|entry| entry.number);
    git_ref.split('/').nth(2).filter(|_| is_pull_request(git_ref)).or_else(in_queue)
}

/// The comparison takes the same time wherever the two differ.
fn is_signature(key: &[u8], parts: &[&[u8]], signature: &[u8]) -> bool {
    Hmac::<Sha256>::new_from_slice(key).is_ok_and(|mut mac| {
        parts.iter().for_each(|part| mac.update(part));
        mac.verify_slice(signature).is_ok()
    })
}

#[derive(Debug, thiserror::Error)]
pub enum BadWebhook {
    #[error("the body is not the forge's JSON: {0}")]
    NotJson(#[from] serde_json::Error),
    #[error("no header names the event")]
    NoEvent,
}

impl<'a> Delivery<'a> {
    fn first(&self, names: &[&str]) -> Option<&'a str> {
        names.iter().find_map(|name| (self.header)(name)).filter(|value| !value.is_empty())
    }

    pub fn is_authenticated_by(&self, secret: &Secret) -> bool {
        let key = secret.expose().as_bytes();
        let signs = |signature: Option<&str>, bytes: &[u8]| {
            signature.and_then(|it| hex::decode(it).ok()).is_some_and(|it| is_signature(key, &[bytes], &it))
        };
        let prefixed = |name| self.first(&[name]).and_then(|value| value.strip_prefix("sha256="));
        let equals = |sent: Option<&str>| {
            let mac =
                |text: &str| Hmac::<Sha256>::new_from_slice(text.as_bytes()).map(|mac| mac.finalize().into_bytes());
            sent.and_then(|sent| mac(sent).ok()).is_some_and(|sent| is_signature(key, &[], &sent))
        };
        match self.forge {
            Forge::Github => signs(prefixed("x-hub-signature-256"), self.body),
            Forge::Bitbucket => signs(prefixed("x-hub-signature"), self.body),
            // Of a form, some versions sign the body and some the JSON in it.
            Forge::Gitea => {
                let signature = self.first(&["x-forgejo-signature", "x-gitea-signature"]);
                signs(signature, self.body) || self.form_payload().is_some_and(|payload| signs(signature, &payload))
            }
            Forge::Gitlab => {
                equals(self.first(&["x-gitlab-token"])) || self.has_standard_signature(secret).unwrap_or(false)
            }
            Forge::Git => equals(self.first(&["authorization"]).and_then(|value| value.strip_prefix("Bearer "))),
        }
    }

    /// GitLab's signing token, which follows Standard Webhooks.
    fn has_standard_signature(&self, secret: &Secret) -> Option<bool> {
        let key = STANDARD.decode(secret.expose().strip_prefix("whsec_")?).ok()?;
        let id = self.first(&["webhook-id"])?;
        let time = self.first(&["webhook-timestamp"])?;
        let signatures = self
            .first(&["webhook-signature"])?
            .split(' ')
            .filter_map(|it| STANDARD.decode(it.strip_prefix("v1,")?).ok());
        Some(
            signatures.take(4).any(|signature| {
                is_signature(&key, &[id.as_bytes(), b".", time.as_bytes(), b".", self.body], &signature)
            }),
        )
    }

    fn form_payload(&self) -> Option<Vec<u8>> {
        let is_json = self.body.trim_ascii_start().starts_with(b"{");
        let payload = self
            .body
            .split(|&byte| byte == b'&')
            .find_map(|field| field.strip_prefix(b"payload="))
            .filter(|_| !is_json)?;
        let spaced: Vec<u8> = payload.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }).collect();
        Some(percent_decode(&spaced).collect())
    }

    /// The forge's own name for it, by which people find it there.
    pub fn id(&self) -> String {
        let names = [
            "x-forgejo-delivery",
            "x-gitea-delivery",
            "x-github-delivery",
            "webhook-id",
            "idempotency-key",
            "x-request-uuid",
        ];
        self.first(&names).map_or_else(|| Digest::of(self.body).short(), shortened)
    }

    pub fn read(&self) -> Result<Vec<Hint>, BadWebhook> {
        if self.forge == Forge::Git {
            // What git gives a post-receive hook: the old commit, the new one, and the ref.
            let line = |line: &str| {
                line.split(' ').nth(2).zip(line.split(' ').nth(1)).map(|(git_ref, after)| moved(git_ref, Some(after)))
            };
            return Ok(String::from_utf8_lossy(self.body).lines().filter_map(line).take(MAX_MOVES).collect());
        }
        let payload = self.form_payload();
        let body: Body = serde_json::from_slice(payload.as_deref().unwrap_or(self.body))?;
        let event =
            self.first(&["x-forgejo-event", "x-gitea-event", "x-github-event", "x-gitlab-event", "x-event-key"]);
        let event = event.ok_or(BadWebhook::NoEvent)?;
        let hints = match self.forge {
            Forge::Gitlab => body.of_gitlab().map(|hint| vec![hint]),
            Forge::Bitbucket => body.of_bitbucket(event),
            _ => body.of_github(event).map(|hint| vec![hint]),
        };
        Ok(hints.unwrap_or_else(|| vec![Hint::Other { event: shortened(event) }]))
    }
}

/// All else, such as a long list of commits, is passed over without being kept in memory.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Body {
    #[serde(rename = "ref")]
    git_ref: Value,
    ref_type: Value,
    after: Value,
    checkout_sha: Value,
    object_attributes: Value,
    pull_request: Value,
    pullrequest: Value,
    push: Value,
}

fn ref_name(text: &str) -> String {
    text.chars().take(1024).filter(|c| !c.is_control()).collect()
}

fn moved(git_ref: &str, after: Option<&str>) -> Hint {
    let git_ref = ref_name(git_ref);
    match after {
        Some(zeros) if !zeros.is_empty() && zeros.bytes().all(|byte| byte == b'0') => Hint::Deleted { git_ref },
        _ => Hint::Moved { git_ref, after: after.map(shortened) },
    }
}

fn full_ref(kind: &Value, name: &Value) -> Option<String> {
    let name = name.as_str()?;
    Some(if name.starts_with("refs/") {
        name.into()
    } else {
        format!("refs/{}/{name}", if kind == "tag" { "tags" } else { "heads" })
    })
}

fn pull_request(number: &Value, is_open: bool, [branch, base]: [&Value; 2], [from, to]: [&Value; 2]) -> Option<Hint> {
    let own_branch = branch.as_str().filter(|_| from == to && !from.is_null()).map(ref_name);
    Some(Hint::PullRequest { number: number.as_u64()?, is_open, own_branch, base_branch: base.as_str().map(ref_name) })
}

impl Body {
    /// Gitea's are much the same.
    fn of_github(&self, event: &str) -> Option<Hint> {
        let pull = &self.pull_request;
        match event {
            "ping" => Some(Hint::Ping),
            "push" => Some(moved(self.git_ref.as_str()?, self.after.as_str())),
            "create" => Some(moved(&full_ref(&self.ref_type, &self.git_ref)?, None)),
            "delete" => Some(moved(&full_ref(&self.ref_type, &self.git_ref)?, Some("0"))),
            "pull_request" => pull_request(
                &pull["number"],
                pull["state"] != "closed",
                [&pull["head"]["ref"], &pull["base"]["ref"]],
                [&pull["head"]["repo"]["id"], &pull["base"]["repo"]["id"]],
            ),
            _ => None,
        }
    }

    /// Told by its fields, because system hooks send pushes under another event.
    fn of_gitlab(&self) -> Option<Hint> {
        let merge = &self.object_attributes;
        if merge["source_branch"].is_string() {
            let is_open = merge["state"] == "opened" || merge["state"] == "reopened";
            return pull_request(
                &merge["iid"],
                is_open,
                [&merge["source_branch"], &merge["target_branch"]],
                [&merge["source_project_id"], &merge["target_project_id"]],
            );
        }
        // For an annotated tag `after` is the tag itself, and the other its commit.
        Some(moved(self.git_ref.as_str()?, Some(self.checkout_sha.as_str().or(self.after.as_str())?)))
    }

    fn of_bitbucket(&self, event: &str) -> Option<Vec<Hint>> {
        let pull = &self.pullrequest;
        let change = |change: &Value| match (&change["new"], &change["old"]) {
            (Value::Null, old) => Some(moved(&full_ref(&old["type"], &old["name"])?, Some("0"))),
            (new, _) => Some(moved(&full_ref(&new["type"], &new["name"])?, new["target"]["hash"].as_str())),
        };
        match event {
            "diagnostics:ping" => Some(vec![Hint::Ping]),
            "repo:push" => Some(self.push["changes"].as_array()?.iter().filter_map(change).take(MAX_MOVES).collect()),
            _ if event.starts_with("pullrequest:") => {
                let repositories =
                    [&pull["source"]["repository"]["full_name"], &pull["destination"]["repository"]["full_name"]];
                Some(vec![pull_request(
                    &pull["id"],
                    pull["state"] == "OPEN",
                    [&pull["source"]["branch"]["name"], &pull["destination"]["branch"]["name"]],
                    repositories,
                )?])
            }
            _ => None,
        }
    }
}
