//! Stopping the line: which deployments wait, and what pull requests are told.

use std::time::Duration;

use pipeline_core::breaks::{Break, Kind};
use pipeline_core::commit_status::CommitStatus;
use pipeline_core::git::ObjectId;
use pipeline_core::run::{RunRecord, Status};
use pipeline_store::{Db, Message, Tx};

use crate::clock::now;
use crate::error::Result;

/// A forge keeps the refs of closed pull requests, so only those that were built lately count as open.
const LATELY: Duration = Duration::from_secs(30 * 24 * 3600);
const MAX_MARKED: usize = 100;

/// Each open break that has stopped a line, and whether it is on its pipeline's main branch.
pub struct LineStops(Vec<(Break, bool)>);

impl LineStops {
    pub async fn among(db: &mut Db, open: &[Break]) -> Result<Self> {
        let mut stops = Vec::new();
        for it in open.iter().filter(|it| it.stops_line) {
            let main_ref = db.pipeline(&it.pipeline).await?.and_then(|pipeline| pipeline.main_ref);
            stops.push((it.clone(), main_ref.is_none() || main_ref == it.git_ref));
        }
        Ok(Self(stops))
    }

    /// A break on the main branch holds the pipeline and all that it feeds. Any other holds its own branch.
    pub fn holding(&self, run: &RunRecord) -> impl Iterator<Item = &Break> {
        let name = &run.identity.name;
        let holds = move |(it, is_main): &&(Break, bool)| match is_main {
            true => it.pipeline == name.pipeline || run.identity.upstream.lineage.contains_key(&it.pipeline),
            false => it.pipeline == name.pipeline && it.git_ref.as_deref() == run.git_ref(),
        };
        let is_exempt = move |it: &Break| it.overrides.contains(name) || run.plan.definition.rollback.is_some();
        self.0.iter().filter(holds).map(|(it, _)| it).filter(move |it| !is_exempt(it))
    }

    /// Why the run is held, and the stages to which the way stays open all the same. There are none
    /// while one of the breaks can be mended without deploying.
    pub fn verdict(&self, open: &[Break], run: &RunRecord) -> (Option<String>, Vec<usize>) {
        let deploys = |stage: usize| {
            run.plan.dag.ancestors(stage).chain([stage]).any(|it| run.plan.stage(it).environment.is_some())
        };
        match self.holding(run).find(|it| !fixing_stages(std::slice::from_ref(it), run).into_iter().any(deploys)) {
            Some(it) => (Some(why(it)), Vec::new()),
            None => (self.holding(run).next().map(why), fixing_stages(open, run)),
        }
    }
}

pub fn why(it: &Break) -> String {
    format!("the line is stopped: {} (break {})", it.title(), it.id)
}

/// The run's stages that could close a break by passing.
fn fixing_stages(open: &[Break], run: &RunRecord) -> Vec<usize> {
    let own = open.iter().filter(|it| {
        it.pipeline == run.identity.name.pipeline && it.git_ref.as_deref() == run.git_ref() && it.kind != Kind::Error
    });
    let stages = |it: &Break| {
        if it.stage.is_empty() { run.plan.order().to_vec() } else { Vec::from_iter(run.plan.dag.position(&it.stage)) }
    };
    own.filter(|it| run.identity.name.number >= it.first.run).flat_map(stages).collect()
}

/// For when the break has stopped the line or let it go, and has been saved.
pub async fn mark_pull_requests(tx: &mut Tx, it: &Break) -> Result<()> {
    let open = tx.open_breaks().await?;
    let stops = LineStops::among(tx, &open).await?;
    let Some(pipeline) = tx.pipeline(&it.pipeline).await? else { return Ok(()) };
    // The end of a stop must reach all that were marked at its start, and those that were built since.
    let limit = if it.is_open() && it.stops_line { MAX_MARKED } else { 5 * MAX_MARKED };
    for run in tx.latest_runs_of_refs(&it.pipeline, it.opened_at - LATELY, limit).await? {
        // The ref may have moved on to a commit that `paths` has skipped.
        let seen = tx.seen_ref(&pipeline, run.git_ref().unwrap_or_default()).await?;
        mark(tx, &stops, &run, seen.and_then(|seen| seen.commit.try_into().ok())).await?;
    }
    Ok(())
}

/// Any branch may be that of a pull request. Each commit gets a word on the line from the start, so that a forge
/// can be set to require it. `commit` is a later commit that the run stands for.
pub async fn mark_commit(tx: &mut Tx, run: &RunRecord, commit: Option<ObjectId>) -> Result<()> {
    if run.reporting.is_some() && run.git_ref().is_some_and(|name| !name.starts_with("refs/tags/")) {
        let open = tx.open_breaks().await?;
        let stops = LineStops::among(tx, &open).await?;
        mark(tx, &stops, run, commit).await?;
    }
    Ok(())
}

async fn mark(tx: &mut Tx, stops: &LineStops, run: &RunRecord, commit: Option<ObjectId>) -> Result<()> {
    let stop = stops.holding(run).find(|it| it.pipeline == run.identity.name.pipeline);
    let result = if stop.is_some() { Status::Failed } else { Status::Passed };
    let Some(status) = CommitStatus::about(run, result, &stop.map_or("the line is moving".into(), why)) else {
        return Ok(());
    };
    let status = CommitStatus { is_about_line: true, commit: commit.unwrap_or(status.commit), ..status };
    Ok(tx.enqueue_message(&run.identity.name.pipeline, &Message::CommitStatus(status), now()).await?)
}
