//! The loop that finds which polls, schedules and downstream runs are due.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pipeline_core::api::Delivery;
use pipeline_core::ids::Digest;
use pipeline_store::{Db, Subscription, Topic};

use super::{pushes, schedules, upstream};
use crate::clock::now;
use crate::error::Result;
use crate::services::context::Context;
use crate::services::keyed_tasks::KeyedTasks;

/// How long a lost hint can keep the watcher from noticing a change.
const RELOAD_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone, PartialEq, Eq, Hash)]
enum TaskKey {
    Repository(Arc<str>),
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

/// What the watcher needs to know of the pipelines. It is read again only when one of them has changed.
#[derive(Default)]
struct Catalog {
    read_at: Option<Instant>,
    repositories: BTreeMap<Arc<str>, Vec<Subscriber>>,
    /// The names of the pipelines that have a schedule or an upstream pipeline.
    with_triggers: Vec<String>,
}

/// A pipeline that has a source.
struct Subscriber {
    id: i64,
    name: String,
    poll: Option<Duration>,
    is_paused: bool,
}

struct Watcher {
    context: Arc<Context>,
    tasks: KeyedTasks<TaskKey>,
    catalog: Catalog,
    pipeline_news: Subscription,
    trigger_news: Subscription,
    /// When to look at schedules and upstream runs, unless there is news before. `None` means at once.
    triggers_due_at: Option<Instant>,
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
    let mut triggers = context.store.subscribe(Topic::Triggers);
    let mut pipelines = context.store.subscribe(Topic::Pipelines);
    let mut watcher = Watcher {
        context: context.clone(),
        tasks: KeyedTasks::new(),
        catalog: Catalog::default(),
        pipeline_news: context.store.subscribe(Topic::Pipelines),
        trigger_news: context.store.subscribe(Topic::Triggers),
        triggers_due_at: None,
        polled: Default::default(),
        due_for_check: Default::default(),
        tried: Default::default(),
        offered: Default::default(),
    };
    loop {
        if let Err(error) = watcher.start_what_is_due().await {
            watcher.catalog.read_at = None;
            watcher.tasks.look_again_soon(&error);
        }
        tokio::select! {
            goes_on = watcher.tasks.wait(&context.stopping, &mut triggers) => if !goes_on { return },
            () = pipelines.next() => {}
        }
    }
}

impl Watcher {
    async fn start_what_is_due(&mut self) -> Result<()> {
        let mut db = self.context.store.read().await?;
        if self.trigger_news.take() {
            self.triggers_due_at = None;
        }
        let mut deliveries: BTreeMap<String, Vec<_>> = BTreeMap::new();
        for (repository, delivery) in db.open_deliveries().await? {
            deliveries.entry(repository).or_default().push(delivery);
        }
        self.tried.retain(|id| deliveries.values().flatten().any(|delivery| delivery.id == *id));

        let has_unknown_repository = deliveries.keys().any(|place| !self.catalog.repositories.contains_key(&place[..]));
        let fresh_for = self.catalog.read_at.map_or(Duration::ZERO, |at| RELOAD_EVERY.saturating_sub(at.elapsed()));
        if self.pipeline_news.take() || has_unknown_repository || self.tasks.is_due(fresh_for) {
            self.read_catalog(&mut db).await?;
            for place in deliveries.keys() {
                self.catalog.repositories.entry(place[..].into()).or_default();
            }
        }
        if self.triggers_due_at.is_none_or(|at| self.tasks.is_due(at.saturating_duration_since(Instant::now()))) {
            self.start_triggers(&mut db).await?;
        }
        self.start_ref_checks(deliveries);
        Ok(())
    }

    async fn read_catalog(&mut self, db: &mut Db) -> Result<()> {
        self.catalog = Catalog { read_at: Some(Instant::now()), ..Catalog::default() };
        self.triggers_due_at = None;
        for pipeline in db.pipelines().await? {
            let definition = &db.plan(pipeline.definition).await?.definition;
            let is_paused = pipeline.paused_by.is_some();
            if is_paused {
                self.due_for_check.insert(pipeline.id);
            }
            if !definition.schedules.is_empty() || !definition.upstream.is_empty() {
                self.catalog.with_triggers.push(pipeline.name.clone());
            }
            if let Some(source) = &definition.source {
                let subscriber = Subscriber { id: pipeline.id, name: pipeline.name, poll: source.poll, is_paused };
                self.catalog.repositories.entry(source.git.place().into()).or_default().push(subscriber);
            }
        }
        Ok(())
    }

