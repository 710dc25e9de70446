//! `puppet_diff`: compares the catalogs of the working tree with those of another commit.

mod baseline;
mod compare;

use std::path::{Path, PathBuf};

use pipeline_core::reports::catalog_diff::{CatalogDiff, Diff};
use pipeline_core::reports::{Compile, StepReport};
use serde::Deserialize;

use self::compare::Secrets;
use super::compile;
use super::compile::compiler::{self, Catalog, Compiled, Compiler};
use super::deployment::{Deployment, Origin};
use super::git::{self, Revision};
use super::modules::Fetcher;
use super::{Code, ruby};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::recipe::Source;

/// For all catalogs together, in bytes. The log has every resource.
const MAX_REPORTED: usize = 1_000_000;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default)]
pub struct Options {
    #[serde(flatten)]
    pub compile: compile::Options,
    /// A branch, tag or commit.
    pub from: Option<String>,
    /// An environment of the server. By default the one that is named like Puppet's, if there is one.
    pub deployed_in: Option<String>,
}

/// Also returns how the new code compiled.
pub async fn diff(context: &Context, options: &Options) -> Result<(Diff, Compile)> {
    let mut options = options.clone();
    let code = &mut options.compile.code;
    code.environment = code.environment.take().or(options.deployed_in.clone());
    code.check()?;
    let (diff, compiled) = context.unless_stopped(compare(context, &options)).await?;
    if compile::has_failed(&compiled) {
        compile::send(context, &compiled).await?;
    }
    context.report(StepReport::Diff(shortened(diff.clone())?)).await?;
    Ok((diff, compiled))
}

async fn compare(context: &Context, options: &Options) -> Result<(Diff, Compile)> {
    let folder = options.compile.path().canonicalize()?;
    let not_in_git = || Error::Refused(format!("{} is not in a git repository", options.compile.path().display()));
    let top = git::top_of(&folder).ok_or_else(not_in_git)?;
    let base = baseline::find(context, options, top).await?;
    let compiler = Compiler::prepare(context, &options.compile, true).await?;

    let scratch = context.scratch()?;
    let fetcher = Fetcher { context, archives: scratch.path(), earlier_run: None };
    // With the same Puppetfile, both sides get the same modules. Otherwise both must choose them by the same rule.
    let puppetfile = options.compile.code.puppetfile.clone().unwrap_or(folder.join("Puppetfile"));
    let has_other_modules = match &base.revision {
        Some(revision) => git::differs(top, &revision.commit, &std::path::absolute(puppetfile)?).await?,
        None => false,
    };
    let new = compiler.deploy_working_tree(&fetcher, has_other_modules).await?;
    let fetcher = Fetcher { earlier_run: base.deployed_run, ..fetcher };
    let old = match &base.revision {
        Some(revision) => deploy_commit(&fetcher, &options.compile.code, &folder, revision).await,
        None => Ok(None),
    };
    let workers = compiler::cores().div_ceil(2);
    let compile_old = async {
        match &old? {
            Some(old) => compiler.run(old, workers).await.map(Some),
            None => Ok(None),
        }
    };
    let (old, new) = tokio::join!(compile_old, compiler.run(&new, workers));
    let mut new = new?;

    let old_secrets = old.iter().flatten().flat_map(|old| &old.secrets);
    let secrets = Secrets::new(new.secrets.iter().chain(old_secrets));
    for found in new.catalogs.iter_mut().flat_map(|catalog| catalog.errors.iter_mut().chain(&mut catalog.warnings)) {
        found.message = secrets.redact(&found.message);
    }
    let catalogs = match &old {
        Ok(old) => paired(old.as_ref(), &new).map(|(old, new)| compare::catalogs(old, new, &secrets)).collect(),
        Err(error) => Vec::from_iter(new.catalogs.iter().map(|catalog| CatalogDiff {
            name: catalog.name.clone(),
            facts: catalog.facts.clone(),
            problem: Some(secrets.redact(&format!("the earlier code cannot be deployed: {error}"))),
            ..CatalogDiff::default()
        })),
    };
    let compiled = compile::report_of(&options.compile, &new)?;
    let mut notes = compiled.notes.clone();
    if old.iter().flatten().chain([&new]).flat_map(|side| &side.catalogs).any(|catalog| catalog.is_decrypted) {
        notes.push("some catalogs compile only with decrypted data, so none of their values are shown".into());
    }
    let diff = Diff {
        environment: new.environment,
        from: base.description,
        from_commit: base.revision.map(|revision| revision.commit),
        deployed_in: base.deployed_in,
        deployed_run: base.deployed_run,
        catalogs,
        notes,
    };
    Ok((diff, compiled))
}

