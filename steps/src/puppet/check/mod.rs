//! `puppet_check`: syntax and style of Puppet code, by the real tools, each started once for many files.

mod data;
mod files;
mod lint;
pub mod lint_settings;
mod parser;

use std::path::{Path, PathBuf};

use futures_util::future::LocalBoxFuture;
use pipeline_core::reports::{Check, Finding, Severity, StepReport};
use pipeline_core::text::wording::counted;
use serde::Deserialize;

use self::files::Files;
use self::lint::Linter;
use self::lint_settings::LintSettings;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::tool;

/// The stage's page shows this many. The log has them all.
const MAX_REPORTED: usize = 5000;

/// Keeps a command line well under the kernel's limit.
const MAX_BATCH: usize = 2000;

#[derive(Debug, Deserialize)]
#[serde(default)]
pub struct Options {
    pub path: PathBuf,
    /// Globs, from `path`.
    pub ignore: Vec<String>,
    pub lint: bool,
    /// With `None`, the repository's lint settings decide for puppet-lint's warnings.
    pub fail_on_warnings: Option<bool>,
    /// No pipeline file can ask for this.
    #[serde(skip)]
    pub fix: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { path: ".".into(), ignore: Vec::new(), lint: true, fail_on_warnings: None, fix: false }
    }
}

pub async fn check(context: &Context, options: &Options) -> Result<Check> {
    let files = Files::under(&options.path, &options.ignore)?;
    if options.lint && !files.manifests.is_empty() {
        // Better to hear of it now than after the parser has had its seconds.
        tool::PUPPET_LINT.find()?;
    }
    let manifests = async {
        let settings = LintSettings::nearest(&files.root);
        let is_linted = options.lint && !files.manifests.is_empty();
        let lint_options = async { if is_linted { lint::options(&settings).await } else { Ok(Vec::new()) } };
        let (mut findings, lint_options) = tokio::try_join!(parser::manifests(&files), lint_options)?;
        // puppet-lint can crash on what does not parse.
        let parses =
            |file: &&String| !findings.iter().any(|found| found.severity == Severity::Error && found.file == **file);
        let sound: Vec<String> = files.manifests.iter().filter(parses).cloned().collect();
        if is_linted {
            let linter = Linter { folder: &settings.folder, options: &lint_options, fix: options.fix };
            let mut found = lint::lint(context, &files.root, &sound, &linter).await?;
            let has_warnings = found.iter().any(|finding| finding.severity == Severity::Warning);
            if has_warnings && settings.fail_on_warnings && options.fail_on_warnings.is_none() {
                tell!("The lint settings say `--fail-on-warnings`, so puppet-lint's warnings count as errors");
                found.iter_mut().for_each(|finding| finding.severity = Severity::Error);
            }
            findings.extend(found);
        }
        Ok(findings)
    };
    let all =
        async { tokio::try_join!(manifests, parser::plans(&files), parser::templates(&files), data::check(&files)) };
    let mut findings = <[_; 4]>::from(context.unless_stopped(all).await?).concat();
    for finding in &mut findings {
        finding.file = files.shown(&finding.file);
        finding.message = finding.message.chars().take(500).collect();
    }
    findings.sort();
    findings.dedup();

    let errors = findings.iter().filter(|finding| finding.severity == Severity::Error).count();
    let report = Check { files: files.count(), errors, warnings: findings.len() - errors, findings };
    let reported = report.findings.iter().take(MAX_REPORTED).cloned().collect();
    context.report(StepReport::Check(Check { findings: reported, ..report })).await?;
    Ok(report)
}

pub fn verdict(options: &Options, report: &Check) -> Result {
    let summary = format!(
        "{}, {} in {}",
        counted(report.errors, "error"),
        counted(report.warnings, "warning"),
        counted(report.files, "file")
    );
    match report.findings.first() {
        Some(first) if report.errors > 0 || options.fail_on_warnings == Some(true) => {
            Err(Error::Failed(format!("{summary}; the first is at {}:{}", first.file, first.line)))
        }
        _ => {
            tell!("{summary}");
            Ok(())
        }
    }
}

/// What a tool makes of some files: its findings, or its complaint if it gave up on the lot.
type Outcome = Result<Vec<Finding>, GaveUp>;

/// What the tool printed.
struct GaveUp(String);

/// A batch that the tool gives up on is halved until the file at fault stands alone, so that one
/// file hides no other.
fn in_batches<'a>(
    files: &'a [String],
    check: &'a str,
    run: &'a impl AsyncFn(&[String]) -> Result<Outcome>,
) -> LocalBoxFuture<'a, Result<Vec<Finding>>> {
    Box::pin(async move {
        if files.is_empty() {
            return Ok(Vec::new());
        }
        if files.len() <= MAX_BATCH {
            match (run(files).await?, files) {
                (Ok(findings), _) => return Ok(findings),
                (Err(GaveUp(complaint)), [file]) => return Ok(vec![error(file, 1, None, &complaint, check)]),
                (Err(_), _) => {}
            }
        }
        let (first, second) = files.split_at(files.len() / 2);
        Ok([in_batches(first, check, run).await?, in_batches(second, check, run).await?].concat())
    })
}

fn error(file: &str, line: usize, column: Option<usize>, message: &str, check: &str) -> Finding {
    Finding {
        severity: Severity::Error,
        file: file.into(),
        line: line.max(1),
        column,
        message: message.trim().into(),
        check: check.into(),
    }
}

/// Where to point at a problem that has no line because the file ends too soon.
fn last_line(path: &Path) -> usize {
    std::fs::read(path).map_or(1, |bytes| String::from_utf8_lossy(&bytes).trim_end().lines().count())
}
