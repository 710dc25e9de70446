//! Creates runs, and writes what happens to them. A run changes only through [`Tx::apply`].

use std::collections::BTreeSet;

use pipeline_core::Variables;
use pipeline_core::git::Pin;
use pipeline_core::ids::{Digest, RunId, RunName};
use pipeline_core::names;
use pipeline_core::run::{Event, Gate, Identity, RunState, Status};
use pipeline_core::time::Timestamp;
use pipeline_core::upstream::Upstream;

use super::sql::{json, sql};
use super::{CommitStatus, Message, PipelineRecord, RunRecord, Topic, Tx, locked, queue};
use crate::error::Result;

#[derive(Default)]
pub struct NewRun {
    pub number: i64,
    pub definition: Digest,
    pub pin: Option<Pin>,
    pub params: Variables,
    pub target: Option<usize>,
    pub triggered_by: String,
    pub idempotency: Option<Idempotency>,
    pub upstream: Upstream,
    pub unapproved: bool,
    /// Whether downstream pipelines may take it, once it has passed.
    pub feeds: bool,
    pub reports_status: bool,
    /// Whether its stages open and close breaks.
    pub is_watched: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Idempotency {
    pub key: Digest,
    /// Tells a repeat from another trigger that uses the same key.
    pub request: Digest,
}

impl Tx {
    pub async fn create_run(&mut self, pipeline: &PipelineRecord, new: NewRun, now: Timestamp) -> Result<RunRecord> {
        let plan = self.plan(new.definition).await?;
        let id = sql("INSERT INTO runs (pipeline_id, number, revision, definition, pin, params, target, triggered_by,
                               created_at, idempotency_key, request, git_ref, upstream, feeds, reports_status, watched, commit_id)
             VALUES ($1, $2, 1, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16) RETURNING id")
        .with(pipeline.id)
        .with(new.number)
        .with(new.definition)
        .with(new.pin.as_ref().map(json).transpose()?)
        .with(json(&new.params)?)
        .with(new.target)
        .with(new.triggered_by.as_str())
        .with(now)
        .with(new.idempotency.map(|idempotency| idempotency.key))
        .with(new.idempotency.map(|idempotency| idempotency.request))
        // A rollback is no run of its ref: nothing counts its commits or cancels it for a push.
        .with(new.pin.as_ref().and_then(|pin| pin.git_ref.as_deref()).filter(|_| plan.definition.rollback.is_none()))
        .with(json(&new.upstream)?)
        .with(new.feeds)
        .with(new.reports_status)
        .with(new.is_watched)
        .with(new.pin.as_ref().map(|pin| pin.root.commit.as_str()))
        .one(self, |row| row.get("id"))
        .await?;
        let name = RunName { pipeline: pipeline.name.clone(), number: new.number };
        let run = RunRecord {
            id,
            revision: 1,
            definition: new.definition,
            identity: Identity { name, pin: new.pin, params: new.params, upstream: new.upstream },
            triggered_by: new.triggered_by,
            created_at: now,
            state: RunState::start(&plan, new.target, new.unapproved, now),
            feeds: new.feeds,
            reports_status: new.reports_status,
            is_watched: new.is_watched,
            pinned_by: None,
            expired_at: None,
            plan,
        };
        self.save_stages(&run, 0..run.state.stages.len(), now).await?;
        self.save_status(&run, now).await?;
        self.note_commits(&run).await?;
        self.note_handed(&run).await?;
        if run.is_watched && !run.plan.definition.is_broken() {
            self.close_orphans(&run, now).await?;
        }
        let stages = (0..run.state.stages.len()).collect();
        self.runs.insert(id, run);
        self.reuse_among(id, stages, now).await?;
        self.lock_run(id).await.cloned()
    }

    /// Locks the run for the rest of the transaction, and returns it as it stands.
    pub async fn lock_run(&mut self, id: RunId) -> Result<&RunRecord> {
        let run = self.take_run(id).await?;
        Ok(self.runs.entry(id).or_insert(run))
    }

    /// Loads the run, lets the core decide, and writes what changed.
    pub async fn apply(&mut self, id: RunId, event: Event, now: Timestamp) -> Result<&RunRecord> {
        let changed = self.decide(id, [event], now).await?;
        self.reuse_among(id, changed.into_iter().collect(), now).await?;
        self.lock_run(id).await
    }

    /// Returns the stages that changed. Only the first event may be one that is refused.
    pub(super) async fn decide<const N: usize>(
        &mut self,
        id: RunId,
        events: [Event; N],
        now: Timestamp,
    ) -> Result<BTreeSet<usize>> {
        let mut run = self.take_run(id).await?;
        let before = run.state.status();
        let decided = events.into_iter().try_fold(BTreeSet::new(), |so_far, event| {
            run.state.apply(&run.plan, event, now).map(|changed| &so_far | &changed)
        });
        if let Ok(changed) = &decided {
            self.save_stages(&run, changed.iter().copied(), now).await?;
            if run.state.status() != before {
                self.save_status(&run, now).await?;
            }
        }
        self.runs.insert(id, run);
        Ok(decided?)
    }

