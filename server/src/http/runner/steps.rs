//! What a runner passes on for built-in steps.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{Path, Query, State};
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use pipeline_core::fleet::{FleetAccess, FoundFleet};
use pipeline_core::formats::junit::Case;
use pipeline_core::ids::{AttemptId, Digest};
use pipeline_core::protocol::{Baseline, BaselineRequest, SharedBy, Upload};
use pipeline_core::reports::StepReport;
use pipeline_core::text::paths::folder_name;
use pipeline_topology::commands::Mail;
use pipeline_topology::{Found, Topology, Wanted};

use super::Session;
use crate::clock::now;
use crate::error::{Error, Result};
use crate::http::extract::{self, Payload};
use crate::http::state::AppState;
use crate::services::{artifacts, earlier_runs, fleets, test_results, topologies};

pub async fn get_fleet(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, name)): Path<(AttemptId, String)>,
) -> Result<Json<Option<FoundFleet>>> {
    fleets::get(&app, session.holding(attempt), &name).await.map(Json)
}

pub async fn put_fleet(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path(attempt): Path<AttemptId>,
    Payload(fleet): Payload<FleetAccess>,
) -> Result<Json<bool>> {
    fleets::put(&app, session.holding(attempt), fleet).await.map(Json)
}

pub async fn remove_fleet(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, name, id)): Path<(AttemptId, String, String)>,
) -> Result<StatusCode> {
    fleets::remove(&app, session.holding(attempt), &name, &id).await.map(|()| StatusCode::NO_CONTENT)
}

pub async fn get_topology(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path(attempt): Path<AttemptId>,
    Payload(wanted): Payload<Wanted>,
) -> Result<Json<Option<Found>>> {
    topologies::get(&app, session.holding(attempt), wanted).await.map(Json)
}

pub async fn put_topology(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path(attempt): Path<AttemptId>,
    Payload(topology): Payload<Topology>,
) -> Result<Json<()>> {
    topologies::put(&app, session.holding(attempt), topology).await.map(Json)
}

pub async fn mail(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, key)): Path<(AttemptId, String)>,
    Payload(mail): Payload<Mail>,
) -> Result<Json<()>> {
    topologies::mail(&app, session.holding(attempt), &key, mail).await.map(Json)
}

pub async fn recall(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, key)): Path<(AttemptId, Digest)>,
    Query(of): Query<SharedBy>,
) -> Result<impl IntoResponse> {
    let (_, run) = session.held(&app, attempt).await?;
    let file = earlier_runs::shared_file(&app.store, &run, key, of).await?;
    let file = file.ok_or_else(|| Error::NotFound("the run has nothing under this key".into()))?;
    Ok((
        [(header::ETAG, format!("\"{}\"", file.digest))],
        Body::from_stream(artifacts::open(&app, &file, false).await?.bytes),
    ))
}

pub async fn baseline(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path(attempt): Path<AttemptId>,
    Payload(BaselineRequest { environment }): Payload<BaselineRequest>,
) -> Result<Json<Baseline>> {
    let (_, run) = session.held(&app, attempt).await?;
    earlier_runs::baseline(&app.store, &run, environment.as_deref()).await.map(Json)
}

pub async fn offer(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, key)): Path<(AttemptId, Digest)>,
    Query(upload): Query<Upload>,
    body: Body,
) -> Result<StatusCode> {
    let (_, run) = session.held(&app, attempt).await?;
    let (digest, size) = artifacts::store(&app, session.holding(attempt), upload, extract::stream(body)).await?;
    let mut tx = app.store.write().await?;
    tx.hold(session.holding(attempt), now() + app.config.lease.0).await?;
    tx.offer_shared_file(run.id, key, digest, size).await?;
    Ok(tx.commit().await.map(|()| StatusCode::NO_CONTENT)?)
}

pub async fn report(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, position)): Path<(AttemptId, u8)>,
    Payload(mut report): Payload<StepReport>,
) -> Result<StatusCode> {
    let mut tx = app.store.write().await?;
    let attempt = tx.hold(session.holding(attempt), now() + app.config.lease.0).await?;
    if let StepReport::Migrate(schema) = &mut report {
        let run = tx.run_by_id(attempt.run).await?;
        schema.path = folder_name(&run.plan.stage(attempt.stage).path_from_top(&schema.path));
        if let Some(environment) = &run.plan.stage(attempt.stage).environment {
            tx.put_schema(environment, &run.identity.name.pipeline, schema).await?;
        }
    }
    tx.put_report(&attempt, position.into(), &report).await?;
    Ok(tx.commit().await.map(|()| StatusCode::NO_CONTENT)?)
}

pub async fn tests(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, batch)): Path<(AttemptId, usize)>,
    Payload(cases): Payload<Vec<Case>>,
) -> Result<StatusCode> {
    test_results::receive(&app, session.holding(attempt), batch, cases).await.map(|()| StatusCode::NO_CONTENT)
}
