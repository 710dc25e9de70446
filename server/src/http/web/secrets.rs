//! The pages of secrets. They tell names, and never a value.

use std::sync::Arc;

use askama::Template;
use axum::Form;
use axum::extract::{Path, State};
use axum::response::{Html, Redirect};
use pipeline_core::api::{self, SecretInfo};
use pipeline_core::secret::Secret;
use pipeline_store::Scope;

use super::frame::{Frame, render};
use crate::error::Result;
use crate::http::state::AppState;
use crate::services::access::Actor;
use crate::services::secrets;

fn path_of(scope: &Scope) -> String {
    match scope {
        Scope::Environment(name) => api::environment_path(name) + "/secrets",
        Scope::Pipeline(name) => api::pipeline_path(name) + "/secrets",
        _ => "/secrets".into(),
    }
}

#[derive(serde::Deserialize)]
pub struct Place {
    #[serde(flatten)]
    scope: Scope,
}

#[derive(Template)]
#[template(path = "secrets.html")]
struct SecretsPage {
    frame: Frame,
    /// Without one, the page lists those of all pipelines and environments.
    scope: Option<Scope>,
    /// Each with its owner, and the path of that one's page.
    secrets: Vec<(String, String, SecretInfo)>,
}

pub async fn all(State(app): State<Arc<AppState>>, frame: Frame) -> Result<Html<String>> {
    let row = |record: pipeline_store::SecretRecord| {
        let scope = match record.scope.split_once(' ')? {
            ("pipeline", name) => Scope::Pipeline(name.into()),
            ("environment", name) => Scope::Environment(name.into()),
            _ => return None,
        };
        Some((record.scope, path_of(&scope), record.info))
    };
    let secrets = app.store.read().await?.all_secrets().await?.into_iter().filter_map(row).collect();
    render(&SecretsPage { frame, scope: None, secrets })
}

pub async fn page(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(Place { scope }): Path<Place>,
) -> Result<Html<String>> {
    let secrets = secrets::list(&app.store, &actor, &scope).await?;
    let secrets = secrets.into_iter().map(|info| (scope.to_string(), path_of(&scope), info)).collect();
    render(&SecretsPage { frame, scope: Some(scope), secrets })
}

#[derive(serde::Deserialize)]
pub struct Fields {
    name: String,
    /// Without one, the secret is removed.
    value: Option<Secret>,
}

pub async fn change(
    State(app): State<Arc<AppState>>,
    actor: Actor,
    frame: Frame,
    Path(Place { scope }): Path<Place>,
    Form(Fields { name, value }): Form<Fields>,
) -> Result<Redirect> {
    match value {
        // A browser sends each line break as CRLF.
        Some(value) => {
            secrets::set(&app, &actor, &scope, name.trim(), &value.expose().replace("\r\n", "\n").as_str().into())
                .await?
        }
        None => secrets::remove(&app, &actor, &scope, &name).await?,
    };
    Ok(frame.go_to(&path_of(&scope)))
}
