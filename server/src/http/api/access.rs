use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use axum::http::HeaderMap;
use axum::response::NoContent;
use pipeline_core::api::{Audit, CreateToken, Credentials, NewLogin, NewToken, Token, Tokens, Whoami};

use super::answers::Created;
use crate::access::{Actor, logins, tokens};
use crate::app::App;
use crate::error::Result;
use crate::http::extract::{self, Client, Paging, Payload, Slice};

pub async fn whoami(actor: Actor) -> Json<Whoami> {
    Json(Whoami { name: actor.name, rights: actor.rights })
}

pub async fn tokens(State(app): State<Arc<App>>, Query(slice): Query<Slice>) -> Result<Json<Tokens>> {
    let (tokens, next) = slice.of(app.store.read().await?.tokens().await?, |it| format!("{:019}", it.id));
    Ok(Json(Tokens { tokens, next }))
}

pub async fn create_token(
    State(app): State<Arc<App>>,
    actor: Actor,
    Payload(request): Payload<CreateToken>,
) -> Result<Created<NewToken>> {
    Ok(Created::new(tokens::create(&app, &actor, request).await?))
}

pub async fn revoke_token(State(app): State<Arc<App>>, actor: Actor, Path(id): Path<i64>) -> Result<Json<Token>> {
    tokens::revoke(&app, &actor, id).await.map(Json)
}

pub async fn login(
    State(app): State<Arc<App>>,
    Client(address): Client,
    headers: HeaderMap,
    Payload(user): Payload<Credentials>,
) -> Result<Json<NewLogin>> {
    crate::http::web::csrf::check_origin(&app, &headers)?;
    let expires_at = crate::now() + logins::LIFETIME;
    Ok(Json(NewLogin { token: logins::with_password(&app, address, &user.name, user.password).await?, expires_at }))
}

pub async fn logout(State(app): State<Arc<App>>, actor: Actor, headers: HeaderMap) -> Result<NoContent> {
    if let Some(login) = extract::bearer(&headers) {
        logins::end(&app, &actor, &login).await?;
    }
    Ok(NoContent)
}

pub async fn audit(State(app): State<Arc<App>>, Query(paging): Query<Paging>) -> Result<Json<Audit>> {
    let entries = app.store.read().await?.audit(paging.before, paging.limit()).await?;
    Ok(Json(Audit { next: paging.next(entries.iter().map(|entry| entry.id)), entries }))
}
