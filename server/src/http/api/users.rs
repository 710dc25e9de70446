use std::sync::Arc;

use axum::Json;
use axum::extract::{Path, Query, State};
use pipeline_core::api::{ChangePassword, CreateUser, Grant, SetPassword, User, Users};

use crate::error::Result;
use crate::http::answers::Created;
use crate::http::extract::{Payload, Slice};
use crate::http::state::AppState;
use crate::services::access::{Actor, users};

pub async fn list(State(app): State<Arc<AppState>>, Query(slice): Query<Slice>) -> Result<Json<Users>> {
    let (users, next) = slice
        .of(app.store.read().await?.users().await?.into_iter().map(|user| user.about).collect(), |it| it.name.clone());
    Ok(Json(Users { users, next }))
}

pub async fn add(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Payload(user): Payload<CreateUser>,
) -> Result<Created<User>> {
    Ok(Created::new(users::add(&app.authenticator, &actor, user).await?))
}

pub async fn remove(State(app): State<Arc<AppState>>, actor: Actor, Path(name): Path<String>) -> Result<Json<User>> {
    users::remove(&app.store, &actor, &name).await.map(Json)
}

pub async fn grant(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(grant): Payload<Grant>,
) -> Result<Json<User>> {
    users::grant(&app.store, &actor, &name, grant).await.map(Json)
}

pub async fn set_password(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Path(name): Path<String>,
    Payload(new): Payload<SetPassword>,
) -> Result<Json<User>> {
    users::set_password(&app.authenticator, &actor, &name, new.password).await.map(Json)
}

pub async fn change_own_password(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    Payload(change): Payload<ChangePassword>,
) -> Result<Json<User>> {
    users::change_own_password(&app.authenticator, &actor, change).await.map(Json)
}
