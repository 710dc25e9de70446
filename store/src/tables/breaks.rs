//! Breaks, and the earlier results that they are compared with.

use pipeline_core::Variables;
use pipeline_core::breaks::{Break, StageEnding};
use pipeline_core::git::Pin;
use pipeline_core::ids::Digest;
use pipeline_core::run::RunRecord;
use pipeline_core::time::Timestamp;

use super::PipelineRecord;
use crate::database::{Db, Topic, Tx, to_json};
use crate::error::Result;

struct BreakRow {
    id: i64,
    body: Break,
}

row!(BreakRow { id, body as Json });

impl From<BreakRow> for Break {
    fn from(row: BreakRow) -> Self {
        Self { id: row.id, ..row.body }
    }
}

fn breaks_of(rows: Vec<BreakRow>) -> Vec<Break> {
    rows.into_iter().map(Break::from).collect()
}

struct PassRow {
    number: i64,
    pin: Option<Pin>,
    params: Variables,
    definition: Digest,
    attempt: u32,
    finished_at: Timestamp,
}

row!(PassRow { number, pin as Json, params as Json, definition, attempt, finished_at });

macro_rules! select_passes {
    ($on_ref:literal) => {
        concat!(
            "SELECT runs.number, pin, params, definition, attempts.number AS attempt, attempts.finished_at
             FROM runs JOIN stages ON stages.run_id = runs.id
             JOIN attempts ON attempts.run_id = runs.id AND attempts.position = stages.position
             AND attempts.status = 'passed'
             WHERE pipeline_id = (SELECT id FROM pipelines WHERE name = $1) AND watched = 1 AND runs.number < $3
             AND (stages.name = $2 OR ($2 = '' AND runs.status = 'passed' AND target IS NULL)) AND ",
            $on_ref,
            " ORDER BY runs.number DESC, attempts.finished_at DESC LIMIT 1"
        )
    };
}

impl Db {
    pub async fn find_break(&mut self, id: i64) -> Result<Option<Break>> {
        query!(BreakRow, "SELECT id, body FROM breaks WHERE id = $1", id)
            .optional(self)
            .await
            .map(|row| row.map(Break::from))
    }

    /// Known only to the server.
    pub async fn salt_of_break(&mut self, id: i64) -> Result<Option<String>> {
        query!(String, "SELECT salt FROM breaks WHERE id = $1", id).optional(self).await
    }

    /// The open ones, and those whose closing has not been told. Oldest first.
    pub async fn unsettled_breaks(&mut self) -> Result<Vec<Break>> {
        query!(BreakRow, "SELECT id, body FROM breaks WHERE is_settled = 0 ORDER BY id").all(self).await.map(breaks_of)
    }

    /// Oldest first.
    pub async fn open_breaks(&mut self) -> Result<Vec<Break>> {
        Ok(self.unsettled_breaks().await?.into_iter().filter(Break::is_open).collect())
    }

    /// Those with an open break.
    pub async fn broken_refs(&mut self, pipeline: &str) -> Result<Vec<String>> {
        let query = query!(
            String,
            "SELECT DISTINCT git_ref FROM breaks WHERE pipeline = $1 AND closed_at IS NULL AND git_ref <> ''",
            pipeline
        );
        query.all(self).await
    }

    /// Newest first.
    pub async fn breaks(&mut self, pipeline: Option<&str>, before: Option<i64>, limit: usize) -> Result<Vec<Break>> {
        let query = query!(
            BreakRow,
            "SELECT id, body FROM breaks WHERE pipeline = COALESCE($1, pipeline) AND id < $2
             ORDER BY id DESC LIMIT $3",
            pipeline,
            before.unwrap_or(i64::MAX),
            limit
        );
        query.all(self).await.map(breaks_of)
    }

