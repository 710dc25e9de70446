//! Who wrote a commit.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::git::ObjectId;

/// As the repository's `.mailmap` names them.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Person {
    pub name: String,
    pub email: String,
}

impl Person {
    /// `Name <address>`
    pub fn parse(text: &str) -> Option<Self> {
        let (name, rest) = text.split_once('<')?;
        let email = rest.split_once('>')?.0.trim();
        (!email.is_empty() && !email.contains('<'))
            .then(|| Self { name: name.replace('>', "").trim().into(), email: email.into() })
    }

    /// Whether a user's name is this person's name, address, or the part of that before the `@`.
    pub fn is_known_as(&self, user: &str) -> bool {
        let letters =
            |text: &str| text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect::<String>();
        let local = self.email.split('@').next().unwrap_or_default();
        // GitHub's private addresses are `ID+NAME@…`, and others add `+TAG`.
        [&self.name, &self.email, local]
            .into_iter()
            .chain(local.split('+'))
            .any(|known| letters(known) == letters(user))
    }
}

impl fmt::Display for Person {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} <{}>", self.name, self.email)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Commit {
    pub commit: ObjectId,
    pub parents: Vec<ObjectId>,
    pub committed_at: crate::time::Timestamp,
    pub subject: String,
    pub author: Person,
    pub co_authors: Vec<Person>,
    /// Set for a commit of one of the pipeline's further repositories.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub repository: Option<String>,
}

impl Commit {
    /// `1a2b3c4d Fix the cart (Ann)`, with the repository unless that is the source itself.
    pub fn in_one_line(&self) -> String {
        let place = self.repository.as_ref().map(|name| format!(" in {name}")).unwrap_or_default();
        format!("{}{place} {} ({})", self.commit.short(), self.subject, self.author.name)
    }

    pub fn people(&self) -> impl Iterator<Item = &Person> {
        [&self.author].into_iter().chain(&self.co_authors)
    }
}