    async fn take_run(&mut self, id: RunId) -> Result<RunRecord> {
        if let Some(run) = self.runs.remove(&id) {
            return Ok(run);
        }
        let query = sql("UPDATE runs SET revision = revision + 1 WHERE id = $1 RETURNING revision").with(id);
        let revision: i64 = query.one(self, |row| row.get("revision")).await?;
        let known = locked(&self.memory.runs).remove(&id);
        match known {
            Some(run) if run.revision + 1 == revision => Ok(RunRecord { revision, ..run }),
            _ => self.run_by_id(id).await,
        }
    }

    /// With all that follows from it elsewhere, so that none of that can be lost.
    async fn save_status(&mut self, run: &RunRecord, now: Timestamp) -> Result<()> {
        let (status, name) = (run.state.status(), &run.identity.name);
        let is_charted = (status == Status::Passed || status.is_red()) && run.is_watched && run.state.target.is_none();
        let figures = is_charted.then(|| run.state.figures(&run.plan, run.created_at, now)).flatten();
        let query = sql(
            "UPDATE runs SET status = $1, unapproved = $2, build_time = $4, queue_time = $5, feedback_time = $6 WHERE id = $3",
        );
        let query = query.with(status).with(run.state.unapproved).with(run.id);
        (0..3).fold(query, |query, at| query.with(figures.map(|times| times[at].as_millis() as u64))).run(self).await?;
        if run.feeds && status == Status::Passed {
            self.announce(Topic::Triggers);
        }
        if run.is_watched && status == Status::Passed && run.state.target.is_none() {
            self.judge_run(run, now).await?;
        }
        if status.is_finished() && names::is_trials(&name.pipeline) {
            self.announce(Topic::Breaks);
        }
        let Some(pin) = run.identity.pin.as_ref().filter(|_| run.reports_status) else { return Ok(()) };
        let mut stages = run.plan.definition.stages.iter().zip(&run.state.stages);
        let cause = stages.find(|(_, state)| state.status == status && state.reason.is_some());
        let why =
            cause.map(|(stage, state)| format!(" at {}: {}", stage.name, state.reason.as_deref().unwrap_or_default()));
        let description = format!("{name} {status}{}", why.unwrap_or_default()).chars().take(300).collect();
        let status = CommitStatus {
            run: name.clone(),
            commit: pin.root.commit.clone(),
            git_ref: pin.git_ref.clone(),
            status,
            description,
            is_about_line: false,
        };
        self.post_letter(&name.pipeline, &Message::CommitStatus(status), now).await
    }

    async fn save_stages(
        &mut self,
        run: &RunRecord,
        positions: impl Iterator<Item = usize>,
        now: Timestamp,
    ) -> Result<()> {
        let mut environments = BTreeSet::new();
        for position in positions {
            let (stage, environment) = (&run.state.stages[position], run.plan.stage(position).environment.as_deref());
            environments.extend(environment);
            sql("INSERT INTO stages (run_id, position, queue, status, reason, attempt, failures, errors, cancelled_by,
                                     products, queued_at, started_at, finished_at, gate, asks_for, name)
                 VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11, $12, $13, $14, $15, $16)
                 ON CONFLICT (run_id, position) DO UPDATE SET
                     queue = $3, status = $4, reason = $5, attempt = $6, failures = $7, errors = $8, cancelled_by = $9,
                     products = $10, queued_at = $11, started_at = $12, finished_at = $13, gate = $14, asks_for = $15")
            .with(run.id)
            .with(position)
            .with(
                (stage.status == Status::Queued)
                    .then(|| queue::key(&run.identity.name.pipeline, &run.state.runs_on(&run.plan, position)))
                    .transpose()?,
            )
            .with(stage.status)
            .with(stage.reason.as_deref())
            .with(stage.attempt)
            .with(stage.failures)
            .with(stage.errors)
            .with(stage.cancelled_by.as_deref())
            .with(json(&stage.products)?)
            .with(stage.queued_at)
            .with(stage.started_at)
            .with(stage.finished_at)
            .with((stage.gate != Gate::default()).then(|| json(&stage.gate)).transpose()?)
            .with(environment.filter(|_| stage.gate.is_at_door || stage.status == Status::Queued))
            .with(run.plan.stage(position).name.as_str())
            .run(self)
            .await?;
            if run.is_watched && stage.finished_at == Some(now) && !stage.gate.is_past {
                self.judge_stage(run, position, now).await?;
            }
            if stage.status == Status::Queued {
                self.announce(Topic::Queue);
            }
            if stage.cancelled_by.is_some() {
                self.announce(Topic::Cancel(run.id));
            }
        }
        for environment in environments {
            self.note_deployment(run, environment, now).await?;
        }
        self.announce(Topic::Run(run.id));
        self.announce(Topic::Anything);
        Ok(())
    }
}
