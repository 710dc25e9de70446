//! How Puppet's catalogs differ between two commits. It holds no secret.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::text::wording::counted;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Diff {
    /// Puppet's environment.
    pub environment: String,
    /// What the code was compared with, in words.
    pub from: String,
    pub from_commit: Option<String>,
    /// The environment whose deployment the code was compared with, if it was not a branch.
    pub deployed_in: Option<String>,
    /// The number of the run that made that deployment. `None` if nothing was deployed there.
    pub deployed_run: Option<i64>,
    pub catalogs: Vec<CatalogDiff>,
    /// What limits the result, such as a node that could not be compiled.
    pub notes: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct CatalogDiff {
    /// The role, node or host.
    pub name: String,
    /// The name of the set of facts.
    pub facts: String,
    /// Why the two catalogs could not be compared.
    pub problem: Option<String>,
    pub added: usize,
    pub removed: usize,
    pub changed: usize,
    /// A report that would be too large to send leaves the last ones out.
    pub resources: Vec<ResourceDiff>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ResourceDiff {
    /// `File[/etc/motd]`
    pub name: String,
    pub kind: ChangeKind,
    /// `site-modules/profile/manifests/base.pp:12`
    pub place: Option<String>,
    /// Those that differ. A removed resource has none.
    pub parameters: Vec<ParameterDiff>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum ChangeKind {
    Changed,
    Removed,
    Added,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct ParameterDiff {
    pub name: String,
    /// Written as in a manifest. `None` if it was not set, or if `diff` or `is_redacted` stands in for it.
    pub before: Option<String>,
    pub after: Option<String>,
    /// For a file's content and other text of several lines: a unified diff.
    pub diff: Option<String>,
    /// One of the two values is a secret, or holds one.
    pub is_redacted: bool,
}

impl ChangeKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Changed => "changed",
            Self::Removed => "removed",
            Self::Added => "added",
        }
    }

    pub fn sign(self) -> char {
        match self {
            Self::Changed => '~',
            Self::Removed => '-',
            Self::Added => '+',
        }
    }
}

impl ParameterDiff {
    /// All but the diff, on one line.
    pub fn summary(&self) -> String {
        let change = match (&self.before, &self.after) {
            _ if self.is_redacted => " [redacted]".into(),
            (Some(before), Some(after)) => format!(" {before} -> {after}"),
            (Some(before), None) => format!(" {before} -> undef"),
            (None, Some(after)) => format!(" {after}"),
            (None, None) => String::new(),
        };
        format!("{}:{change}", self.name)
    }
}

impl CatalogDiff {
    pub fn count(&self) -> usize {
        self.added + self.removed + self.changed
    }

    pub fn summary(&self) -> String {
        let counts = [(self.changed, "changed"), (self.removed, "removed"), (self.added, "added")];
        let counts: Vec<String> =
            counts.iter().filter(|(count, _)| *count > 0).map(|(count, what)| format!("{count} {what}")).collect();
        match &self.problem {
            Some(problem) => format!("not compared: {problem}"),
            None if counts.is_empty() => "no change".into(),
            None => counts.join(", "),
        }
    }
}

impl Diff {
    pub fn summary(&self) -> String {
        let differing = self.catalogs.iter().filter(|catalog| catalog.count() > 0).count();
        let failed = self.catalogs.iter().filter(|catalog| catalog.problem.is_some()).count();
        let compared = counted(self.catalogs.len() - failed, "catalog");
        let rest = if failed > 0 { format!("; {failed} could not be compared") } else { String::new() };
        format!("changes in {differing} of {compared}, compared with {}{rest}", self.from)
    }

    /// The whole diff, for a terminal.
    pub fn lines(&self) -> Vec<String> {
        let mut lines: Vec<String> = self.notes.iter().map(|note| format!("warning: {note}")).collect();
        for catalog in &self.catalogs {
            lines.push(format!("{} ({}): {}", catalog.name, catalog.facts, catalog.summary()));
            for resource in &catalog.resources {
                let place = resource.place.as_ref().map(|place| format!("  {place}")).unwrap_or_default();
                lines.push(format!("  {} {} {}{place}", resource.kind.sign(), resource.kind.as_str(), resource.name));
                for parameter in &resource.parameters {
                    lines.push(format!("      {}", parameter.summary()));
                    lines.extend(parameter.diff.iter().flat_map(|diff| diff.lines()).map(|it| format!("        {it}")));
                }
            }
            let omitted = catalog.count().saturating_sub(catalog.resources.len());
            lines.extend((omitted > 0).then(|| format!("  and {omitted} more, which are in the stage's log")));
        }
        lines
    }
}
