//! Passes a queued stage with the result of an earlier attempt, in the transaction that queued it.

use pipeline_core::ids::{AttemptId, Digest, RunId, RunName};
use pipeline_core::log;
use pipeline_core::names;
use pipeline_core::reuse::Fingerprint;
use pipeline_core::run::{Event, Outcome, Products, Status};
use pipeline_core::time::Timestamp;

use super::sql::{Row, json, sql};
use super::{AttemptRecord, Db, RunRecord, Tx};
use crate::error::Result;

const MAX_CHANGES_NAMED: usize = 8;

struct Reusable {
    attempt: AttemptId,
    run: RunName,
    runner: String,
    products: Products,
    parts: Fingerprint,
}

fn reusable(row: &Row) -> Result<Reusable> {
    Ok(Reusable {
        attempt: row.get("attempt_id")?,
        run: RunName { pipeline: row.get("name")?, number: row.get("number")? },
        runner: row.get("runner_name")?,
        products: row.json("products")?,
        parts: row.json("parts")?,
    })
}

macro_rules! select_latest {
    ($which:literal) => {
        sql(concat!(
            "SELECT attempt_id, pipelines.name, runs.number, runner_name, products, parts FROM reusables
             JOIN attempts ON attempts.id = attempt_id JOIN runs ON runs.id = run_id JOIN pipelines ON pipelines.id = pipeline_id
             WHERE products IS NOT NULL AND family = $1 ",
            $which,
            " ORDER BY attempt_id DESC LIMIT 1"
        ))
    };
}

/// Those that may serve the stage. Its own comes last.
fn families(run: &RunRecord, position: usize) -> Vec<Digest> {
    let family =
        |circle| Digest::of(format!("{} {} {circle}", run.identity.name.pipeline, run.plan.stage(position).name));
    run.identity.circles().into_iter().map(family).collect()
}

impl Db {
    async fn fingerprint(&mut self, run: &RunRecord, position: usize, now: Timestamp) -> Result<Option<Fingerprint>> {
        let Some(mut parts) = run.state.fingerprint(&run.plan, &run.identity, position) else { return Ok(None) };
        let (stage, pipeline) = (run.plan.stage(position), names::owner(&run.identity.name.pipeline));
        let Ok(secrets) = self.secrets_for(pipeline, None, &stage.secrets).await? else {
            return Ok(None);
        };
        secrets.into_iter().for_each(|it| parts.add(format!("secret `{}`", it.info.name), it.info.set_at));
        if stage.has_tests() {
            let quarantined: std::collections::BTreeSet<_> =
                self.quarantines(pipeline, now).await?.into_iter().map(|it| it.test).collect();
            parts.add("the quarantine".into(), quarantined);
        }
        Ok(Some(parts))
    }

    /// The latest that has passed, with this key or any.
    async fn reusable(&mut self, families: &[Digest], key: Option<Digest>) -> Result<Option<Reusable>> {
        for family in families.iter().rev() {
            let query = key.map_or_else(
                || select_latest!("").with(*family),
                |key| select_latest!("AND key = $2").with(*family).with(key),
            );
            if let Some(found) = query.optional(self, reusable).await? {
                return Ok(Some(found));
            }
        }
        Ok(None)
    }
}

impl Tx {
    /// Looks at these stages, and at all that is queued by their passing. One that a person retries always runs.
    pub(super) async fn reuse_among(&mut self, id: RunId, mut stages: Vec<usize>, now: Timestamp) -> Result<()> {
        let mut seen: Option<RunRecord> = None;
        while let Some(stage) = stages.pop() {
            let run = self.lock_run(id).await?;
            let (state, reuse) = (&run.state.stages[stage], &run.plan.stage(stage).reuse);
            if state.status != Status::Queued || state.attempt > 0 || reuse.as_ref().is_none_or(|it| it.is_forced) {
                continue;
            }
            // One copy does for all, as long as it has the products of what lies before.
            let run = seen.get_or_insert_with(|| run.clone());
            let Some(parts) = self.fingerprint(run, stage, now).await? else { continue };
            let Some(earlier) = self.reusable(&families(run, stage), Some(parts.key())).await? else { continue };
            if !self.hold_reusable(&earlier).await? {
                continue;
            }
            run.state.stages[stage].products = earlier.products.clone();
            self.copy_attempt(id, stage, &earlier, now).await?;
            let finished = Event::Finished { stage, attempt: 1, outcome: Outcome::Passed(earlier.products) };
            stages.extend(self.decide(id, [Event::Claimed { stage }, finished], now).await?);
        }
        Ok(())
    }

    /// Keeps its run from expiring until the commit. Returns `false` if that has just happened.
    async fn hold_reusable(&mut self, earlier: &Reusable) -> Result<bool> {
        let query = sql("SELECT attempt_id FROM reusables WHERE attempt_id = $1 FOR KEY SHARE").with(earlier.attempt);
        Ok(!self.is_postgres() || !query.rows(self).await?.is_empty())
    }