    /// In the highest run below `before` in which the stage has passed, or without a stage the run.
    pub async fn last_pass(
        &mut self,
        pipeline: &str,
        git_ref: Option<&str>,
        stage: &str,
        before: i64,
    ) -> Result<Option<StageEnding>> {
        let query = match git_ref {
            Some(git_ref) => query!(PassRow, select_passes!("git_ref = $4"), pipeline, stage, before, git_ref),
            None => query!(PassRow, select_passes!("git_ref IS NULL"), pipeline, stage, before),
        };
        let Some(row) = query.optional(self).await? else { return Ok(None) };
        Ok(Some(StageEnding {
            run: row.number,
            attempt: row.attempt,
            at: row.finished_at,
            commit: row.pin.map(|pin| pin.root.commit),
            reason: None,
            params: self.plan(row.definition).await?.definition.unusual(&row.params),
        }))
    }

    /// The definition of the newest watched run of the same ref, if that is a later run than this one.
    pub async fn definition_after(&mut self, run: &RunRecord) -> Result<Option<Digest>> {
        let query = query!(
            Digest,
            "SELECT definition FROM runs WHERE pipeline_id = (SELECT pipeline_id FROM runs WHERE id = $1)
             AND number > $2 AND watched = 1 AND COALESCE(git_ref, '') = $3 ORDER BY number DESC LIMIT 1",
            run.id,
            run.identity.name.number,
            run.git_ref().unwrap_or_default()
        );
        query.optional(self).await
    }
}

impl Tx {
    /// A transaction that holds a break locks no run that exists.
    pub async fn lock_break(&mut self, id: i64) -> Result<Option<Break>> {
        query!(BreakRow, "UPDATE breaks SET is_settled = is_settled WHERE id = $1 RETURNING id, body", id)
            .optional(self)
            .await
            .map(|row| row.map(Break::from))
    }

    /// Those of one stage, or of all stages.
    pub async fn lock_open_breaks(
        &mut self,
        pipeline: &str,
        git_ref: Option<&str>,
        stage: Option<&str>,
    ) -> Result<Vec<Break>> {
        let query = query!(
            BreakRow,
            "UPDATE breaks SET is_settled = 0
             WHERE pipeline = $1 AND git_ref = $2 AND stage = COALESCE($3, stage) AND closed_at IS NULL
             RETURNING id, body",
            pipeline,
            git_ref.unwrap_or_default(),
            stage
        );
        query.all(self).await.map(breaks_of)
    }

    pub async fn save_break(&mut self, it: &Break) -> Result<()> {
        [Topic::Breaks, Topic::Environments, Topic::Anything].into_iter().for_each(|topic| self.announce(topic));
        let statement =
            statement!("UPDATE breaks SET body = $1, closed_at = $2 WHERE id = $3", to_json(it)?, it.closed_at, it.id);
        statement.execute(self).await
    }

    /// Returns whether that is news.
    pub async fn settle_break(&mut self, id: i64) -> Result<bool> {
        statement!("UPDATE breaks SET is_settled = 1 WHERE id = $1 AND is_settled = 0", id).changes_rows(self).await
    }

    /// Does nothing if such a break is open already. The salt goes into the links that claim the break.
    pub async fn insert_break(&mut self, new: &Break, salt: &str) -> Result<()> {
        self.announce(Topic::Breaks);
        let statement = statement!(
            "INSERT INTO breaks (pipeline, git_ref, stage, kind, body, salt) VALUES ($1, $2, $3, $4, $5, $6)
             ON CONFLICT DO NOTHING",
            new.pipeline,
            new.git_ref.as_deref().unwrap_or_default(),
            new.stage,
            new.kind.as_str(),
            to_json(new)?,
            salt
        );
        statement.execute(self).await
    }

    /// The existing runs of the ref open and close no more breaks.
    pub async fn unwatch_runs(&mut self, pipeline: &PipelineRecord, git_ref: &str) -> Result<()> {
        let statement = statement!(
            "UPDATE runs SET watched = 0, revision = revision + 1
             WHERE pipeline_id = $1 AND git_ref = $2 AND watched = 1",
            pipeline.id,
            git_ref
        );
        statement.long_running().execute(self).await
    }
}
