//! Gathers the figures of one pipeline, or of all that the caller sees.

use std::collections::HashSet;
use std::time::Duration;

use pipeline_core::access::Role;
use pipeline_core::charts::insights::{Dora, Figures, Insights};
use pipeline_store::Store;

use crate::clock::now;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::pipelines;

const MAX_RUNS: usize = 2000;
const MAX_DEPLOYMENTS: usize = 300;
const LISTED: usize = 10;

#[derive(serde::Deserialize, schemars::JsonSchema)]
pub struct Span {
    /// From 1 to 365, and by default 30.
    #[schemars(with = "Option<u32>")]
    days: Option<String>,
}

pub async fn gather(store: &Store, actor: &Actor, name: Option<&str>, span: &Span) -> Result<Insights> {
    let days = span.days.as_deref().map_or(Ok(30), str::parse::<u32>);
    let days = days.map_err(|_| Error::Invalid("`days` is a whole number, from 1 to 365".into()))?;
    let days = days.clamp(1, 365);
    let now = now();
    let mut db = store.read().await?;
    let since = now - Duration::from_secs(u64::from(days) * 24 * 3600);
    let visible =
        if let Some(name) = name { vec![pipelines::find(&mut db, actor, name).await?] } else { db.pipelines().await? };
    let visible: HashSet<i64> = visible.iter().filter(|it| actor.sees(&it.name)).map(|it| it.id).collect();
    let id = name.and(visible.iter().next().copied());

    let mut runs = db.run_times(id, MAX_RUNS).await?;
    runs.retain(|(_, run)| run.created_at > since);
    let is_cut = runs.len() == MAX_RUNS;
    let runs: Vec<_> =
        runs.into_iter().filter(|(pipeline, _)| visible.contains(pipeline)).map(|(_, run)| run).collect();

    let mut environments = Vec::new();
    for environment in db.environments().await?.into_iter().map(|record| record.environment) {
        if actor.has_in(&environment, Role::Viewer)
            && name.is_none_or(|name| environment.rules.pipelines.contains(name))
        {
            let mut ended = db.ended_deployments(&environment.name, id, MAX_DEPLOYMENTS).await?;
            ended.retain(|it| it.finished_at > since);
            // Of more than are read, the frequency is that of the time which those cover.
            let from =
                ended.last().filter(|_| ended.len() == MAX_DEPLOYMENTS).map_or(since, |oldest| oldest.finished_at);
            ended.retain(|it| actor.sees(&it.pipeline));
            ended.reverse();
            environments.push(Dora::of(&environment.name, &ended, now.since(from)));
        }
    }
    Ok(Insights {
        pipeline: name.map(String::from),
        overall: Figures::of(since, &runs),
        by_day: Figures::by_day(&runs, now),
        slowest_stages: db
            .stage_times(id, since)
            .await?
            .into_iter()
            .filter(|it| actor.sees(&it.pipeline))
            .take(LISTED)
            .collect(),
        flaky_tests: db
            .flaky_tests(name, since)
            .await?
            .into_iter()
            .filter(|it| actor.sees(&it.pipeline))
            .take(LISTED)
            .collect(),
        days,
        is_cut,
        environments,
    })
}