    /// Schedules, and runs that upstream pipelines feed.
    async fn start_triggers(&mut self, db: &mut Db) -> Result<()> {
        let mut next_slot_in = RELOAD_EVERY;
        let mut has_work_under_way = false;
        for name in &self.catalog.with_triggers {
            let Some(pipeline) = db.pipeline(name).await? else { continue };
            let definition = &db.plan(pipeline.definition).await?.definition;

            let key = TaskKey::Schedules(name.clone());
            if let Some(slot) = schedules::next_slot(db, &pipeline, definition).await? {
                let left = slot.at.since(now());
                next_slot_in = next_slot_in.min(left);
                if self.tasks.is_due(left) && self.tasks.is_ready(&key) {
                    self.tasks.start(key, schedules::fire(self.context.clone(), pipeline.clone(), slot));
                }
            }

            let key = TaskKey::Downstream(name.clone());
            let Some(fresh) = upstream::fresh(db, &pipeline, definition).await? else { continue };
            let offer = (pipeline.definition, upstream::key(&fresh));
            if (self.offered.get(&pipeline.id) != Some(&offer) || self.tasks.has_failed(&key))
                && self.tasks.is_ready(&key)
            {
                self.offered.insert(pipeline.id, offer);
                // A tag may be waiting for these runs.
                let main_ref = pipeline.main_ref.as_deref().unwrap_or_default();
                if definition.source.iter().any(|source| !source.commits_in(&fresh.lineage, main_ref).is_empty()) {
                    self.due_for_check.insert(pipeline.id);
                }
                self.tasks.start(key.clone(), upstream::feed(self.context.clone(), pipeline, fresh));
            }
            has_work_under_way |= self.tasks.is_busy(&key) || self.tasks.has_failed(&key);
        }
        self.triggers_due_at = (!has_work_under_way).then(|| Instant::now() + next_slot_in);
        Ok(())
    }

    fn start_ref_checks(&mut self, mut deliveries: BTreeMap<String, Vec<Delivery>>) {
        let now = Instant::now();
        for (place, subscribers) in &self.catalog.repositories {
            let is_due = |subscriber: &&Subscriber| {
                let since_poll = self.polled.get(&subscriber.id).map_or(Duration::MAX, |last| now - *last);
                !subscriber.is_paused
                    && (self.due_for_check.contains(&subscriber.id)
                        || subscriber.poll.is_some_and(|every| self.tasks.is_due(every.saturating_sub(since_poll))))
            };
            let mut due = Vec::from_iter(subscribers.iter().filter(is_due));
            let deliveries = deliveries.remove(&place[..]).unwrap_or_default();
            let key = TaskKey::Repository(place.clone());
            // Only the repeat of a look that failed waits out a pause. News and polls do not.
            let has_cause = !due.is_empty() || deliveries.iter().any(|delivery| !self.tried.contains(&delivery.id));
            // A delivery wakes every pipeline on the repository, and a look that failed is repeated for all.
            let are_all_due = !deliveries.is_empty() || self.tasks.has_failed(&key);
            if (has_cause && !self.tasks.is_busy(&key)) || (are_all_due && self.tasks.is_ready(&key)) {
                if are_all_due {
                    due = subscribers.iter().collect();
                }
                self.tried.extend(deliveries.iter().map(|delivery| delivery.id));
                for subscriber in due.iter().filter(|subscriber| !subscriber.is_paused) {
                    self.due_for_check.remove(&subscriber.id);
                    self.polled.insert(subscriber.id, now);
                }
                let names = due.iter().map(|subscriber| subscriber.name.clone()).collect();
                self.tasks.start(key, check_refs(self.context.clone(), place.clone(), names, deliveries));
            }
        }
    }
}

/// For those of the pipelines that still have their source at this place.
async fn check_refs(
    context: Arc<Context>,
    place: Arc<str>,
    names: Vec<String>,
    deliveries: Vec<Delivery>,
) -> Result<()> {
    let mut db = context.store.read().await?;
    let mut pipelines = Vec::new();
    for name in &names {
        if let Some(pipeline) = db.pipeline(name).await?
            && db.plan(pipeline.definition).await?.definition.source.as_ref().is_some_and(|it| it.git.place() == *place)
        {
            pipelines.push(pipeline);
        }
    }
    drop(db);
    pushes::check_refs(context, pipelines, deliveries).await
}
