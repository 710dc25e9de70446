//! What starts runs unasked: pushes, schedules and upstream pipelines.
//!
//! Each compares the world with what the database says has been dealt with, so a restart, a repeat
//! or a lost hint changes nothing but the time. One loop finds what is due; the work goes in lanes.

pub mod hooks;
pub mod launch;
pub mod pushes;
pub mod retry;
mod schedules;
mod shared;
pub mod upstream;

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pipeline_core::ids::Digest;

use crate::app::App;
use crate::error::Result;
use crate::lanes::Lanes;
use crate::now;
use crate::store::{PipelineRecord, Topic};

#[derive(Clone, PartialEq, Eq, Hash)]
enum Lane {
    Repository(String),
    Schedules(String),
    Downstream(String),
}

impl std::fmt::Display for Lane {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Repository(place) => write!(f, "watching {place}"),
            Self::Schedules(pipeline) => write!(f, "the schedule of {pipeline}"),
            Self::Downstream(pipeline) => write!(f, "feeding {pipeline}"),
        }
    }
}

struct Watcher {
    app: Arc<App>,
    lanes: Lanes<Lane>,
    /// When each pipeline's source was last looked at. At the start none has been.
    polled: HashMap<i64, Instant>,
    /// Pipelines to look at as soon as they are not paused, even if they never poll.
    owed_a_look: HashSet<i64>,
    /// The open deliveries for which a look has been started.
    tried: HashSet<i64>,
    /// The definition and the upstream runs that each pipeline was last offered. It may have turned them down.
    offered: HashMap<i64, (Digest, Digest)>,
}

pub async fn watch(app: Arc<App>) {
    let mut news = app.store.subscribe(Topic::Triggers);
    let (polled, owed_a_look, tried, offered) = Default::default();
    let mut watcher = Watcher { app: app.clone(), lanes: Lanes::new(), polled, owed_a_look, tried, offered };
    loop {
        if let Err(error) = watcher.start_what_is_due().await {
            watcher.lanes.look_again_soon(&error);
        }
        if !watcher.lanes.wait(&app, &mut news).await {
            return;
        }
    }
}

impl Watcher {
    async fn start_what_is_due(&mut self) -> Result<()> {
        let app = self.app.clone();
        let mut db = app.store.read().await?;
        let mut deliveries: BTreeMap<String, Vec<_>> = BTreeMap::new();
        for (repository, delivery) in db.open_deliveries().await? {
            deliveries.entry(repository).or_default().push(delivery);
        }
        self.tried.retain(|id| deliveries.values().flatten().any(|delivery| delivery.id == *id));
        let mut repositories: BTreeMap<String, Vec<(PipelineRecord, bool)>> =
            deliveries.keys().map(|place| (place.clone(), Vec::new())).collect();

        for pipeline in db.pipelines().await? {
            let plan = db.plan(pipeline.definition).await?;
            if pipeline.paused_by.is_some() {
                self.owed_a_look.insert(pipeline.id);
            }
            if let Some(source) = &plan.definition.source {
                let left = |every: Duration| {
                    self.polled.get(&pipeline.id).map_or(Duration::ZERO, |last| every.saturating_sub(last.elapsed()))
                };
                let is_due = pipeline.paused_by.is_none()
                    && (self.owed_a_look.contains(&pipeline.id)
                        || source.poll.map(left).is_some_and(|left| self.lanes.is_due(left)));
                repositories.entry(source.git.place()).or_default().push((pipeline.clone(), is_due));
            }

            let lane = Lane::Schedules(pipeline.name.clone());
            if let Some(slot) = schedules::next_slot(&mut db, &pipeline, &plan.definition).await?
                && self.lanes.is_due(slot.at.since(now()))
                && self.lanes.is_ready(&lane)
            {
                self.lanes.start(lane, schedules::fire(app.clone(), pipeline.clone(), slot));
            }

            let lane = Lane::Downstream(pipeline.name.clone());
            if let Some(fresh) = upstream::fresh(&mut db, &pipeline, &plan.definition).await?
                && let offer = (pipeline.definition, upstream::key(&fresh))
                && (self.offered.get(&pipeline.id) != Some(&offer) || self.lanes.has_failed(&lane))
                && self.lanes.is_ready(&lane)
            {
                self.offered.insert(pipeline.id, offer);
                // A tag may be waiting for these runs.
                let main_ref = pipeline.main_ref.as_deref().unwrap_or_default();
                if plan.definition.source.iter().any(|source| !source.commits_in(&fresh.lineage, main_ref).is_empty()) {
                    self.owed_a_look.insert(pipeline.id);
                }
                self.lanes.start(lane, upstream::feed(app.clone(), pipeline, fresh));
            }
        }

        for (place, pipelines) in repositories {
            let (deliveries, lane) = (deliveries.remove(&place).unwrap_or_default(), Lane::Repository(place));
            // Only the repeat of a look that failed waits out a pause. News and polls do not.
            let has_cause = deliveries.iter().any(|delivery| !self.tried.contains(&delivery.id))
                || pipelines.iter().any(|(_, is_due)| *is_due);
            // A delivery wakes every pipeline on the repository, and a look that failed is repeated for all.
            let are_all_due = !deliveries.is_empty() || self.lanes.has_failed(&lane);
            if (has_cause && !self.lanes.is_busy(&lane)) || (are_all_due && self.lanes.is_ready(&lane)) {
                let due: Vec<PipelineRecord> =
                    pipelines.into_iter().filter(|(_, is_due)| *is_due || are_all_due).map(|(it, _)| it).collect();
                self.tried.extend(deliveries.iter().map(|delivery| delivery.id));
                for pipeline in due.iter().filter(|pipeline| pipeline.paused_by.is_none()) {
                    self.owed_a_look.remove(&pipeline.id);
                    self.polled.insert(pipeline.id, Instant::now());
                }
                self.lanes.start(lane, pushes::look(app.clone(), due, deliveries));
            }
        }
        Ok(())
    }
}
