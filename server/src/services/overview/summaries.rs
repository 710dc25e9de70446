//! Each pipeline at a glance, for the home page, the radiator, the feed and badges.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pipeline_core::access::Role;
use pipeline_core::api::{self, Appearance, Light, Tile};
use pipeline_core::breaks::Kind;
use pipeline_core::dag::Plan;
use pipeline_core::definition::Labels;
use pipeline_core::definition::container::HAS_IMAGE;
use pipeline_core::names;
use pipeline_core::run::{RunRecord, Status, can_take};
use pipeline_core::text::patterns::Patterns;
use pipeline_core::text::wording::{shortened, suggest};
use pipeline_core::time::Timestamp;
use pipeline_store::{Db, PipelineRecord};
use serde::Deserialize;

use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::{runners, views};

pub const STATES: [&str; 6] = ["red", "amber", "green", "building", "blocked", "paused"];
const DEPTH: usize = 12;

/// A pipeline's latest runs: the whole ones of its main branch, or if it has none of those, any.
#[derive(Default)]
pub struct Recent {
    pub last: Option<api::Run>,
    /// Oldest first.
    pub history: Vec<(i64, Appearance)>,
    pub stages: HashMap<String, StageNews>,
    /// Whether the last run that has ended was.
    was_over_budget: bool,
}

#[derive(Default)]
pub struct StageNews {
    /// Its last pass, failure or error, with the run's number.
    pub settled: Option<(Status, i64, Timestamp)>,
    /// That was a failure with `allow_failure`.
    pub is_allowed_failure: bool,
    pub is_building: bool,
}

/// Each entry is trusted only while the database gives the same stamp.
#[derive(Default)]
pub struct Cache(Mutex<HashMap<i64, (Stamp, Arc<Recent>)>>);

type Stamp = (i64, i64);

pub struct PipelineSummary {
    pub record: PipelineRecord,
    pub plan: Arc<Plan>,
    pub recent: Arc<Recent>,
    /// The open ones, failures first.
    pub breaks: Vec<api::Break>,
    /// A stage that has been queued for a while, and that no online runner can take.
    unserved: Option<String>,
}

/// Each takes a list, with commas.
#[derive(Default, Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct Filter {
    /// Words that must all be in the name, or in the last commit.
    pub q: String,
    pub group: String,
    /// Names or patterns.
    pub pipeline: String,
    pub exclude: String,
    /// States, such as `red`.
    pub show: String,
}

impl Filter {
    pub fn admitting(&self) -> Result<impl Fn(&PipelineSummary) -> bool> {
        let items = |list: &str| {
            list.split(',').map(str::trim).filter(|item| !item.is_empty()).map(String::from).collect::<Vec<_>>()
        };
        let patterns =
            |list: &str| Some(items(list)).filter(|items| !items.is_empty()).map(|it| Patterns::of_names(&it));
        let groups = items(&self.group);
        let states = items(&self.show);
        let wanted = patterns(&self.pipeline);
        let unwanted = patterns(&self.exclude);
        let words = self.q.to_lowercase();
        if let Some(unknown) = states.iter().find(|state| !STATES.contains(&state.as_str())) {
            let help = suggest(unknown, "states", STATES);
            return Err(Error::Invalid(format!("`show` has no state `{}`; {help}", shortened(unknown))));
        }
        Ok(move |it: &PipelineSummary| {
            let name = &it.record.name;
            let last = it.recent.last.as_ref();
            let is_in = |state: &String| match state.as_str() {
                "red" => it.light() == Light::Red,
                "amber" => it.light() == Light::Amber,
                "green" => it.light() == Light::Green,
                "building" => it.is_building(),
                "blocked" => last.is_some_and(|run| run.status == Status::Blocked),
                "paused" => it.record.paused_by.is_some(),
                _ => false,
            };
            let texts = [
                Some(name.as_str()),
                it.group(),
                last.and_then(|run| run.subject.as_deref()),
                last.and_then(|run| run.author.as_deref()),
            ];
            (groups.is_empty() || groups.iter().any(|group| Some(group.as_str()) == it.group()))
                && wanted.as_ref().is_none_or(|patterns| patterns.matches(name))
                && !unwanted.as_ref().is_some_and(|patterns| patterns.matches(name))
                && (states.is_empty() || states.iter().any(is_in))
                && words
                    .split_whitespace()
                    .all(|word| texts.iter().flatten().any(|text| text.to_lowercase().contains(word)))
        })
    }
}

