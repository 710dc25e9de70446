//! What starts runs unasked: pushes, schedules and upstream pipelines.
//!
//! Each compares the world with what the database says has been dealt with, so a restart, a repeat
//! or a lost hint changes nothing but the time. One loop finds what is due; the work runs as keyed tasks.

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
use pipeline_store::{PipelineRecord, Topic};

use super::context::Context;
use super::keyed_tasks::KeyedTasks;
use crate::clock::now;
use crate::error::Result;

#[derive(Clone, PartialEq, Eq, Hash)]
enum TaskKey {
    Repository(String),
    Schedules(String),
    Downstream(String),
}

impl std::fmt::Display for TaskKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Repository(place) => write!(f, "watching {place}"),
            Self::Schedules(pipeline) => write!(f, "the schedule of {pipeline}"),
            Self::Downstream(pipeline) => write!(f, "feeding {pipeline}"),
        }
    }
}

struct Watcher {
    context: Arc<Context>,
    tasks: KeyedTasks<TaskKey>,
    /// When each pipeline's source was last looked at. At the start none has been.
    polled: HashMap<i64, Instant>,
    /// Pipelines to look at as soon as they are not paused, even if they never poll.
    due_for_check: HashSet<i64>,
    /// The open deliveries for which a look has been started.
    tried: HashSet<i64>,
    /// The definition and the upstream runs that each pipeline was last offered. It may have turned them down.
    offered: HashMap<i64, (Digest, Digest)>,
}

pub async fn watch(context: Arc<Context>) {
    let mut news = context.store.subscribe(Topic::Triggers);
    let mut watcher = Watcher {
        context: context.clone(),
        tasks: KeyedTasks::new(),
        polled: Default::default(),
        due_for_check: Default::default(),
        tried: Default::default(),
        offered: Default::default(),
    };
    loop {
        if let Err(error) = watcher.start_what_is_due().await {
            watcher.tasks.look_again_soon(&error);
        }
        if !watcher.tasks.wait(&context.stopping, &mut news).await {
            return;
        }
    }
}

impl Watcher {
    async fn start_what_is_due(&mut self) -> Result<()> {
        let context = self.context.clone();
        let mut db = context.store.read().await?;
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
                self.due_for_check.insert(pipeline.id);
            }
            if let Some(source) = &plan.definition.source {
                let left = |every: Duration| {
                    self.polled.get(&pipeline.id).map_or(Duration::ZERO, |last| every.saturating_sub(last.elapsed()))
                };
                let is_due = pipeline.paused_by.is_none()
                    && (self.due_for_check.contains(&pipeline.id)
                        || source.poll.map(left).is_some_and(|left| self.tasks.is_due(left)));
                repositories.entry(source.git.place()).or_default().push((pipeline.clone(), is_due));
            }

            let key = TaskKey::Schedules(pipeline.name.clone());
            if let Some(slot) = schedules::next_slot(&mut db, &pipeline, &plan.definition).await?
                && self.tasks.is_due(slot.at.since(now()))
                && self.tasks.is_ready(&key)
            {
                self.tasks.start(key, schedules::fire(context.clone(), pipeline.clone(), slot));
            }

            let key = TaskKey::Downstream(pipeline.name.clone());
            if let Some(fresh) = upstream::fresh(&mut db, &pipeline, &plan.definition).await?
                && let offer = (pipeline.definition, upstream::key(&fresh))
                && (self.offered.get(&pipeline.id) != Some(&offer) || self.tasks.has_failed(&key))
                && self.tasks.is_ready(&key)
            {
                self.offered.insert(pipeline.id, offer);
                // A tag may be waiting for these runs.
                let main_ref = pipeline.main_ref.as_deref().unwrap_or_default();
                if plan.definition.source.iter().any(|source| !source.commits_in(&fresh.lineage, main_ref).is_empty()) {
                    self.due_for_check.insert(pipeline.id);
                }
                self.tasks.start(key, upstream::feed(context.clone(), pipeline, fresh));
            }
        }

        for (place, pipelines) in repositories {
            let deliveries = deliveries.remove(&place).unwrap_or_default();
            let key = TaskKey::Repository(place);
            // Only the repeat of a look that failed waits out a pause. News and polls do not.
            let has_cause = deliveries.iter().any(|delivery| !self.tried.contains(&delivery.id))
                || pipelines.iter().any(|(_, is_due)| *is_due);
            // A delivery wakes every pipeline on the repository, and a look that failed is repeated for all.
            let are_all_due = !deliveries.is_empty() || self.tasks.has_failed(&key);
            if (has_cause && !self.tasks.is_busy(&key)) || (are_all_due && self.tasks.is_ready(&key)) {
                let due: Vec<PipelineRecord> =
                    pipelines.into_iter().filter(|(_, is_due)| *is_due || are_all_due).map(|(it, _)| it).collect();
                self.tried.extend(deliveries.iter().map(|delivery| delivery.id));
                for pipeline in due.iter().filter(|pipeline| pipeline.paused_by.is_none()) {
                    self.due_for_check.remove(&pipeline.id);
                    self.polled.insert(pipeline.id, Instant::now());
                }
                self.tasks.start(key, pushes::check_refs(context.clone(), due, deliveries));
            }
        }
        Ok(())
    }
}
