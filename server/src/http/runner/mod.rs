//! The routes of the runner protocol. A runner reads only what belongs to an attempt that it holds.

mod archives;
pub mod parts;
mod steps;

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::StatusCode;
use axum::http::request::Parts;
use bytesize::ByteSize;
use pipeline_core::access::Role;
use pipeline_core::ids::{AttemptId, Digest};
use pipeline_core::protocol::{
    self, Claim, Claimed, Heartbeat, LfsRequest, PackRequest, Renewed, Report, Runner, Welcome,
};
use pipeline_core::run::RunRecord;
use pipeline_store::{AttemptRecord, Holder};
use serde::Deserialize;

use super::access::Access;
use super::extract::{self, Payload};
use super::table::Table;
use crate::error::{Error, Result};
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::{logs, scheduler, sources};

pub fn add_routes(table: &mut Table) {
    const RUNNER: Access = Access::Server(Role::Runner);
    table.under(protocol::PREFIX, |table| {
        table.post("/hello", RUNNER, hello);
        table.post("/claim", RUNNER, claim);
        table.post("/attempts/{attempt}/heartbeat", RUNNER, heartbeat);
        table.post("/attempts/{attempt}/checkouts/{index}", RUNNER, pack);
        table.post("/attempts/{attempt}/checkouts/{index}/lfs", RUNNER, lfs_files);
        // A proxy may turn the `%2F` in a name into a slash.
        table.get("/attempts/{attempt}/inputs/{*name}", RUNNER, archives::input);
        table.put("/attempts/{attempt}/artifacts/{*name}", RUNNER, archives::put_artifact);
        table.put("/attempts/{attempt}/parts/{upload}/{index}", RUNNER, parts::put);
        table.get("/attempts/{attempt}/caches/{key}", RUNNER, archives::plain_cache);
        table.put("/attempts/{attempt}/caches/{key}", RUNNER, archives::put_plain_cache);
        table.get("/attempts/{attempt}/cache-families/{family}", RUNNER, archives::cache);
        table.put("/attempts/{attempt}/cache-families/{family}", RUNNER, archives::put_cache);
        table.put("/attempts/{attempt}/log", RUNNER, append_log);
        table.post("/attempts/{attempt}/finish", RUNNER, finish);
        table.get("/attempts/{attempt}/fleets/{name}", RUNNER, steps::get_fleet);
        table.put("/attempts/{attempt}/fleets", RUNNER, steps::put_fleet);
        table.delete("/attempts/{attempt}/fleets/{name}/{id}", RUNNER, steps::remove_fleet);
        table.post("/attempts/{attempt}/topology", RUNNER, steps::get_topology);
        table.put("/attempts/{attempt}/topology", RUNNER, steps::put_topology);
        table.put("/attempts/{attempt}/mails/{*key}", RUNNER, steps::mail);
        table.get("/attempts/{attempt}/shared/{key}", RUNNER, steps::recall);
        table.put("/attempts/{attempt}/shared/{key}", RUNNER, steps::offer);
        table.post("/attempts/{attempt}/baseline", RUNNER, steps::baseline);
        table.put("/attempts/{attempt}/tests/{batch}", RUNNER, steps::tests);
        table.put("/attempts/{attempt}/reports/{position}", RUNNER, steps::report);
    });
}

struct Session(Digest);

impl<S: Sync> FromRequestParts<S> for Session {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let session = parts.headers.get(protocol::SESSION_HEADER).filter(|session| session.len() >= 32);
        let missing = || {
            Error::Invalid(format!("the {} header must hold at least 32 random characters", protocol::SESSION_HEADER))
        };
        session.map(|session| Self(Digest::of(session))).ok_or_else(missing)
    }
}

impl Session {
    fn holding(&self, attempt: AttemptId) -> Holder {
        Holder { attempt, session: self.0 }
    }

    async fn held(&self, app: &AppState, attempt: AttemptId) -> Result<(AttemptRecord, RunRecord)> {
        let mut db = app.store.read().await?;
        let attempt = db.held(self.holding(attempt)).await?;
        let run = db.run_by_id(attempt.run).await?;
        Ok((attempt, run))
    }
}

async fn hello(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    session: Session,
    Payload(runner): Payload<Runner>,
) -> Result<Json<Welcome>> {
    scheduler::hello(&app, &actor, session.0, &runner).await.map(Json)
}

async fn claim(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    session: Session,
    Payload(claim): Payload<Claim>,
) -> Result<Json<Claimed>> {
    scheduler::claim(&app, &app.claim_waiters, &actor, session.0, &claim).await.map(Json)
}

async fn heartbeat(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path(attempt): Path<AttemptId>,
    Payload(heartbeat): Payload<Heartbeat>,
) -> Result<Json<Renewed>> {
    scheduler::heartbeat(&app, session.holding(attempt), heartbeat).await.map(Json)
}

async fn pack(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, index)): Path<(AttemptId, usize)>,
    Payload(request): Payload<PackRequest>,
) -> Result<Body> {
    let (_, run) = session.held(&app, attempt).await?;
    Ok(Body::from_stream(app.mirrors.pack(sources::checkout(&run, index)?, &request).await?))
}

async fn lfs_files(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path((attempt, index)): Path<(AttemptId, usize)>,
    Payload(request): Payload<LfsRequest>,
) -> Result<Body> {
    let (_, run) = session.held(&app, attempt).await?;
    sources::lfs_files(app.context.clone(), run, index, request).await.map(Body::from_stream)
}

#[derive(Deserialize)]
struct Chunk {
    offset: u64,
}

async fn append_log(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path(attempt): Path<AttemptId>,
    Query(Chunk { offset }): Query<Chunk>,
    body: Body,
) -> Result<StatusCode> {
    let bytes = extract::read_body(body, ByteSize(protocol::MAX_LOG_CHUNK as u64), "one log chunk").await?;
    logs::append(&app.context, &app.log_writer, session.holding(attempt), offset, bytes).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn finish(
    State(app): State<Arc<AppState>>,
    session: Session,
    Path(attempt): Path<AttemptId>,
    Payload(report): Payload<Report>,
) -> Result<StatusCode> {
    scheduler::finish(&app, &app.claim_waiters, session.holding(attempt), report).await?;
    Ok(StatusCode::NO_CONTENT)
}
