//! Value streams: from a commit to the environments that it has reached, and back from a run to its commits.

use std::collections::{BTreeMap, HashMap};

use pipeline_core::api::{self, StreamNode, StreamNodeKind, ValueStream};
use pipeline_core::git::{Change, ObjectId};
use pipeline_core::ids::RunName;
use pipeline_core::run::{RunRecord, Status};
use pipeline_core::text::wording::shortened;
use pipeline_store::Db;

use crate::adapters::mirrors::Mirrors;
use crate::error::{Error, Result};
use crate::services::access::Actor;
use crate::services::context::Context;
use crate::services::runs::find_run;

const MAX_PIPELINES: usize = 60;

fn station(kind: StreamNodeKind, name: String, status: Status, note: String, path: String) -> StreamNode {
    StreamNode {
        kind,
        name,
        status,
        has_allowed_failure: false,
        note,
        path,
        at: None,
        from: Vec::new(),
        changes: Vec::new(),
    }
}

fn of_commit(commit: &ObjectId, subject: &str) -> StreamNode {
    station(StreamNodeKind::Commit, commit.short().into(), Status::Queued, subject.into(), format!("/commits/{commit}"))
}

fn of_run(run: &RunRecord, from: Vec<usize>) -> StreamNode {
    let name = &run.identity.name;
    let status = run.state.status();
    let cause = run
        .state
        .stages
        .iter()
        .position(|it| it.status == status && status != Status::Passed && !it.details.is_allowed_failure);
    let has_allowed_failure = run.state.allowed_failures().next().is_some();
    let note = cause.map_or(api::Appearance::of_run(status, has_allowed_failure).to_string(), |stage| {
        format!("{status} at {}", run.plan.stage(stage).name)
    });
    StreamNode {
        at: Some(run.created_at),
        from,
        has_allowed_failure,
        ..station(StreamNodeKind::Run, name.to_string(), status, note, api::run_path(name))
    }
}

fn of_environment(name: &str, status: Status, note: String, from: usize) -> StreamNode {
    StreamNode {
        from: vec![from],
        ..station(StreamNodeKind::Environment, name.into(), status, note, api::environment_path(name))
    }
}

