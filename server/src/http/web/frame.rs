//! What every page knows: who is looking, where links start, and how times are written.

use std::sync::Arc;

use askama::Template;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::Html;
use pipeline_core::access::Role;
use pipeline_core::api::{self, Run, Stage};
use pipeline_core::ids::RunName;
use pipeline_core::time::{Timestamp, rounded};

use super::csrf;
use crate::access::Actor;
use crate::app::App;
use crate::error::{Error, Result};
use crate::http::guard::Login;

pub struct Frame {
    pub base: String,
    pub actor: Option<Actor>,
    /// Empty without a login.
    pub csrf: String,
    now: Timestamp,
}

impl FromRequestParts<Arc<App>> for Frame {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<App>) -> Result<Self> {
        let csrf = parts.extensions.get().map(|Login(login)| csrf::token(login)).unwrap_or_default();
        Ok(Self { actor: parts.extensions.get().cloned(), csrf, ..Self::bare(app) })
    }
}

impl Frame {
    pub fn bare(app: &App) -> Self {
        Self { base: app.config.base().into(), actor: None, csrf: String::new(), now: crate::now() }
    }

    pub fn may_operate(&self, pipeline: &str) -> bool {
        self.actor.as_ref().is_some_and(|actor| actor.rights.has_on(pipeline, Role::Operator))
    }

    pub fn may_trigger(&self, pipeline: &str) -> bool {
        self.may_operate(pipeline) && !pipeline_core::names::is_internal(pipeline)
    }

    pub fn pipeline_link(&self, pipeline: &str) -> String {
        format!("{}{}", self.base, api::pipeline_path(pipeline))
    }

    pub fn environment_link(&self, environment: &str) -> String {
        format!("{}{}", self.base, api::environment_path(environment))
    }

    pub fn break_link(&self, it: &api::Break) -> String {
        format!("{}{}", self.base, api::break_path(it.id))
    }

    pub fn queue_time(&self, stage: &Stage) -> String {
        stage.queue_time(self.now).map(rounded).unwrap_or_default()
    }

    pub fn link_to(&self, run: &RunName) -> String {
        format!("{}{}", self.base, api::run_path(run))
    }

    pub fn run_link(&self, run: &Run) -> String {
        self.link_to(&run.name())
    }

    pub fn stage_link(&self, run: &Run, stage: &str) -> String {
        format!("{}{}", self.base, api::stage_path(&run.name(), stage))
    }

    pub fn log_link(&self, run: &Run, stage: &str) -> String {
        format!("{}{}{}/log", self.base, api::PREFIX, api::stage_path(&run.name(), stage))
    }

    pub fn artifact_link(&self, run: &Run, artifact: &str) -> String {
        let upstream = artifact.split_once('/').and_then(|(pipeline, name)| {
            Some((RunName { pipeline: pipeline.into(), number: *run.upstream.get(pipeline)? }, name))
        });
        let (builder, name) = upstream.unwrap_or((run.name(), artifact));
        format!("{}{}{}", self.base, api::PREFIX, api::artifact_path(&builder, name))
    }

    pub fn run_time(&self, run: &Run) -> String {
        rounded(run.duration(self.now))
    }

    pub fn stage_time(&self, stage: &Stage) -> String {
        stage.duration(self.now).map(rounded).unwrap_or_default()
    }

    pub fn ago(&self, time: &Timestamp) -> String {
        match self.now.since(*time).as_secs() {
            0..60 => "just now".into(),
            seconds @ 60..3600 => format!("{} min ago", seconds / 60),
            seconds @ 3600..172_800 => format!("{} h ago", seconds / 3600),
            seconds => format!("{} days ago", seconds / 86_400),
        }
    }

    pub fn size(&self, bytes: &u64) -> String {
        bytesize::ByteSize(*bytes).to_string()
    }
}

pub fn render(page: &impl Template) -> Result<Html<String>> {
    page.render().map(Html).map_err(Error::internal)
}
