//! The cases of each attempt, and which tests are flaky or quarantined.

use std::collections::HashMap;

use pipeline_core::api::{FlakyTest, Quarantine};
use pipeline_core::formats::junit::{Case, Outcome, key_of};
use pipeline_core::ids::AttemptId;
use pipeline_core::run::RunRecord;
use pipeline_core::time::Timestamp;

use super::AttemptRecord;
use crate::database::{Db, Json, Topic, Tx, to_json};
use crate::error::Result;

const LETTERS: [(char, Outcome); 4] =
    [('F', Outcome::Failed), ('E', Outcome::Errored), ('S', Outcome::Skipped), ('P', Outcome::Passed)];

/// How each test did in one attempt, by its key. A test may be in a report several times.
#[derive(Default)]
pub struct Outcomes(String);

impl Outcomes {
    pub fn iter(&self) -> impl Iterator<Item = (&str, Outcome)> {
        self.0.split_whitespace().filter_map(|word| {
            LETTERS.iter().find_map(|(letter, outcome)| Some((word.strip_prefix(*letter)?, *outcome)))
        })
    }

    pub fn worst(&self) -> HashMap<&str, Outcome> {
        let mut worst = HashMap::new();
        for (key, outcome) in self.iter() {
            worst.entry(key).and_modify(|known: &mut Outcome| *known = outcome.min(*known)).or_insert(outcome);
        }
        worst
    }
}

/// An attempt that has tests.
pub struct TestedAttempt {
    pub id: AttemptId,
    pub run: i64,
    pub attempt: u32,
}

row!(TestedAttempt { id, run, attempt = "number" });
row!(FlakyTest { pipeline, test, stage, commits, last_seen = "last" });
row!(Quarantine { test, by = "set_by", reason, until = "ends_at" });

macro_rules! select_tested {
    ($rest:literal $(, $parameter:expr)* $(,)?) => {
        query!(TestedAttempt, concat!(
            "SELECT attempts.id, attempts.number, runs.number AS run FROM runs
             JOIN stages ON stages.run_id = runs.id
             JOIN attempts ON attempts.run_id = runs.id AND attempts.position = stages.position
             WHERE EXISTS (SELECT 1 FROM test_batches WHERE attempt_id = attempts.id) AND ",
            $rest
        ) $(, $parameter)*)
    };
}

impl Db {
    pub async fn cases(&mut self, attempt: AttemptId) -> Result<Vec<Case>> {
        let query =
            query!(Json<Vec<Case>>, "SELECT cases FROM test_batches WHERE attempt_id = $1 ORDER BY batch", attempt);
        Ok(query.all(self).await?.into_iter().flat_map(|Json(cases)| cases).collect())
    }

    pub async fn outcomes(&mut self, attempt: AttemptId) -> Result<Outcomes> {
        let query = query!(String, "SELECT outcomes FROM test_batches WHERE attempt_id = $1", attempt);
        Ok(Outcomes(query.all(self).await?.concat()))
    }

    /// Of the stage on the run's ref, in that run and the hundred before it. Newest first.
    pub async fn tested_before(&mut self, run: &RunRecord, stage: &str, limit: usize) -> Result<Vec<TestedAttempt>> {
        let name = &run.identity.name;
        let query = select_tested!(
            "pipeline_id = (SELECT id FROM pipelines WHERE name = $1) AND runs.number BETWEEN $2 - 100 AND $2
             AND COALESCE(git_ref, '') = $3 AND stages.name = $4
             ORDER BY runs.number DESC, attempts.number DESC LIMIT $5",
            name.pipeline,
            name.number,
            run.git_ref().unwrap_or_default(),
            stage,
            limit
        );
        query.all(self).await
    }

    /// Of any stage. Newest first.
    pub async fn tested_lately(&mut self, pipeline: &str, limit: usize) -> Result<Vec<TestedAttempt>> {
        let query = select_tested!(
            "pipeline_id = (SELECT id FROM pipelines WHERE name = $1) ORDER BY runs.number DESC LIMIT $2",
            pipeline,
            limit
        );
        query.all(self).await
    }

    /// Of the stage with the same commit and parameters, trials included. Without a source, in the same run.
    pub async fn tested_alike(
        &mut self,
        run: &RunRecord,
        stage: &str,
        pipelines: [&str; 2],
    ) -> Result<Vec<TestedAttempt>> {
        let commit = run.identity.pin.as_ref().map(|pin| pin.root.commit.as_str());
        let query = select_tested!(
            "runs.id IN (SELECT id FROM runs WHERE commit_id = $1 AND params = $2 UNION SELECT $3) AND stages.name = $4
             AND pipeline_id IN (SELECT id FROM pipelines WHERE name IN ($5, $6)) ORDER BY attempts.id DESC LIMIT 10",
            commit,
            to_json(&run.identity.params)?,
            run.id,
            stage,
            pipelines[0],
            pipelines[1]
        );
        query.all(self).await
    }

    /// The most flaky first.
    pub async fn flaky_tests(&mut self, pipeline: Option<&str>, since: Timestamp) -> Result<Vec<FlakyTest>> {
        query!(
            FlakyTest,
            "SELECT pipeline, test, stage, COUNT(*) AS commits, MAX(seen_at) AS last FROM flaky_tests
             WHERE pipeline = COALESCE($1, pipeline) AND seen_at > $2
             GROUP BY pipeline, test, stage ORDER BY commits DESC, last DESC, test LIMIT 1000",
            pipeline,
            since
        )
        .all(self)
        .await
    }

    pub async fn quarantines(&mut self, pipeline: &str, now: Timestamp) -> Result<Vec<Quarantine>> {
        query!(
            Quarantine,
            "SELECT * FROM quarantines WHERE pipeline = $1 AND ends_at > $2 ORDER BY ends_at",
            pipeline,
            now
        )
        .all(self)
        .await
    }
}

impl Tx {
    pub async fn put_cases(&mut self, attempt: &AttemptRecord, batch: usize, cases: &[Case]) -> Result<()> {
        self.announce(Topic::Run(attempt.run));
        let outcomes: String =
            cases.iter().map(|case| format!("{}{} ", LETTERS[case.outcome as usize].0, key_of(&case.id()))).collect();
        statement!(
            "INSERT INTO test_batches (attempt_id, batch, outcomes, cases) VALUES ($1, $2, $3, $4)
             ON CONFLICT DO NOTHING",
            attempt.id,
            batch,
            outcomes,
            to_json(&cases)?
        )
        .execute(self)
        .await
    }

    pub async fn note_flaky(
        &mut self,
        pipeline: &str,
        stage: &str,
        test: &str,
        version: &str,
        now: Timestamp,
    ) -> Result<()> {
        let statement = statement!(
            "INSERT INTO flaky_tests (pipeline, stage, test, version, seen_at) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT DO NOTHING",
            pipeline,
            stage,
            test,
            version,
            now
        );
        statement.execute(self).await
    }

    pub async fn put_quarantine(&mut self, pipeline: &str, it: &Quarantine) -> Result<()> {
        self.announce(Topic::Anything);
        statement!(
            "INSERT INTO quarantines (pipeline, test, set_by, reason, ends_at) VALUES ($1, $2, $3, $4, $5)
             ON CONFLICT (pipeline, test) DO UPDATE SET set_by = $3, reason = $4, ends_at = $5",
            pipeline,
            it.test,
            it.by,
            it.reason.as_deref(),
            it.until
        )
        .execute(self)
        .await
    }
}
