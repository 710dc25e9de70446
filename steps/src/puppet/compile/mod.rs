//! `puppet_compile`: compiles catalogs with no host, and reports what Puppet would refuse.

pub(super) mod compiler;

use std::path::{Path, PathBuf};

use pipeline_core::Variables;
use pipeline_core::reports::{Compile, CompiledCatalog, Finding, Severity, StepReport};
use pipeline_core::text::wording::{counted, cut};
use serde::Deserialize;
use serde_json::{Map, Value};

use self::compiler::{Compiled, Compiler, Message};
use super::Code;
use super::modules::Fetcher;
use crate::context::Context;
use crate::error::{Error, Result};
use crate::recipe::Identity;

/// The stage's page shows this many. The log has them all.
const MAX_REPORTED: usize = 2000;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    #[serde(flatten)]
    pub code: Code,
    /// Classes. With no roles, nodes or hosts, all that the code has are compiled.
    pub roles: Vec<String>,
    /// Certnames.
    pub nodes: Vec<String>,
    pub hosts: Vec<HostGroup>,
    /// Names in facterdb, such as `debian-11`.
    pub os: Vec<String>,
    pub facts_files: Vec<PathBuf>,
    /// The name of a fleet.
    pub facts_from: Option<String>,
    /// Added to every set of facts.
    pub facts: Map<String, Value>,
    pub trusted: Variables,
}

/// A host as `provision` would make it.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct HostGroup {
    pub roles: Vec<String>,
    #[serde(flatten)]
    pub identity: Identity,
}

impl Options {
    pub(super) fn path(&self) -> &Path {
        self.code.path.as_deref().unwrap_or(Path::new("."))
    }
}

pub async fn compile(context: &Context, options: &Options) -> Result<Compile> {
    let archives = context.scratch()?;
    let fetcher = Fetcher { context, archives: archives.path(), earlier_run: None };
    let work = async {
        let compiler = Compiler::prepare(context, options, false).await?;
        compiler.run(&compiler.deploy_working_tree(&fetcher, false).await?, compiler::cores()).await
    };
    let report = report_of(options, &context.unless_stopped(work).await?)?;
    send(context, &report).await.map(|()| report)
}

pub(super) async fn send(context: &Context, report: &Compile) -> Result {
    let mut sent = report.clone();
    sent.findings.truncate(MAX_REPORTED);
    context.report(StepReport::Compile(sent)).await
}

pub(super) fn report_of(options: &Options, compiled: &Compiled) -> Result<Compile> {
    if compiled.catalogs.is_empty() {
        let path = options.path().display();
        return Err(Error::Refused(format!(
            "{path} has no main manifest and no module `role` or `roles`, so there is nothing to compile; name some roles"
        )));
    }
    let finding = |severity, found: &Message| Finding {
        severity,
        // The others are not in `path`, but are declared modules or the runner's own.
        file: match &found.file {
            file if file.is_empty() => options.path().display().to_string(),
            file if options.path().join(file).exists() => options.path().join(file).display().to_string(),
            file => file.clone(),
        }
        .trim_start_matches("./")
        .into(),
        line: found.line.max(1),
        column: found.column,
        message: cut(&found.message, 1000),
        check: "compile".into(),
    };
    let mut catalogs = Vec::new();
    let mut findings = Vec::new();
    for catalog in &compiled.catalogs {
        let errors: Vec<Finding> = catalog.errors.iter().map(|found| finding(Severity::Error, found)).collect();
        catalogs.push(CompiledCatalog {
            name: catalog.name.clone(),
            facts: catalog.facts.clone(),
            resources: catalog.count,
            problem: errors.first().map(|first| format!("{}:{}: {}", first.file, first.line, first.message)),
        });
        findings.extend(errors);
        findings.extend(catalog.warnings.iter().map(|found| finding(Severity::Warning, found)));
    }
    findings.sort();
    findings.dedup();

    let mut notes = compiled.notes.clone();
    if catalogs.iter().all(|catalog| catalog.problem.is_none()) {
        let classes = options.code.parameters.keys();
        let unused = classes.filter(|class| compiled.catalogs.iter().all(|it| !it.classes.contains(class)));
        notes.extend(unused.map(|class| format!("`parameters`: the class `{class}` is in no catalog")));
    }
    Ok(Compile { environment: compiled.environment.clone(), catalogs, findings, notes })
}

/// The report, for a terminal.
pub fn lines(report: &Compile) -> Vec<String> {
    let catalog = |catalog: &CompiledCatalog| {
        let result = catalog.problem.as_ref().map_or(counted(catalog.resources, "resource"), |problem| {
            format!("failed at {}", problem.split_once(": ").map_or(problem.as_str(), |(place, _)| place))
        });
        format!("{} ({}): {result}", catalog.name, catalog.facts)
    };
    let notes = report.notes.iter().map(|note| format!("warning: {note}"));
    notes.chain(report.catalogs.iter().map(catalog)).chain(report.findings.iter().map(Finding::to_string)).collect()
}

pub fn verdict(report: &Compile) -> Result {
    let all = counted(report.catalogs.len(), "catalog");
    let failed: Vec<(&String, &String)> =
        report.catalogs.iter().filter_map(|catalog| Some((&catalog.name, catalog.problem.as_ref()?))).collect();
    match failed.first() {
        Some((name, problem)) => Err(Error::Failed(format!("{} of {all} failed; {name}: {problem}", failed.len()))),
        None => {
            tell!("Compiled {all} in Puppet's environment {}", report.environment);
            Ok(())
        }
    }
}

pub(super) fn has_failed(report: &Compile) -> bool {
    report.catalogs.iter().any(|catalog| catalog.problem.is_some())
}
