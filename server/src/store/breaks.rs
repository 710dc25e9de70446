//! Breaks. They open and close in the transaction that ends a stage.

use pipeline_core::breaks::{Break, Kind, Sighting};
use pipeline_core::definition::Definition;
use pipeline_core::git::Pin;
use pipeline_core::run::{Budget, Status};
use pipeline_core::time::{Timestamp, exact, rounded};

use super::sql::{Row, json, sql};
use super::{Db, PipelineRecord, RunRecord, Topic, Tx};
use crate::error::Result;

fn read(row: &Row) -> Result<Break> {
    Ok(Break { id: row.get("id")?, ..row.json("body")? })
}

macro_rules! select_passes {
    ($on_ref:literal) => {
        concat!(
            "SELECT runs.number, pin, params, definition, attempts.number AS attempt, attempts.finished_at
             FROM runs JOIN stages ON stages.run_id = runs.id
             JOIN attempts ON attempts.run_id = runs.id AND attempts.position = stages.position AND attempts.status = 'passed'
             WHERE pipeline_id = (SELECT id FROM pipelines WHERE name = $1) AND watched = 1 AND runs.number < $3
               AND (stages.name = $2 OR ($2 = '' AND runs.status = 'passed' AND target IS NULL)) AND ",
            $on_ref,
            " ORDER BY runs.number DESC, attempts.finished_at DESC LIMIT 1"
        )
    };
}

impl Db {
    pub async fn find_break(&mut self, id: i64) -> Result<Option<Break>> {
        sql("SELECT id, body FROM breaks WHERE id = $1").with(id).optional(self, read).await
    }

    /// Known only to the server.
    pub async fn salt_of_break(&mut self, id: i64) -> Result<Option<String>> {
        sql("SELECT salt FROM breaks WHERE id = $1").with(id).optional(self, |row| row.get("salt")).await
    }

    /// The open ones, and those whose closing has not been told. Oldest first.
    pub async fn unsettled_breaks(&mut self) -> Result<Vec<Break>> {
        sql("SELECT id, body FROM breaks WHERE is_settled = 0 ORDER BY id").all(self, read).await
    }

    /// Oldest first.
    pub async fn open_breaks(&mut self) -> Result<Vec<Break>> {
        Ok(self.unsettled_breaks().await?.into_iter().filter(Break::is_open).collect())
    }

    /// Those with an open break.
    pub async fn broken_refs(&mut self, pipeline: &str) -> Result<Vec<String>> {
        let query =
            sql("SELECT DISTINCT git_ref FROM breaks WHERE pipeline = $1 AND closed_at IS NULL AND git_ref <> ''");
        query.with(pipeline).all(self, |row| row.get("git_ref")).await
    }

    /// Newest first.
    pub async fn breaks(&mut self, pipeline: Option<&str>, before: Option<i64>, limit: usize) -> Result<Vec<Break>> {
        let query = sql(
            "SELECT id, body FROM breaks WHERE pipeline = COALESCE($1, pipeline) AND id < $2 ORDER BY id DESC LIMIT $3",
        );
        query.with(pipeline).with(before.unwrap_or(i64::MAX)).with(limit).all(self, read).await
    }

    /// In the highest run below `before` in which the stage has passed, or without a stage the run.
    pub async fn last_pass(
        &mut self,
        pipeline: &str,
        git_ref: Option<&str>,
        stage: &str,
        before: i64,
    ) -> Result<Option<Sighting>> {
        let query = match git_ref {
            Some(_) => sql(select_passes!("git_ref = $4")),
            None => sql(select_passes!("git_ref IS NULL AND $4 = ''")),
        };
        let query = query.with(pipeline).with(stage).with(before).with(git_ref.unwrap_or_default());
        let Some(row) = query.rows(self).await?.pop() else { return Ok(None) };
        Ok(Some(Sighting {
            run: row.get("number")?,
            attempt: row.get("attempt")?,
            at: row.get("finished_at")?,
            commit: row.json::<Option<Pin>>("pin")?.map(|pin| pin.root.commit),
            reason: None,
            params: self.plan(row.get("definition")?).await?.definition.unusual(&row.json("params")?),
        }))
    }

