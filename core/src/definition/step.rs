//! One step of a stage.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::built_in::BuiltIn;
use super::container::Container;
use crate::Variables;
use crate::formats::shebang::Interpreter;
use crate::variables::Expansions;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub name: Option<String>,
    pub env: Variables,
    pub action: Action,
    #[serde(default, skip_serializing_if = "StepOptions::is_default")]
    pub options: StepOptions,
}

/// What version 0.1.0 does not know of a step.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StepOptions {
    pub expansions: Expansions,
    /// How the steps before it must have ended.
    pub when: When,
    /// The step's own or its stage's.
    pub shell: Option<String>,
    /// From the top of the workspace.
    pub dir: Option<String>,
    pub timeout: Option<Duration>,
    /// A container for this step alone. It has no services.
    pub container: Option<Container>,
}

impl StepOptions {
    pub fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    /// A script; see [`Step::interpreter`].
    Run(String),
    BuiltIn(BuiltIn),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum When {
    #[default]
    Passed,
    Failed,
    Always,
}

impl When {
    pub fn admits(self, has_failed: bool) -> bool {
        self == Self::Always || (self == Self::Failed) == has_failed
    }
}

impl Step {
    pub fn new(action: Action) -> Self {
        Self { name: None, env: Variables::new(), action, options: StepOptions::default() }
    }

    /// Another built-in step with this step's variables.
    pub fn with_built_in(&self, step: BuiltIn) -> Self {
        let options = StepOptions { expansions: self.options.expansions.clone(), ..StepOptions::default() };
        Self { name: None, env: self.env.clone(), action: Action::BuiltIn(step), options }
    }

    pub fn built_in(&self) -> Option<&BuiltIn> {
        match &self.action {
            Action::Run(_) => None,
            Action::BuiltIn(step) => Some(step),
        }
    }

    pub fn script(&self) -> Option<&str> {
        match &self.action {
            Action::Run(script) => Some(script),
            Action::BuiltIn(_) => None,
        }
    }

    /// What the script's `#!` line names, or else its `shell`. Without either, the script is for `sh -e`.
    pub fn interpreter(&self) -> Option<Interpreter> {
        Interpreter::of(self.script()?).or_else(|| Interpreter::named(self.options.shell.as_deref()?))
    }

    /// Whether the script or the arguments contain the name of the variable.
    pub fn mentions(&self, variable: &str) -> bool {
        match &self.action {
            Action::Run(script) => script.contains(variable),
            Action::BuiltIn(step) => step.arguments.to_string().contains(variable),
        }
    }

    /// One line that stands for the step in logs and messages.
    pub fn title(&self) -> String {
        let text = match (&self.name, &self.action) {
            (Some(text), _) | (None, Action::Run(text)) => text,
            (None, Action::BuiltIn(step)) => return step.title(),
        };
        let lines: Vec<&str> = text.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
        let has_shebang = lines.len() > 1 && Interpreter::of(text).is_some();
        let mut lines = lines.into_iter().skip(usize::from(has_shebang));
        let first = crate::text::wording::shortened(lines.next().unwrap_or_default());
        if lines.next().is_some() { first + " …" } else { first }
    }
}
