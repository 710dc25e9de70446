//! Commits that get no run of their own. A forge may require a status for them all the same.

use pipeline_core::commit_status::CommitStatus;
use pipeline_core::definition::TriggerEvent;
use pipeline_core::formats::merge_queue::is_merge_queue;
use pipeline_core::formats::webhooks::is_unmerged;
use pipeline_core::git::Pin;
use pipeline_core::ids::RunName;
use pipeline_core::run::{RunRecord, Status};
use pipeline_store::{Db, Message, SeenRef, Tx};

use super::RefCheck;
use crate::adapters::forges::Target;
use crate::adapters::mirrors::Base;
use crate::clock::now;
use crate::error::Result;
use crate::services::triggers::pull_requests;
use crate::services::{line_stops, secrets};

pub(super) enum Paths {
    Touched,
    Untouched(Proof),
}

/// Why a commit that is not built counts as good.
pub(super) enum Proof {
    /// No forge waits for a status.
    NotNeeded,
    /// Nothing since the branch left its base concerns the pipeline.
    WholeBranch,
    /// Nothing since this run, which has passed, concerns the pipeline.
    Since(Box<RunRecord>),
}

impl RefCheck<'_> {
    async fn forge(&self, db: &mut Db) -> Result<Option<Target>> {
        secrets::forge_of(self.context, db, &self.pipeline.name).await
    }

    /// With nothing to compare the commit with, it counts as touching them.
    async fn touches_paths(&self, pin: &Pin, base: Base<'_>) -> Result<bool> {
        let Some(paths) = self.context.mirrors.changed_paths(pin, base).await? else { return Ok(true) };
        Ok(self.pipeline.file.as_ref().is_some_and(|file| paths.contains(file))
            || self.source.matches_any(paths.iter().map(String::as_str)))
    }

    pub(super) async fn compare_paths(&self, name: &str, pin: &Pin, before: Option<&SeenRef>) -> Result<Paths> {
        let verdict = |is_touched, proof| if is_touched { Paths::Touched } else { Paths::Untouched(proof) };
        if is_unmerged(name) {
            let event = TriggerEvent::PullRequest;
            let cause = pull_requests::cause(self.context, &self.pipeline, Some(pin), event, None);
            let Some(base) = cause.await?.base_commit else { return Ok(Paths::Touched) };
            return Ok(verdict(self.touches_paths(pin, Base::Commit(base.as_str())).await?, Proof::WholeBranch));
        }
        let main_ref = self.pipeline.main_ref.as_deref().filter(|main_ref| *main_ref != name);
        let base = match (before.filter(|seen| seen.commit != pin.root.commit.as_str()), main_ref) {
            (Some(seen), _) => Base::Commit(&seen.commit),
            (None, Some(main_ref)) => Base::ForkPoint(main_ref),
            (None, None) => return Ok(Paths::Touched),
        };
        let is_touched = self.touches_paths(pin, base).await?;
        let mut db = self.context.store.read().await?;
        let may_be_awaited = !self.source.merges_pull_requests && self.forge(&mut db).await?.is_some();
        let Some(main_ref) = main_ref.filter(|_| may_be_awaited && !is_touched) else {
            return Ok(verdict(is_touched, Proof::NotNeeded));
        };
        // A status speaks for the whole branch, so a harmless push must not hide an earlier commit that failed.
        let last = db.runs_of_ref(&self.pipeline, Some(name), None, 1).await?.pop();
        drop(db);
        let passed = last.filter(|run| run.state.status() == Status::Passed && run.reporting.is_some());
        Ok(match passed.and_then(|run| Some((run.identity.pin.as_ref()?.head().clone(), run))) {
            Some((commit, run)) => {
                verdict(self.touches_paths(pin, Base::Commit(commit.as_str())).await?, Proof::Since(run.into()))
            }
            None => verdict(self.touches_paths(pin, Base::ForkPoint(main_ref)).await?, Proof::WholeBranch),
        })
    }

    /// Gives the result under every name that a run would report. Returns the pipeline's own status.
    async fn report(&self, tx: &mut Tx, pin: &Pin, result: Status, reason: &str) -> Result<Option<CommitStatus>> {
        let Some(forge) = self.forge(tx).await? else { return Ok(None) };
        // The status of a run is the better word on this commit, as when a branch starts at one that has failed.
        if tx.has_reported_on(&self.pipeline, pin.head().as_str()).await? {
            return Ok(None);
        }
        let head_branch = self.head_branches.get(pin.git_ref.as_deref().unwrap_or_default());
        let status =
            CommitStatus::of_commit(pin, head_branch.map(String::as_str), result, &format!("Not built: {reason}"));
        let stages = status.for_each_stage(&self.definition).filter(|_| forge.has_stage_statuses);
        for each in Vec::from_iter([status.clone()].into_iter().chain(stages)) {
            tx.enqueue_message(&self.pipeline.name, &Message::CommitStatus(each), now()).await?;
        }
        Ok(Some(status))
    }

    async fn report_line(&self, tx: &mut Tx, status: Option<CommitStatus>) -> Result<()> {
        let Some(status) = status.filter(|_| self.definition.can_stop_the_line()) else { return Ok(()) };
        let status = CommitStatus { is_about_line: true, ..status };
        Ok(tx.enqueue_message(&self.pipeline.name, &Message::CommitStatus(status), now()).await?)
    }

    pub(super) async fn skip_for_paths(&mut self, pin: &Pin, proof: Proof) -> Result<()> {
        const REASON: &str = "it changes none of the pipeline's `paths`";
        let mut tx = self.context.store.write().await?;
        match proof {
            Proof::NotNeeded => {}
            Proof::WholeBranch => {
                let status = self.report(&mut tx, pin, Status::Passed, REASON).await?;
                self.report_line(&mut tx, status).await?;
            }
            Proof::Since(run) => {
                let reason = format!("{REASON} since {} passed", run.identity.name);
                self.report(&mut tx, pin, Status::Passed, &reason).await?;
                if self.definition.can_stop_the_line() {
                    line_stops::mark_commit(&mut tx, &run, Some(pin.head().clone())).await?;
                }
            }
        }
        self.decline_in(tx, pin.git_ref.as_deref().unwrap_or_default(), pin.head().as_str(), REASON).await
    }

    /// For a commit that is not known to be good. A pull request is told so, rather than left to wait.
    pub(super) async fn refuse(&mut self, pin: &Pin, reason: &str) -> Result<()> {
        let name = pin.git_ref.as_deref().unwrap_or_default();
        let mut tx = self.context.store.write().await?;
        if is_unmerged(name) {
            let status = self.report(&mut tx, pin, Status::Cancelled, reason).await?;
            self.report_line(&mut tx, status).await?;
        }
        self.decline_in(tx, name, pin.head().as_str(), reason).await
    }

    /// The run that has built this commit as the head of a branch, and so stands for a pull request of it.
    pub(super) async fn run_of_branch_at(&self, commit: &str) -> Result<Option<RunRecord>> {
        let is_branch = |name: &str| name.starts_with("refs/heads/") && !is_merge_queue(name) && self.watches(name);
        let mut branches = self.seen.iter().filter(|(name, seen)| seen.commit == commit && is_branch(name));
        let built_as = |seen: &SeenRef| seen.verdict.as_ref()?.strip_prefix("built as ")?.parse::<RunName>().ok();
        let name = branches.find_map(|(_, seen)| built_as(seen)).filter(|_| !self.source.merges_pull_requests);
        let Some(name) = name else { return Ok(None) };
        let mut db = self.context.store.read().await?;
        let has_forge = self.forge(&mut db).await?.is_some();
        Ok(db.run(&name).await?.filter(|run| run.reporting.is_some() || !has_forge))
    }

    pub(super) async fn leave_to_branch(&mut self, name: &str, run: &RunRecord) -> Result<()> {
        let mut tx = self.context.store.write().await?;
        // The run may have ended before the pull request was opened.
        if self.forge(&mut tx).await?.is_some_and(|forge| forge.has_comment) {
            tx.enqueue_message(&self.pipeline.name, &Message::Comment { run: run.identity.name.clone() }, now())
                .await?;
        }
        let commit = run.identity.pin.as_ref().map(|pin| pin.head().as_str()).unwrap_or_default();
        self.decline_in(tx, name, commit, "its commit is built as a branch").await
    }
}