    /// Whether the newest run of the ref has done away with the stage.
    async fn is_dropped(&mut self, run: &RunRecord, stage: &str) -> Result<bool> {
        let query = sql("SELECT definition FROM runs WHERE pipeline_id = (SELECT pipeline_id FROM runs WHERE id = $1)
                         AND number > $2 AND watched = 1 AND COALESCE(git_ref, '') = $3 ORDER BY number DESC LIMIT 1");
        let query = query.with(run.id).with(run.identity.name.number).with(run.git_ref().unwrap_or_default());
        let Some(digest) = query.optional(self, |row| row.get("definition")).await? else { return Ok(false) };
        let plan = self.plan(digest).await?;
        Ok(!stage.is_empty() && !plan.definition.is_broken() && plan.dag.position(stage).is_none())
    }
}

impl Tx {
    /// A transaction that holds a break locks no run that exists.
    pub async fn lock_break(&mut self, id: i64) -> Result<Option<Break>> {
        sql("UPDATE breaks SET is_settled = is_settled WHERE id = $1 RETURNING id, body")
            .with(id)
            .optional(self, read)
            .await
    }

    async fn lock_open_breaks(
        &mut self,
        pipeline: &str,
        git_ref: Option<&str>,
        stage: Option<&str>,
    ) -> Result<Vec<Break>> {
        let query = sql("UPDATE breaks SET is_settled = 0
                         WHERE pipeline = $1 AND git_ref = $2 AND stage = COALESCE($3, stage) AND closed_at IS NULL RETURNING id, body");
        query.with(pipeline).with(git_ref.unwrap_or_default()).with(stage).all(self, read).await
    }

    pub async fn save_break(&mut self, it: &Break) -> Result<()> {
        [Topic::Breaks, Topic::Environments, Topic::Anything].into_iter().for_each(|topic| self.announce(topic));
        let query = sql("UPDATE breaks SET body = $1, closed_at = $2 WHERE id = $3");
        query.with(json(it)?).with(it.closed_at).with(it.id).run(self).await.map(drop)
    }

    /// Returns whether that is news.
    pub async fn settle_break(&mut self, id: i64) -> Result<bool> {
        sql("UPDATE breaks SET is_settled = 1 WHERE id = $1 AND is_settled = 0").with(id).run(self).await
    }

    /// Closes those of the new run's ref whose stage it lacks.
    pub(super) async fn close_orphans(&mut self, run: &RunRecord, now: Timestamp) -> Result<()> {
        let name = &run.identity.name;
        for mut it in self.lock_open_breaks(&name.pipeline, run.git_ref(), None).await? {
            if it.stage.is_empty() || run.plan.dag.position(&it.stage).is_some() {
                continue;
            } else if Definition::BROKEN_STAGES.contains(&it.stage.as_str()) {
                it.take_pass(Sighting { params: Default::default(), ..run.sighting(0, None, now) }, now);
            } else {
                it.close(now, format!("{name} has no stage `{}`", it.stage));
            }
            self.save_break(&it).await?;
        }
        Ok(())
    }

    /// Closes the breaks of a branch that is gone or no longer built. Its runs open no more.
    pub async fn stop_watching(&mut self, pipeline: &PipelineRecord, git_ref: &str, why: &str) -> Result<()> {
        let query = sql(
            "UPDATE runs SET watched = 0, revision = revision + 1 WHERE pipeline_id = $1 AND git_ref = $2 AND watched = 1",
        );
        query.with(pipeline.id).with(git_ref).run(self).await?;
        for mut it in self.lock_open_breaks(&pipeline.name, Some(git_ref), None).await? {
            it.close(crate::now(), why.into());
            self.save_break(&it).await?;
        }
        Ok(())
    }

    /// For a stage of a watched run that has just ended.
    pub(super) async fn judge_stage(&mut self, run: &RunRecord, position: usize, now: Timestamp) -> Result<()> {
        let (stage, state) = (run.plan.stage(position), &run.state.stages[position]);
        let (red, green) = match state.status {
            Status::Passed => (None, &[Kind::Failure, Kind::Error][..]),
            Status::Failed => (Some(Kind::Failure), &[Kind::Error][..]),
            Status::Errored => (Some(Kind::Error), &[][..]),
            _ => return Ok(()),
        };
        let seen = run.sighting(state.attempt, state.reason.clone(), now);
        let verdicts = red.map(|kind| (kind, true)).into_iter().chain(green.iter().map(|kind| (*kind, false)));
        let mut verdicts: Vec<_> = verdicts.map(|(kind, is_red)| (kind, is_red, seen.clone())).collect();
        // A reused stage takes no time, which says nothing of its budget.
        if state.status == Status::Passed && state.started_at != state.finished_at {
            verdicts.push(against(stage.budget, run.state.work_time(position, now), seen));
        }
        self.judge(run, &stage.name, verdicts, now).await
    }

    /// For a whole watched run that has just passed.
    pub(super) async fn judge_run(&mut self, run: &RunRecord, now: Timestamp) -> Result<()> {
        let (_, used) = run.state.critical_path(&run.plan, now);
        self.judge(run, "", vec![against(run.plan.definition.budget, used, run.sighting(0, None, now))], now).await
    }

    async fn judge(
        &mut self,
        run: &RunRecord,
        stage: &str,
        verdicts: Vec<(Kind, bool, Sighting)>,
        now: Timestamp,
    ) -> Result<()> {
        let (pipeline, git_ref) = (run.identity.name.pipeline.as_str(), run.git_ref());
        let mut open = self.lock_open_breaks(pipeline, git_ref, Some(stage)).await?;
        for (kind, is_red, seen) in verdicts {
            match open.iter_mut().find(|it| it.kind == kind) {
                Some(it) => {
                    if is_red {
                        it.join(seen)
                    } else {
                        it.take_pass(seen, now)
                    }
                    self.save_break(it).await?;
                }
                None if is_red => self.open_break(run, stage, kind, seen).await?,
                None => {}
            }
        }
        Ok(())
    }

    async fn open_break(&mut self, run: &RunRecord, stage: &str, kind: Kind, seen: Sighting) -> Result<()> {
        let (pipeline, git_ref) = (run.identity.name.pipeline.as_str(), run.git_ref());
        let mut last_good = self.last_pass(pipeline, git_ref, stage, i64::MAX).await?;
        if last_good
            .as_ref()
            .is_some_and(|good| good.run > seen.run && good.supersedes(&seen) && good.can_answer(&seen))
            || self.is_dropped(run, stage).await?
        {
            return Ok(());
        } else if kind == Kind::Budget {
            last_good = self.last_pass(pipeline, git_ref, stage, seen.run).await?;
        }
        let escalation = run.plan.definition.escalation.clone().filter(|_| kind != Kind::Error).unwrap_or_default();
        let it = Break { last_good, ..Break::open(pipeline, git_ref.map(String::from), stage, kind, seen, escalation) };
        self.announce(Topic::Breaks);
        sql("INSERT INTO breaks (pipeline, git_ref, stage, kind, body, salt) VALUES ($1, $2, $3, $4, $5, $6) ON CONFLICT DO NOTHING")
            .with(pipeline)
            .with(git_ref.unwrap_or_default())
            .with(stage)
            .with(kind.as_str())
            .with(json(&it)?)
            .with(hex::encode(crate::random::<32>()))
            .run(self)
            .await
            .map(drop)
    }
}

fn against(budget: Option<Budget>, used: std::time::Duration, seen: Sighting) -> (Kind, bool, Sighting) {
    let over = budget.filter(|budget| budget.opens_break && used > budget.limit);
    let reason = over.map(|budget| format!("it took {}, and its budget is {}", rounded(used), exact(budget.limit)));
    (Kind::Budget, over.is_some(), Sighting { reason, ..seen })
}