/// By name. Clean-ups are among them only while one is not done.
pub async fn all(context: &Context, cache: &Cache, actor: &Actor) -> Result<Vec<PipelineSummary>> {
    let mut db = context.store.read().await?;
    let stamps = db.stamps(DEPTH).await?;
    let mut open = HashMap::<String, Vec<api::Break>>::new();
    db.open_breaks().await?.into_iter().for_each(|it| open.entry(it.pipeline.clone()).or_default().push(it.into()));
    let online = runners::taking_work(&context.config, &mut db).await?.into_iter();
    let offered: Vec<Labels> = online.map(|runner| runner.labels).collect();
    let mut summaries = Vec::new();
    cache.0.lock().retain(|id, (stamp, _)| stamps.get(id) == Some(stamp));
    for record in db.pipelines().await? {
        let Some(&stamp) = stamps
            .get(&record.id)
            .filter(|_| actor.rights.has_on(&record.name, Role::Wall) && !names::is_trials(&record.name))
        else {
            continue;
        };
        let known = cache.0.lock().get(&record.id).map(|(_, recent)| recent.clone());
        let recent = if let Some(recent) = known { recent } else { Arc::new(recent(context, &mut db, &record).await?) };
        cache.0.lock().entry(record.id).or_insert_with(|| (stamp, recent.clone()));
        if names::is_short_lived(&record.name) && recent.last.as_ref().is_some_and(|run| run.status == Status::Passed) {
            continue;
        }
        let mut breaks = open.remove(&record.name).unwrap_or_default();
        breaks.sort_by_key(|it| it.kind != Kind::Failure);
        let unserved = recent.last.as_ref().and_then(|run| unserved(run, &offered));
        summaries.push(PipelineSummary { unserved, plan: db.plan(record.definition).await?, record, recent, breaks });
    }
    Ok(summaries)
}

fn unserved(run: &api::Run, offered: &[Labels]) -> Option<String> {
    const MAX_QUEUE_TIME: Duration = Duration::from_secs(60);
    let is_unserved = |stage: &&api::Stage| {
        let wanted = stage.runs_on.iter().cloned().chain(stage.image.as_ref().map(|_| HAS_IMAGE.into())).collect();
        stage.queue_time(crate::clock::now()) > Some(MAX_QUEUE_TIME)
            && !offered.iter().any(|labels| can_take(labels, &wanted))
    };
    run.stages.iter().filter(|stage| stage.status == Status::Queued).find(is_unserved).map(|stage| stage.name.clone())
}

async fn recent(context: &Context, db: &mut Db, pipeline: &PipelineRecord) -> Result<Recent> {
    let mut runs = db.main_runs(pipeline, DEPTH).await?;
    if runs.is_empty() {
        runs = db.runs(pipeline, None, DEPTH).await?;
    }
    let Some(newest) = runs.first() else { return Ok(Recent::default()) };
    let mut recent = Recent {
        last: Some(api::Run { changes: Vec::new(), ..views::run(context, db, newest).await? }),
        ..Recent::default()
    };
    recent.was_over_budget = runs.iter().find(|run| run.state.status().is_finished()).is_some_and(is_over_budget);
    for run in runs.iter().rev() {
        let has_allowed_failure = run.state.allowed_failures().next().is_some();
        recent.history.push((run.identity.name.number, Appearance::of_run(run.state.status(), has_allowed_failure)));
        // A pull request's result is not the pipeline's.
        for (stage, state) in run
            .plan
            .definition
            .stages
            .iter()
            .zip(&run.state.stages)
            .filter(|_| run.is_watched || names::is_short_lived(&pipeline.name))
        {
            let news = recent.stages.entry(stage.name.clone()).or_default();
            news.is_building |= matches!(state.status, Status::Queued | Status::Running);
            if let Some(at) = state.finished_at.filter(|_| state.status == Status::Passed || state.status.is_red()) {
                news.settled = Some((state.status, run.identity.name.number, at));
                news.is_allowed_failure = state.details.is_allowed_failure;
            }
        }
    }
    Ok(recent)
}

fn is_over_budget(run: &RunRecord) -> bool {
    let now = crate::clock::now();
    let stages = &run.plan.definition.stages;
    run.plan.definition.budget.is_some_and(|budget| run.state.critical_path(&run.plan, now).1 > budget.limit)
        || stages
            .iter()
            .enumerate()
            .any(|(at, stage)| stage.budget.is_some_and(|budget| run.state.work_time(at, now) > budget.limit))
}

