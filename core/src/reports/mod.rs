//! What built-in steps tell besides their logs. A stage's page shows these.

pub mod catalog_diff;

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum StepReport {
    Check(Check),
    Apply(Apply),
    Features(Features),
    Traffic(crate::formats::access_log::Traffic),
    /// A report that the stage names and that could not be read.
    Unread {
        problem: String,
    },
    Migrate(crate::migrations::Schema),
    Compile(Compile),
    Diff(self::catalog_diff::Diff),
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Check {
    pub files: usize,
    pub errors: usize,
    pub warnings: usize,
    /// Errors first. A report that would be too large to send leaves the last ones out.
    pub findings: Vec<Finding>,
}

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
pub struct Finding {
    pub severity: Severity,
    pub file: String,
    pub line: usize,
    pub column: Option<usize>,
    pub message: String,
    /// The kind of check, such as `parser`, `yaml` or `compile`, or the name of a puppet-lint check.
    pub check: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Error,
    Warning,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let severity = if self.severity == Severity::Error { "error" } else { "warning" };
        let column = self.column.map(|column| format!(":{column}")).unwrap_or_default();
        write!(f, "{}:{}{column}: {severity}: {} [{}]", self.file, self.line, self.message, self.check)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Compile {
    /// Puppet's environment.
    pub environment: String,
    pub catalogs: Vec<CompiledCatalog>,
    /// Errors first. A finding that several catalogs share is listed once.
    pub findings: Vec<Finding>,
    /// What limits the result, such as a node that could not be compiled.
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CompiledCatalog {
    /// The role, node or host.
    pub name: String,
    /// The name of the set of facts.
    pub facts: String,
    pub resources: usize,
    /// The first error, with its file and line.
    pub problem: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Apply {
    pub fleet: String,
    /// Puppet's environment.
    #[serde(default)]
    pub environment: Option<String>,
    #[serde(default)]
    pub warnings: Vec<String>,
    pub hosts: Vec<AppliedHost>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct AppliedHost {
    pub host: String,
    /// Why it did not pass.
    pub problem: Option<String>,
    /// Those that did not simply stay as they were.
    pub resources: Vec<Resource>,
    #[serde(default)]
    pub warnings: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Resource {
    /// `Service[nginx]`
    pub name: String,
    pub effect: Effect,
    pub message: String,
    /// `modules/shop/manifests/web.pp:12`
    pub place: Option<String>,
    /// Under `noop`, how a file's content would change, as a unified diff.
    #[serde(default)]
    pub diff: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Effect {
    Failed,
    /// By the second run of an `idempotent` apply.
    ChangedAgain,
    Changed,
    /// Under `noop`.
    Pending,
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Failed => "failed",
            Self::ChangedAgain => "changed again",
            Self::Changed => "changed",
            Self::Pending => "would change",
        })
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Features {
    pub passed: usize,
    pub skipped: usize,
    pub failures: Vec<FailedScenario>,
    /// The name under which the JUnit XML is fetched, like an artifact.
    pub junit: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct FailedScenario {
    pub name: String,
    pub message: String,
}

/// No declared artifact can have such a name. Each step of a stage has its own.
pub fn junit_name(stage: &str, earlier: usize) -> String {
    if earlier == 0 { format!("{stage}~junit") } else { format!("{stage}~junit{}", earlier + 1) }
}

/// The stage that such a name belongs to.
pub fn junit_stage(name: &str) -> Option<&str> {
    name.split_once("~junit")
        .filter(|(_, number)| number.len() < 4 && number.bytes().all(|b| b.is_ascii_digit()))
        .map(|(stage, _)| stage)
}
