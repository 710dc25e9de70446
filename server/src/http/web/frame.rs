//! What every page knows: who is looking, where links start, and how times are written.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use askama::Template;
use askama::filters::{self, Safe};
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{Html, Redirect};
use pipeline_core::access::Role;
use pipeline_core::api::{self, Run, Stage};
use pipeline_core::ids::RunName;
use pipeline_core::run::Status;
use pipeline_core::time::{Timestamp, rounded};

use crate::error::{Error, Result};
use crate::http::csrf;
use crate::http::guard::Login;
use crate::http::state::AppState;
use crate::services::access::Actor;

pub const ROWS_PER_PAGE: usize = 30;

#[derive(serde::Deserialize)]
pub struct PageStart {
    pub before: Option<i64>,
}

pub struct Frame {
    pub base: String,
    pub actor: Option<Actor>,
    /// Empty without a login.
    pub csrf: String,
    uri: axum::http::Uri,
    now: Timestamp,
}

impl FromRequestParts<Arc<AppState>> for Frame {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, app: &Arc<AppState>) -> Result<Self> {
        let csrf = parts.extensions.get().map(|Login(login)| csrf::token(login)).unwrap_or_default();
        Ok(Self { actor: parts.extensions.get().cloned(), csrf, uri: parts.uri.clone(), ..Self::bare(app) })
    }
}

impl Frame {
    pub fn bare(app: &AppState) -> Self {
        Self {
            base: app.config.base().into(),
            actor: None,
            csrf: String::new(),
            uri: Default::default(),
            now: crate::clock::now(),
        }
    }

    pub fn go_to(&self, path: &str) -> Redirect {
        Redirect::to(&format!("{}{path}", self.base))
    }

    /// The first part of the path, which says what the page is among.
    pub fn section(&self) -> &str {
        self.uri.path().split('/').nth(1).filter(|part| !["", "commits"].contains(part)).unwrap_or("pipelines")
    }

    pub fn path(&self) -> &str {
        self.uri.path()
    }

    /// This page's query with one value changed, or if that is empty taken out. It starts at the first page.
    pub fn with(&self, key: &str, value: impl ToString) -> String {
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        let value = value.to_string();
        let own = url::form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes());
        query.extend_pairs(
            own.filter(|(other, value)| ![key, "page", "before"].contains(&&**other) && !value.is_empty()),
        );
        format!("?{}", query.extend_pairs((!value.is_empty()).then_some((key, value))).finish())
    }

    /// Text of the server's own, with what it has in backticks set as code.
    pub fn prose(&self, text: &str) -> Safe<String> {
        let Ok(escaped) = filters::escape(text, filters::Html);
        let escaped = escaped.to_string();
        if text.contains('\n') || text.matches('`').count() % 2 == 1 {
            return Safe(format!("<span class=\"verbatim\">{escaped}</span>"));
        }
        let part = |(at, part): (usize, &str)| if at % 2 == 1 { format!("<code>{part}</code>") } else { part.into() };
        Safe(escaped.split('`').enumerate().map(part).collect())
    }

    fn has_role(&self, role: Role) -> bool {
        self.actor.as_ref().is_some_and(|actor| actor.rights.has(role))
    }

    pub fn is_viewer(&self) -> bool {
        self.has_role(Role::Viewer)
    }

    pub fn is_admin(&self) -> bool {
        self.has_role(Role::Admin)
    }

    pub fn may_manage(&self, pipeline: &str) -> bool {
        self.actor.as_ref().is_some_and(|actor| actor.rights.has_on(pipeline, Role::Admin))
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
        format!("{}{}", self.base, api::artifact_path(&builder, name))
    }

    pub fn download_link(&self, run: &RunName, artifact: &str) -> String {
        format!("{}{}{}", self.base, api::PREFIX, api::artifact_path(run, artifact))
    }

    /// How far a running stage is through its usual time, from 0 to 1 and in words.
    pub fn progress(&self, stage: &Stage, usual: &HashMap<String, Duration>) -> Option<(f64, String)> {
        let used = stage.duration(self.now).filter(|_| stage.status == Status::Running)?;
        let usual = usual.get(&stage.name)?;
        Some((
            (used.as_secs_f64() / usual.as_secs_f64().max(0.001)).min(1.0),
            format!("{} of about {}", rounded(used), rounded(*usual)),
        ))
    }

    /// How many stages have each status that any has.
    pub fn tally(&self, run: &Run) -> Vec<(api::Appearance, usize)> {
        let mut counts: Vec<(api::Appearance, usize)> = Vec::new();
        for stage in &run.stages {
            match counts.iter_mut().find(|(status, _)| *status == stage.appearance()) {
                Some((_, count)) => *count += 1,
                None => counts.push((stage.appearance(), 1)),
            }
        }
        counts
    }

    pub fn names_fit(&self, stages: &[Stage]) -> bool {
        stages.iter().map(|stage| stage.name.chars().count() + 4).sum::<usize>() <= 70
    }

    pub fn run_time(&self, run: &Run) -> String {
        rounded(run.duration(self.now))
    }

    pub fn stage_time(&self, stage: &Stage) -> String {
        stage.duration(self.now).map(rounded).unwrap_or_default()
    }

    pub fn age(&self, time: &Timestamp) -> String {
        match self.now.since(*time).as_secs() {
            seconds @ 0..60 => format!("{seconds} s"),
            seconds @ 60..3600 => format!("{} min", seconds / 60),
            seconds @ 3600..172_800 => format!("{} h", seconds / 3600),
            seconds => format!("{} days", seconds / 86_400),
        }
    }

    pub fn ago(&self, time: &Timestamp) -> String {
        if self.now.since(*time).as_secs() < 60 { "just now".into() } else { self.age(time) + " ago" }
    }

    pub fn size(&self, bytes: &u64) -> String {
        bytesize::ByteSize(*bytes).to_string()
    }
}

pub fn in_words(millis: u64) -> String {
    rounded(Duration::from_millis(millis))
}

pub fn render(page: &impl Template) -> Result<Html<String>> {
    page.render().map(Html).map_err(Error::internal)
}