impl PipelineSummary {
    pub fn group(&self) -> Option<&str> {
        self.plan.definition.group.as_deref()
    }

    pub fn is_building(&self) -> bool {
        self.recent.stages.values().any(|stage| stage.is_building)
    }

    /// How the stage, or without one the pipeline, last did: passed, failed or errored.
    ///
    /// The open breaks are the truth about red, so a rebuild or a skip changes nothing.
    pub fn verdict(&self, stage: Option<&str>) -> Option<Status> {
        let has =
            |kind| self.breaks.iter().any(|it| it.kind == kind && (stage.is_none() || it.stage.as_deref() == stage));
        let got_through = |(_, it): &(i64, Appearance)| {
            matches!(it, Appearance::Plain(Status::Passed | Status::Blocked) | Appearance::PassedWithWarning)
        };
        let mut settled = self
            .recent
            .stages
            .iter()
            .filter(|(name, _)| stage.is_none_or(|it| it == *name))
            .filter_map(|(_, it)| it.settled);
        match () {
            () if has(Kind::Failure) => Some(Status::Failed),
            () if has(Kind::Error) || names::is_short_lived(&self.record.name) && !self.is_building() => {
                Some(Status::Errored)
            }
            () => settled
                .next()
                .map(|_| Status::Passed)
                .filter(|_| stage.is_some() || self.recent.history.iter().any(got_through)),
        }
    }

    /// The stages whose latest result is a failure with `allow_failure`.
    pub fn allowed_failures(&self) -> Vec<&str> {
        let stages = self.recent.last.iter().flat_map(|run| &run.stages).map(|stage| stage.name.as_str());
        stages.filter(|name| self.recent.stages.get(*name).is_some_and(|news| news.is_allowed_failure)).collect()
    }

    pub fn light(&self) -> Light {
        match self.verdict(None) {
            Some(Status::Failed) => Light::Red,
            _ if self.what().is_some() => Light::Amber,
            Some(_) => Light::Green,
            None => Light::Unknown,
        }
    }

    /// What is wrong with it.
    pub fn what(&self) -> Option<String> {
        let place = |it: &api::Break| {
            let branch = it.git_ref.as_ref().filter(|name| Some(*name) != self.record.main_ref.as_ref());
            it.stage.clone().unwrap_or_default()
                + &branch.map(|name| format!(" on {}", name.trim_start_matches("refs/heads/"))).unwrap_or_default()
        };
        let stages = |kind| self.breaks.iter().filter(|it| it.kind == kind).map(place).collect::<Vec<_>>().join(", ");
        match self.verdict(None) {
            Some(Status::Failed) => Some(stages(Kind::Failure)),
            Some(Status::Errored) => Some(format!("{} cannot run", stages(Kind::Error)).trim().into()),
            _ if self.unserved.is_some() => self.unserved.as_ref().map(|stage| format!("{stage} has no runner")),
            _ if self.record.trouble.is_some() => Some("cannot reach its source".into()),
            _ if self.recent.was_over_budget || !self.breaks.is_empty() => Some("over budget".into()),
            _ => {
                let allowed = Some(self.allowed_failures()).filter(|stages| !stages.is_empty());
                allowed.map(|stages| format!("{} {}", stages.join(", "), Appearance::AllowedFailure))
            }
        }
    }

    pub fn tile(&self) -> Tile {
        let worst = self.breaks.first();
        let last = self.recent.last.as_ref();
        Tile {
            pipeline: self.record.name.clone(),
            group: self.group().map(String::from),
            light: self.light(),
            what: self.what(),
            who: worst.filter(|it| it.kind != Kind::Error).map(api::Break::people),
            since: worst.map(|it| it.opened_at).or(last.map(|run| run.created_at)),
            run: last.map(|run| run.number),
            building: self.is_building(),
            paused: self.record.paused_by.is_some(),
            line_stopped: self.breaks.iter().any(|it| it.stops_line),
        }
    }
}

pub async fn radiator(context: &Context, cache: &Cache, actor: &Actor, filter: &Filter) -> Result<api::Radiator> {
    let summaries = all(context, cache, actor).await?;
    let admits = filter.admitting()?;
    let mut tiles: Vec<Tile> = summaries.iter().filter(|it| admits(it)).map(PipelineSummary::tile).collect();
    tiles.sort_by_key(|tile| (tile.light, tile.since.filter(|_| tile.light == Light::Red)));
    Ok(api::Radiator { tiles })
}