/// Each pipeline is shown by its first run that had the commit. A later run may be what deployed it.
pub async fn forwards(context: &Context, actor: &Actor, typed: &str) -> Result<ValueStream> {
    let start = typed.trim().to_lowercase();
    let mut db = context.store.read().await?;
    if start.len() < 7 || !start.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Err(Error::NotFound(format!(
            "`{}` is not a commit's id, or 7 or more digits of one",
            shortened(typed)
        )));
    }
    let mut direct = BTreeMap::<String, RunRecord>::new();
    let mut commit = None;
    for (id, whole) in db.runs_with_commit(&start).await? {
        let run = db.run_by_id(id).await?;
        let name = &run.identity.name.pipeline;
        if actor.sees(name) && *commit.get_or_insert(whole.clone()) != whole {
            return Err(Error::Invalid(format!("several commits start with {start}; give more digits")));
        } else if actor.sees(name) && direct.get(name).is_none_or(|known| run.feeds && !known.feeds) {
            direct.insert(name.clone(), run);
        }
    }
    let commit: ObjectId = commit
        .and_then(|id| id.try_into().ok())
        .ok_or_else(|| Error::NotFound(format!("no run has had the commit {start}")))?;
    let pins = || direct.values().filter_map(|run| run.identity.pin.as_ref());
    let listed = pins().flat_map(|pin| &pin.changes).find(|it| it.commit == commit).map(|it| it.subject.clone());
    let subject = listed.or_else(|| Some(pins().next()?.subject.clone())).unwrap_or_default();

    let mut pipelines = Vec::new();
    for record in db.pipelines().await?.into_iter().filter(|it| actor.sees(&it.name)) {
        pipelines.push((db.plan(record.definition).await?, record));
    }
    pipelines.retain(|(plan, it)| direct.contains_key(&it.name) || !plan.definition.upstream.is_empty());
    let reached = in_order(
        &pipelines.iter().map(|(plan, it)| (it.name.as_str(), &plan.definition.upstream[..])).collect(),
        direct.keys(),
    );
    let mut stations = vec![of_commit(&commit, &subject)];
    let mut shown = HashMap::<&str, (usize, Option<RunRecord>)>::new();
    for (plan, record) in reached.iter().filter_map(|name| pipelines.iter().find(|(_, it)| it.name == *name)) {
        let before: Vec<_> = plan.definition.upstream.iter().filter_map(|name| shown.get(name.as_str())).collect();
        let mut from: Vec<usize> = before.iter().map(|(at, _)| *at).collect();
        from.extend(from.is_empty().then_some(0));
        let mut fed = None;
        for upstream in before
            .iter()
            .filter_map(|(_, run)| run.as_ref())
            .filter(|run| run.feeds && !direct.contains_key(&record.name))
        {
            fed = fed.into_iter().chain(db.first_run_fed_by(record, upstream).await?).min();
        }
        let run = if let Some(id) = fed { Some(db.run_by_id(id).await?) } else { direct.get(&record.name).cloned() };
        let unreached = || {
            station(
                StreamNodeKind::Run,
                record.name.clone(),
                Status::Waiting,
                "not reached yet".into(),
                api::pipeline_path(&record.name),
            )
        };
        let at = stations.len();
        stations.push(
            run.as_ref()
                .map_or_else(|| StreamNode { from: from.clone(), ..unreached() }, |run| of_run(run, from.clone())),
        );
        for name in run.as_ref().map_or(plan, |run| &run.plan).environments() {
            let own = direct.contains_key(&record.name).then_some(&commit);
            stations.push(match &run {
                Some(run) => arrival(&context.mirrors, &mut db, name, (at, run), own).await?,
                None => of_environment(name, Status::Waiting, "not yet".into(), at),
            });
        }
        shown.insert(&record.name, (at, run));
    }
    Ok(ValueStream { title: format!("{} {subject}", commit.short()), stations })
}

/// These pipelines and all that they feed, each after those that feed it.
fn in_order<'a>(upstream: &BTreeMap<&'a str, &[String]>, first: impl Iterator<Item = &'a String>) -> Vec<&'a str> {
    let mut reached: Vec<&str> = first.map(String::as_str).collect();
    let is_fed_by = |name: &str, others: &[&str]| {
        upstream.get(name).is_some_and(|all| all.iter().any(|it| others.contains(&it.as_str())))
    };
    while let Some(next) = upstream
        .keys()
        .find(|name| is_fed_by(name, &reached) && !reached.contains(name))
        .filter(|_| reached.len() < MAX_PIPELINES)
    {
        reached.push(next);
    }
    let mut ordered = Vec::new();
    while let Some(free) = reached.iter().position(|name| !is_fed_by(name, &reached)) {
        ordered.push(reached.remove(free));
    }
    ordered
}

/// `own` is the commit, if it is of the run's own repository, where a force-push may have dropped it.
async fn arrival(
    mirrors: &Mirrors,
    db: &mut Db,
    name: &str,
    (from, run): (usize, &RunRecord),
    own: Option<&ObjectId>,
) -> Result<StreamNode> {
    let pipeline = &run.identity.name.pipeline;
    let first = db.first_deployment_since(name, run).await?;
    let current = if first.is_some() { db.passed_deployment(name, pipeline, 0..=i64::MAX).await? } else { None };
    let (Some(first), Some(current)) = (first, current) else {
        let held = run
            .state
            .stages_in(&run.plan, name)
            .find(|stage| matches!(stage.status, Status::Blocked | Status::Running | Status::Failed));
        return Ok(of_environment(
            name,
            held.map_or(Status::Waiting, |it| it.status),
            held.map_or("not yet".into(), |it| it.status.to_string()),
            from,
        ));
    };
    let is_there = match (own, db.run_by_id(current.run).await?.identity.pin) {
        (Some(commit), Some(pin)) if pin.root.commit == *commit => Ok(true),
        (Some(commit), Some(pin)) => mirrors.has_ancestor(&pin.root, commit.as_str()).await,
        _ => Ok(current.origin() >= run.identity.name.number),
    };
    let (status, note) = match is_there {
        Ok(true) => (Status::Passed, format!("in place, since #{}", first.number)),
        Ok(false) => (Status::Cancelled, "no longer there".into()),
        Err(Error::Mirror(cause)) => {
            tracing::warn!("{cause}");
            (Status::Errored, "unknown: the history cannot be read".into())
        }
        Err(error) => return Err(error),
    };
    Ok(StreamNode { at: first.finished_at, ..of_environment(name, status, note, from) })
}

