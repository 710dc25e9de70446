use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use pipeline_core::api::{CreateToken, NewToken, Token, Tokens, Whoami};

use crate::access::{Actor, tokens};
use crate::app::App;
use crate::error::Result;
use crate::http::extract::Payload;

pub async fn whoami(actor: Actor) -> Json<Whoami> {
    Json(Whoami { name: actor.name, rights: actor.rights })
}

pub async fn tokens(State(app): State<Arc<App>>) -> Result<Json<Tokens>> {
    Ok(Json(Tokens { tokens: app.store.read().await?.tokens().await? }))
}

pub async fn create_token(
    State(app): State<Arc<App>>,
    actor: Actor,
    Payload(request): Payload<CreateToken>,
) -> Result<(StatusCode, Json<NewToken>)> {
    Ok((StatusCode::CREATED, Json(tokens::create(&app, &actor, request).await?)))
}

pub async fn revoke_token(State(app): State<Arc<App>>, Path(id): Path<i64>) -> Result<Json<Token>> {
    tokens::revoke(&app, id).await.map(Json)
}