/// `None` if the commit does not have the code's folder.
async fn deploy_commit(
    fetcher: &Fetcher<'_>,
    code: &Code,
    folder: &Path,
    revision: &Revision,
) -> Result<Option<Deployment>> {
    let top = &revision.repository;
    if git::commit_of(top, &revision.commit).await?.is_none() {
        return Err(Error::Failed(format!("the commit {} is on no branch or tag any more", revision.commit)));
    }
    let exported = fetcher.archives.join("exported");
    git::export(top, &revision.commit, &exported).await?;
    let moved = |path: &Path| -> PathBuf {
        let whole = path.canonicalize().unwrap_or(path.into());
        whole.strip_prefix(top).map_or(path.into(), |within| exported.join(within))
    };
    if !moved(folder).is_dir() {
        return Ok(None);
    }
    let mut code =
        Code { path: Some(moved(folder)), puppetfile: code.puppetfile.as_deref().map(moved), ..code.clone() };
    code.modules.retain(|_, source| match source {
        Source::Folder { path } => {
            *path = moved(path);
            path.exists()
        }
        Source::Tarball { tarball } if moved(Path::new(tarball)).exists() => {
            *tarball = moved(Path::new(tarball)).to_string_lossy().into();
            true
        }
        _ => true,
    });
    Deployment::make(fetcher, &code, Origin::Commit(revision, folder), &ruby::COMPILE).await.map(Some)
}

/// Each new catalog with the earlier one of the same name and facts, and then those that are gone.
///
/// A catalog that one side leaves out is not compared. Its resources are compared as part of their nodes.
fn paired<'a>(
    earlier: Option<&'a Compiled>,
    new: &'a Compiled,
) -> impl Iterator<Item = (Option<&'a Catalog>, Option<&'a Catalog>)> {
    let is_left_out = |catalog: &Catalog, other_side: &Compiled| {
        other_side.left_out.iter().any(|it| (&it.name, &it.facts) == (&catalog.name, &catalog.facts))
    };
    let mut old: Vec<&Catalog> = earlier.iter().flat_map(|old| &old.catalogs).collect();
    old.retain(|catalog| !is_left_out(catalog, new));
    let mut pairs = Vec::new();
    for catalog in new.catalogs.iter().filter(|catalog| earlier.is_none_or(|earlier| !is_left_out(catalog, earlier))) {
        let same = old.iter().position(|it| (&it.name, &it.facts) == (&catalog.name, &catalog.facts));
        pairs.push((same.map(|at| old.remove(at)), Some(catalog)));
    }
    pairs.into_iter().chain(old.into_iter().map(|gone| (Some(gone), None)))
}

/// Each catalog that differs gets an equal share. A diff that does not fit makes way for the names of other resources.
fn shortened(mut diff: Diff) -> Result<Diff> {
    let share = MAX_REPORTED / diff.catalogs.iter().filter(|catalog| catalog.count() > 0).count().max(1);
    for catalog in &mut diff.catalogs {
        let mut room = share;
        let mut kept = 0;
        for resource in &mut catalog.resources {
            if serde_json::to_vec(resource)?.len() > room / 4 {
                let texts = resource.parameters.iter_mut().filter_map(|parameter| parameter.diff.as_mut());
                texts.for_each(|text| *text = "The diff is in the stage's log.".into());
            }
            let Some(left) = room.checked_sub(serde_json::to_vec(resource)?.len()) else { break };
            room = left;
            kept += 1;
        }
        catalog.resources.truncate(kept);
    }
    Ok(diff)
}

/// Earlier code that does not compile fails no stage, since this commit may be the one that mends it.
pub fn verdict(context: &Context, diff: &Diff, compiled: &Compile) -> Result {
    if compile::has_failed(compiled) {
        compiled.findings.iter().for_each(|finding| tell!("{finding}"));
        return compile::verdict(compiled);
    }
    if !context.is_in_stage() && diff.catalogs.iter().any(|catalog| catalog.problem.is_some()) {
        return Err(Error::Failed(diff.summary()));
    }
    tell!("Found {}", diff.summary());
    Ok(())
}