/// With an `environment`, each run's commits are those since the deployment before this one there.
pub async fn backwards(
    context: &Context,
    actor: &Actor,
    name: &RunName,
    environment: Option<&str>,
) -> Result<ValueStream> {
    let mut db = context.store.read().await?;
    let mut last = find_run(&mut db, actor, name).await?;
    let places: Vec<_> = last
        .plan
        .environments()
        .into_iter()
        .map(|it| {
            (
                it.to_owned(),
                last.state.deployment(&last.plan, it),
                last.state.stages_in(&last.plan, it).any(|it| it.attempt > 0),
            )
        })
        .collect();
    if let Some(rollback) = &last.plan.definition.rollback {
        last = find_run(&mut db, actor, &RunName { number: rollback.to, ..name.clone() }).await?;
    }
    let mut earlier = BTreeMap::new();
    if let Some(environment) = environment
        && let Some(before) =
            db.passed_deployment(environment, &name.pipeline, 0..=last.identity.name.number - 1).await?
    {
        earlier = db.run_by_id(before.run).await?.identity.upstream.lineage;
    }
    let mut runs = BTreeMap::new();
    let mut unseen = vec![last];
    while let Some(run) = unseen.pop() {
        for (pipeline, &number) in
            run.identity.upstream.runs.iter().filter(|(it, _)| actor.sees(it) && !runs.contains_key(*it))
        {
            unseen.extend(db.run(&RunName { pipeline: pipeline.clone(), number }).await?);
        }
        let base = earlier.get(&run.identity.name.pipeline).and_then(|number| number.parse().ok());
        let base = if let Some(number) = base {
            db.run(&RunName { number, ..run.identity.name.clone() }).await?
        } else {
            None
        };
        runs.insert(run.identity.name.pipeline.clone(), (run, base));
    }
    drop(db);

    // A run is made after those that feed it.
    let mut runs: Vec<_> = runs.into_values().collect();
    runs.sort_by_key(|(run, _)| run.id);
    let mut stations = Vec::new();
    let mut shown = HashMap::new();
    for (run, base) in &runs {
        let mut from: Vec<usize> = run.identity.upstream.runs.keys().filter_map(|it| shown.get(it).copied()).collect();
        let mut changes: Vec<Change> = Vec::new();
        if let Some(pin) = &run.identity.pin {
            changes = match base.as_ref().and_then(|it| it.identity.pin.as_ref()) {
                Some(base) => context.mirrors.changes(&pin.root, Some(base.root.commit.as_str())).await?,
                None => pin.changes.clone(),
            };
            from.push(*shown.entry(pin.root.commit.to_string()).or_insert_with(|| {
                stations.push(of_commit(&pin.root.commit, &pin.subject));
                stations.len() - 1
            }));
        }
        shown.insert(run.identity.name.pipeline.clone(), stations.len());
        stations.push(StreamNode { changes, ..of_run(run, from) });
    }
    let own = stations.len() - 1;
    for (name, status, has_begun) in places {
        let (status, note) =
            if has_begun { (status, format!("deployment {status}")) } else { (Status::Waiting, "not deployed".into()) };
        stations.push(of_environment(&name, status, note, own));
    }
    Ok(ValueStream { title: name.to_string(), stations })
}
