//! Who a host is to Puppet.

use pipeline_core::Variables;
use pipeline_core::text::wording::shortened;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::error::{Error, Result};

/// Puppet or `puppet_apply` sets these.
const RESERVED_FACTS: [&str; 5] = ["clientcert", "environment", "facts", "pipeline", "trusted"];

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Identity {
    pub certname: Option<String>,
    /// For `$trusted['extensions']`.
    pub trusted: Variables,
    pub facts: Map<String, Value>,
}

/// `{n}` stands for the host's number within its group, and `{nn}` and `{nnn}` for that with leading zeros.
pub fn numbered(name: &str, number: usize) -> String {
    (1..=3).fold(name.into(), |name: String, width| {
        name.replace(&format!("{{{}}}", "n".repeat(width)), &format!("{number:0width$}"))
    })
}

fn is_name(name: &str, other_characters: &str) -> bool {
    let is_allowed = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || other_characters.contains(c);
    name.len() <= 253
        && name
            .split('.')
            .all(|part| (1..64).contains(&part.len()) && !part.starts_with('-') && part.chars().all(is_allowed))
}

pub fn check_hostname(name: &str) -> Result {
    if is_name(name, "-") {
        return Ok(());
    }
    let help = "use lower-case letters, digits, `-` and `.`, and `{n}` for the host's number";
    Err(Error::Refused(format!("`{}` cannot be a `hostname`; {help}", shortened(name))))
}

impl Identity {
    pub fn check(&self) -> Result {
        if let Some(name) = self.certname.as_ref().filter(|name| !is_name(name, "-_")) {
            let help = "use lower-case letters, digits, `-`, `_` and `.`";
            return Err(Error::Refused(format!("`{}` cannot be a `certname`; {help}", shortened(name))));
        }
        for name in self.facts.keys() {
            if RESERVED_FACTS.contains(&name.as_str()) {
                return Err(Error::Refused(format!(
                    "the fact `{name}` is set by Puppet or by the step; use another name"
                )));
            }
            if name.chars().any(char::is_uppercase) {
                return Err(Error::Refused(format!("the fact `{}` must have a lower-case name", shortened(name))));
            }
        }
        Ok(())
    }
}
