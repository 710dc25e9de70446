//! Starts the server and stops it.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use pipeline_core::definition::Definition;
use pipeline_core::secret::Secret;
use pipeline_store::Store;
use tokio::net::TcpListener;
use tokio_util::task::TaskTracker;

use crate::adapters::blobs::Blobs;
use crate::adapters::data_folder::{ADMIN_TOKEN, BLOBS, DataFolder, MIRRORS};
use crate::adapters::keyring::Keyring;
use crate::adapters::mirrors::{Mirrors, PackStore};
use crate::config::Config;
use crate::services::access::{self, Actor, Authenticator};
use crate::services::context::Context;
use crate::services::{breaks, environments, installation, logs, outbox, registration, retention, scheduler, triggers};
use crate::start_error::StartError;
use crate::{http, random};

/// How long requests that are under way get to finish at a stop.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// However short the lease is, a server that is silent for less keeps the background loops.
const MIN_LEADER_TIMEOUT: Duration = Duration::from_secs(8);

pub struct Server {
    state: Arc<http::AppState>,
    address: SocketAddr,
    folder: DataFolder,
    admin_token: Secret,
    runner_token: Secret,
    tasks: TaskTracker,
}

/// The way in for a runner that lives in the server's own process.
pub struct LocalListener {
    pub url: String,
    pub token: Secret,
    pub work: PathBuf,
    pub keep_size: u64,
}

/// Of several servers one at a time runs these loops. Each goes by the database alone, so any can take over.
async fn work_in_background(context: Arc<Context>) {
    let loops = || async {
        let mut loops = tokio::task::JoinSet::new();
        loops.spawn(triggers::watch(context.clone()));
        loops.spawn(environments::run_loop(context.clone()));
        loops.spawn(breaks::run_loop(context.clone()));
        loops.spawn(logs::compaction::run_loop(context.clone()));
        loops.spawn(outbox::deliver(context.clone()));
        loops.spawn(retention::run_loop(context.clone()));
        while loops.join_next().await.is_some() {}
    };
    tokio::select! {
        () = context.store.run_as_leader(context.config.lease.online_window().max(MIN_LEADER_TIMEOUT), loops) => {}
        () = context.store.listen() => {}
        () = context.stopping.cancelled() => {}
    }
}

impl Server {
    /// Returns once requests are being answered.
    ///
    /// The future is boxed so that its code is compiled, and optimised, in this crate rather than in the caller's.
    #[inline(never)]
    pub fn start(config: Config) -> LocalBoxFuture<'static, Result<Self, StartError>> {
        Box::pin(Self::open_and_listen(config))
    }

    async fn open_and_listen(config: Config) -> Result<Self, StartError> {
        let tls = config.tls.as_ref().map(http::acceptor).transpose()?;
        let cannot_listen = |cause| StartError::Listen { address: config.listen.clone(), cause };
        let listener = TcpListener::bind(&config.listen).await.map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;

        let bad_folder = |cause| StartError::DataFolder { path: config.data.clone(), cause };
        let folder = DataFolder::open(&config.data).map_err(bad_folder)?;
        let admin_token = config.admin_token.clone().map_or_else(|| folder.admin_token(), Ok).map_err(bad_folder)?;
        let runner_token = random::new_token();

        let key_file = config.key_file();
        let store = match &config.database {
            Some(url) => Store::open(url.expose()).await?,
            None => Store::open_file(&folder.database_file().map_err(bad_folder)?).await?,
        };
        folder.note_database(config.database.is_some()).map_err(bad_folder)?;
        let blobs = match &config.blobs {
            Some(place) => Blobs::at(place).map_err(StartError::Blobs)?,
            None => Blobs::in_folder(&folder.join(BLOBS)).map_err(bad_folder)?,
        };
        let context = Arc::new(Context {
            keyring: Keyring::open(&key_file).map_err(|cause| StartError::SecretKey { path: key_file, cause })?,
            secrets_lock: Default::default(),
            metrics: Default::default(),
            url: match &config.public_url {
                Some(url) => format!("{}{}", url.origin().ascii_serialization(), config.base()),
                None => format!("http{}://{address}", if config.is_https() { "s" } else { "" }),
            },
            http: Default::default(),
            mirrors: Mirrors::new(
                folder.join(MIRRORS),
                config.is_shared().then(|| PackStore { store: store.clone(), blobs: blobs.clone() }),
            ),
            store,
            blobs,
            stopping: Default::default(),
            config,
        });
        if context.config.has_postgres() || context.config.blobs.is_some() {
            installation::join(&context).await?;
        }
        if let Some(path) = &context.config.pipelines {
            registration::add_folder(&context, path)
                .await
                .map_err(|cause| StartError::Pipelines { path: path.clone(), cause })?;
        }

        let authenticator = Authenticator::new(context.store.clone(), &admin_token, &runner_token);
        let state = Arc::new(http::AppState::new(context.clone(), authenticator));
        let tasks = TaskTracker::new();
        tasks.spawn(scheduler::sweep(context.clone(), state.claim_waiters.clone()));
        tasks.spawn(state.claim_waiters.clone().dispatch(context.store.clone(), context.stopping.clone()));
        tasks.spawn(work_in_background(context));
        tasks.spawn(http::serve(state.clone(), listener, tls));
        Ok(Self { state, address, folder, admin_token, runner_token, tasks })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where people reach the server.
    pub fn url(&self) -> String {
        self.state.url.clone()
    }

    pub fn admin_token(&self) -> &Secret {
        &self.admin_token
    }

    /// Where the admin token is kept, unless it was given.
    pub fn admin_token_file(&self) -> Option<PathBuf> {
        self.state.config.admin_token.is_none().then(|| self.folder.join(ADMIN_TOKEN))
    }

    /// Registers a pipeline that the caller has read itself.
    pub async fn add(&self, definition: &Definition) -> Result<(), StartError> {
        registration::put(&self.state, &Actor::server(), definition.clone(), None, Default::default()).await?;
        Ok(())
    }

    /// A link that opens the dashboard as the admin, once.
    pub async fn login_link(&self) -> Result<String, StartError> {
        let code = access::logins::new_link(&self.state.store, &self.admin_token).await?;
        Ok(format!("{}/login?code={}", self.url(), code.expose()))
    }

    /// Listens on a loopback port as well, so that the built-in runner need not find its way
    /// through whatever stands before the main address.
    pub async fn listen_locally(&self) -> Result<LocalListener, StartError> {
        let cannot_listen = |cause| StartError::Listen { address: "loopback".into(), cause };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(cannot_listen)?;
        let url = format!("http://{}", listener.local_addr().map_err(cannot_listen)?);
        self.tasks.spawn(http::serve(self.state.clone(), listener, None));
        Ok(LocalListener {
            url,
            token: self.runner_token.clone(),
            work: self.folder.join("runner"),
            keep_size: self.state.config.local_keep_size.0,
        })
    }

    /// Stages on remote runners go on, and report to the next server that starts.
    pub async fn stop(self) {
        self.state.stopping.cancel();
        self.tasks.close();
        let finish = async {
            self.tasks.wait().await;
            self.state.store.close().await;
        };
        if tokio::time::timeout(STOP_GRACE, finish).await.is_err() {
            tracing::warn!("stopping with requests still under way; their senders will repeat them");
        }
    }
}
