//! Who may do what.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::definition::Labels;
use crate::ids::Malformed;
use crate::names::{self, Unusable};
use crate::text::wording::listed;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Reads the radiator, the feed and badges, and nothing else. Its token may stand in a URL.
    Wall,
    /// Reads runs, logs and artifacts.
    Viewer,
    /// Also triggers, cancels and retries.
    Operator,
    /// Also manages pipelines, secrets and access.
    Admin,
    /// Takes work, and can do nothing that people do.
    Runner,
}

impl Role {
    pub fn includes(self, other: Self) -> bool {
        self == other || (self > other && self != Self::Runner)
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Wall => "wall",
            Self::Viewer => "viewer",
            Self::Operator => "operator",
            Self::Admin => "admin",
            Self::Runner => "runner",
        }
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Role {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let known = [Self::Wall, Self::Viewer, Self::Operator, Self::Admin, Self::Runner]
            .into_iter()
            .find(|role| role.as_str() == text);
        known.ok_or_else(|| Malformed::new(text, "a role; the roles are viewer, operator, admin, runner and wall"))
    }
}

/// All that a user or a token has been granted.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Rights {
    /// Holds on the server itself and on every pipeline.
    pub role: Option<Role>,
    /// Holds on single pipelines.
    pub pipelines: BTreeMap<String, Role>,
    /// The only labels that a runner may offer; `None` allows any.
    pub labels: Option<Labels>,
}

impl Rights {
    pub fn everywhere(role: Role) -> Self {
        Self { role: Some(role), ..Self::default() }
    }

    pub fn has(&self, role: Role) -> bool {
        self.role.is_some_and(|own| own.includes(role))
    }

    pub fn has_on(&self, pipeline: &str, role: Role) -> bool {
        self.has(role) || self.pipelines.get(names::owner(pipeline)).is_some_and(|own| own.includes(role))
    }

    /// Of two roles in one place the higher holds.
    pub fn with(mut self, other: &Self) -> Self {
        self.role = if other.role > self.role { other.role } else { self.role };
        for (pipeline, role) in &other.pipelines {
            let own = self.pipelines.entry(pipeline.clone()).or_insert(*role);
            *own = if *role > *own { *role } else { *own };
        }
        self
    }

    /// Whether it has that role, and no other.
    pub fn is_for_wall(&self) -> bool {
        let mut roles = self.role.iter().chain(self.pipelines.values()).peekable();
        roles.peek().is_some() && roles.all(|role| *role == Role::Wall)
    }

    pub fn check(&self) -> Result<(), Unusable> {
        let refuse = |problem: &str, help: &str| Err(Unusable { problem: problem.into(), help: help.into() });
        let is_runner = self.has(Role::Runner);
        if self.pipelines.values().any(|role| *role == Role::Runner) || (is_runner && !self.pipelines.is_empty()) {
            return refuse("the runner role cannot be granted per pipeline", "bind the token to labels instead");
        }
        if self.labels.is_some() && !is_runner {
            return refuse("only a runner's token can be bound to labels", "give it the runner role, or no labels");
        }
        self.labels.iter().flatten().try_for_each(|label| names::check_label(label))?;
        self.pipelines.keys().try_for_each(|pipeline| names::check_name("a pipeline", pipeline))
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let everywhere = self.role.iter().map(Role::to_string);
        let granted = self.pipelines.iter().map(|(pipeline, role)| format!("{role} of {pipeline}"));
        let labels = self.labels.iter().map(|labels| format!("labels: {}", listed(labels).replace('`', "")));
        let parts: Vec<String> = everywhere.chain(granted).chain(labels).collect();
        if parts.is_empty() { f.write_str("no role") } else { f.write_str(&parts.join(", ")) }
    }
}
