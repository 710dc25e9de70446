//! What handlers share: the context, and the state of each service that has some.

use std::ops::Deref;
use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::services::access::Authenticator;
use crate::services::context::Context;
use crate::services::environments::view;
use crate::services::overview::summaries;
use crate::services::scheduler::claim_waiters::ClaimWaiters;

/// So many large webhooks are read at once.
const LARGE_HOOKS: usize = 2;

pub struct AppState {
    pub context: Arc<Context>,
    pub authenticator: Authenticator,
    pub log_writer: Arc<crate::services::logs::LogWriter>,
    pub claim_waiters: Arc<ClaimWaiters>,
    pub summaries: summaries::Cache,
    pub deployments: view::Cache,
    pub large_hooks: Semaphore,
}

impl AppState {
    pub fn new(context: Arc<Context>, authenticator: Authenticator) -> Self {
        Self {
            context,
            authenticator,
            log_writer: Arc::default(),
            claim_waiters: Arc::default(),
            summaries: Default::default(),
            deployments: Default::default(),
            large_hooks: Semaphore::new(LARGE_HOOKS),
        }
    }
}

impl Deref for AppState {
    type Target = Context;

    fn deref(&self) -> &Context {
        &self.context
    }
}