    async fn copy_attempt(&mut self, run: RunId, stage: usize, earlier: &Reusable, now: Timestamp) -> Result<()> {
        let mut note = Vec::new();
        let words = format!(
            "Reused from {}, where it passed with the same definition, sources, variables and inputs",
            earlier.run
        );
        log::Recorder::default().remark(now, log::Kind::Note, &words, &mut note);
        let copy: AttemptId =
            sql("INSERT INTO attempts (run_id, position, number, status, exit_code, runner_id, runner_name, claim,
                                        lease_until, log_size, started_at, finished_at, reused_from)
             VALUES ($1, $2, 1, 'passed', 0, $3, $4, 0, 0, $5, $6, $6, $7) RETURNING id")
            .with(run)
            .with(stage)
            .with(Digest::default())
            .with(earlier.runner.as_str())
            .with(note.len())
            .with(now)
            .with(json(&earlier.run)?)
            .one(self, |row| row.get("id"))
            .await?;
        self.insert_log_chunk(copy, &(0..note.len() as u64), Some(&String::from_utf8_lossy(&note))).await?;
        for query in [
            sql("INSERT INTO uploads (attempt_id, name, digest, size, hard_links)
                 SELECT $1, name, digest, size, hard_links FROM uploads WHERE attempt_id = $2"),
            sql(
                "INSERT INTO reports (attempt_id, position, body) SELECT $1, position, body FROM reports WHERE attempt_id = $2",
            ),
            sql(
                "INSERT INTO test_batches (attempt_id, batch, outcomes, cases) SELECT $1, batch, outcomes, cases FROM test_batches WHERE attempt_id = $2",
            ),
        ] {
            query.with(copy).with(earlier.attempt).run(self).await?;
        }
        Ok(())
    }

    /// For an attempt with `reuse` that has just begun. Returns why it has to run.
    pub(super) async fn note_fingerprint(&mut self, attempt: &AttemptRecord, now: Timestamp) -> Result<Option<String>> {
        let run = self.lock_run(attempt.run).await?.clone();
        let (stage, families) = (run.plan.stage(attempt.stage), families(&run, attempt.stage));
        let mut why = stage.bar_to_reuse();
        if let Some(parts) = self.fingerprint(&run, attempt.stage, now).await? {
            why =
                Some(match self.reusable(&families, None).await?.map(|it| (parts.changes_since(&it.parts), it.run)) {
                    _ if stage.reuse.as_ref().is_some_and(|it| it.is_forced) => "the run is without reuse".into(),
                    _ if attempt.number > 1 => "it is tried again".into(),
                    None => "it has no passed attempt to go by".into(),
                    Some((changes, run)) if changes.is_empty() => format!("it was queued before it passed in {run}"),
                    Some((changes, run)) => {
                        let more = changes
                            .len()
                            .checked_sub(MAX_CHANGES_NAMED + 1)
                            .map(|more| format!(" and {} more", more + 1));
                        let named = changes[..changes.len().min(MAX_CHANGES_NAMED)].join(", ");
                        format!("{named}{} changed since {run}", more.unwrap_or_default())
                    }
                });
            let query =
                sql("INSERT INTO reusables (attempt_id, family, key, parts) VALUES ($1, $2, $3, $4)").with(attempt.id);
            query.with(families.last().copied()).with(parts.key()).with(json(&parts)?).run(self).await?;
        }
        sql("UPDATE attempts SET not_reused = $1 WHERE id = $2")
            .with(why.as_deref())
            .with(attempt.id)
            .run(self)
            .await?;
        Ok(why)
    }

    /// Its result will serve no other run.
    pub async fn forbid_reuse(&mut self, attempt: AttemptId) -> Result<()> {
        sql("DELETE FROM reusables WHERE attempt_id = $1").with(attempt).run(self).await.map(drop)
    }

    /// A failure shows that earlier passes with the same key cannot be relied on.
    pub(super) async fn note_result(&mut self, attempt: &AttemptRecord, outcome: &Outcome) -> Result<()> {
        let owed = self.lock_run(attempt.run).await?.plan.stage(attempt.stage).artifacts.len();
        let query = match outcome {
            Outcome::Passed(products) if products.artifacts.len() == owed => {
                sql("UPDATE reusables SET products = $2 WHERE attempt_id = $1").with(attempt.id).with(json(products)?)
            }
            Outcome::Failed(_) => sql(
                "UPDATE reusables SET products = NULL WHERE (family, key) IN (SELECT family, key FROM reusables WHERE attempt_id = $1)",
            )
            .with(attempt.id),
            _ => return Ok(()),
        };
        query.run(self).await.map(drop)
    }
}
