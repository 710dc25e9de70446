//! Works out what a run is to do: its definition at its commit, with its settings and further repositories.

use pipeline_core::Variables;
use pipeline_core::definition::{Cause, Definition};
use pipeline_core::formats::merge_queue::is_merge_queue;
use pipeline_core::git::{Pin, PinnedRepository};
use pipeline_core::run::upstream::Upstream;
use pipeline_core::run::{ChangesByStage, RunFacts, params_with};
use pipeline_store::PipelineRecord;

use crate::adapters::mirrors::Mirrors;
use crate::error::{Error, Result};
use crate::services::context::Context;
use crate::services::{pipelines, repositories};

/// The definition at the run's commit, if the pipeline reads it there.
pub async fn at_commit(
    context: &Context,
    pipeline: &PipelineRecord,
    registered: &Definition,
    pin: Option<&Pin>,
) -> Result<Option<Definition>> {
    let (Some(source), Some(file), Some(pin)) = (&registered.source, &pipeline.file, pin) else { return Ok(None) };
    let definition = pipelines::from_repository(context, &source.git, file, pin).await?;
    // A commit cannot give itself another pipeline's artifacts, nor by renaming it another's secrets.
    if definition.upstream != registered.upstream {
        return Err(Error::Invalid(format!(
            "{file} names other upstream pipelines than when it was added; an admin must add it again"
        )));
    }
    Ok(Some(Definition { name: pipeline.name.clone(), ..definition }))
}

/// What a run is to do at its commit.
pub struct Prepared {
    pub definition: Definition,
    pub params: Variables,
    /// The file as the commit has it, if the pipeline reads it there.
    pub current: Option<Definition>,
    pub repositories: Vec<PinnedRepository>,
    /// The commit cannot be built, and `definition` only says why.
    pub is_broken: bool,
}

/// If it `is_asked_for`, someone is there to be told of a faulty commit.
pub async fn prepare(
    context: &Context,
    pipeline: &PipelineRecord,
    pin: Option<&Pin>,
    given: &Variables,
    is_asked_for: bool,
) -> Result<Prepared> {
    let registered = context.store.read().await?.plan(pipeline.definition).await?;
    let read = async {
        let current = at_commit(context, pipeline, &registered.definition, pin).await?;
        let mut definition = current.as_ref().unwrap_or(&registered.definition).clone();
        pin_settings(&context.mirrors, &mut definition, pin, given).await?;
        let params = params_with(&definition, given.clone())?;
        let repositories = repositories::pin_all(context, pipeline, &registered.definition, &definition, pin).await?;
        Ok(Prepared { params, definition, current, repositories, is_broken: false })
    };
    let broken = |stage, problem| Prepared::broken(&registered.definition, stage, problem);
    let read: Result<Prepared> = read.await;
    let can_do_without_submodules = read.as_ref().is_ok_and(|read| !read.definition.needs_submodules());
    Ok(match pin.and_then(|pin| pin.flaw.clone()).filter(|_| !can_do_without_submodules) {
        Some(flaw) if is_asked_for => return Err(Error::Source(flaw)),
        Some(flaw) => broken(Definition::BROKEN_STAGES[1], flaw),
        None => match read {
            Err(error @ (Error::InvalidPipeline(_) | Error::Invalid(_) | Error::TooLarge(_))) if !is_asked_for => {
                broken(Definition::BROKEN_STAGES[0], error.detail())
            }
            read => read?,
        },
    })
}

impl Prepared {
    /// For a commit that cannot be built. `stage` is one of [`Definition::BROKEN_STAGES`].
    pub fn broken(registered: &Definition, stage: &str, problem: String) -> Self {
        let escalation = registered.escalation.clone();
        let definition = Definition { escalation, ..Definition::broken(&registered.name, stage, problem) };
        Self { definition, params: Variables::new(), current: None, repositories: Vec::new(), is_broken: true }
    }

    /// Settles which stages are skipped, or fail without starting.
    pub fn settle_stages(&mut self, pin: Option<&Pin>, upstream: &Upstream, cause: &Cause, changes: &ChangesByStage) {
        self.definition.apply_conditions(RunFacts::new(cause, pin, &self.params), changes);
        self.definition.require_inputs(upstream);
        if pin.and_then(|pin| pin.git_ref.as_deref()).is_some_and(is_merge_queue) {
            self.definition.skip_deployments("a commit in a merge queue deploys nowhere");
        }
        if pin.is_some_and(|pin| pin.is_untrusted) {
            self.definition.restrict_to_untrusted();
        }
    }
}

async fn pin_settings(
    mirrors: &Mirrors,
    definition: &mut Definition,
    pin: Option<&Pin>,
    given: &Variables,
) -> Result<()> {
    let mut files = None;
    if let (Some(declared), Some(pin)) = (&definition.settings, pin) {
        let tree = mirrors.tree(pin).await?;
        let paths: Vec<String> = tree.list_folder(&declared.path).await?.iter().map(|it| declared.inside(it)).collect();
        let wanted = definition.files_for_settings(&paths.iter().map(String::as_str).collect::<Vec<_>>());
        files = Some(tree.read_files(wanted).await?).filter(|_| !paths.is_empty());
    }
    definition.pin_settings(files.as_ref(), given);
    Ok(())
}
