use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use axum::response::NoContent;
use pipeline_core::api::{Audit, CreateToken, Credentials, NewLogin, NewToken, Token, Tokens, Whoami};

use crate::error::Result;
use crate::http::answers::Created;
use crate::http::extract::{self, Client, Paging, Payload, Slice};
use crate::http::state::AppState;
use crate::services::access::{Actor, logins, tokens};

pub async fn whoami(actor: Actor) -> Json<Whoami> {
    Json(Whoami { name: actor.name, rights: actor.rights })
}

pub async fn tokens(State(app): State<Arc<AppState>>, Query(slice): Query<Slice>) -> Result<Json<Tokens>> {
    let (tokens, next) = slice.of(app.store.read().await?.tokens().await?, |it| format!("{:019}", it.id));
    Ok(Json(Tokens { tokens, next }))
}

pub async fn create_token(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Payload(request): Payload<CreateToken>,
) -> Result<Created<NewToken>> {
    Ok(Created::new(tokens::create(&app.store, &actor, request).await?))
}

pub async fn revoke_token(State(app): State<Arc<AppState>>, actor: Actor, Path(id): Path<i64>) -> Result<Json<Token>> {
    tokens::revoke(&app.authenticator, &actor, id).await.map(Json)
}

pub async fn login(
    State(app): State<Arc<AppState>>,
    Client(address): Client,
    headers: HeaderMap,
    Payload(user): Payload<Credentials>,
) -> Result<Json<NewLogin>> {
    crate::http::csrf::check_origin(&app, &headers)?;
    let expires_at = crate::clock::now() + logins::LIFETIME;
    Ok(Json(NewLogin {
        token: logins::with_password(&app.authenticator, address, &user.name, user.password).await?,
        expires_at,
    }))
}

pub async fn logout(State(app): State<Arc<AppState>>, actor: Actor, headers: HeaderMap) -> Result<NoContent> {
    if let Some(login) = extract::bearer(&headers) {
        logins::end(&app.store, &actor, &login).await?;
    }
    Ok(NoContent)
}

pub async fn audit(State(app): State<Arc<AppState>>, Query(paging): Query<Paging>) -> Result<Json<Audit>> {
    let entries = app.store.read().await?.audit(paging.before, paging.limit()).await?;
    Ok(Json(Audit { next: paging.next(entries.iter().map(|entry| entry.id)), entries }))
}
