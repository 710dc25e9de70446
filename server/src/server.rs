//! Starts the server and stops it.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pipeline_core::access::{Rights, Role};
use pipeline_core::definition::Definition;
use pipeline_core::secret::Secret;
use tokio::net::TcpListener;
use tokio_util::task::TaskTracker;

use crate::access::{self, Actor, Via};
use crate::app::App;
use crate::blobs::Blobs;
use crate::config::Config;
use crate::data_folder::{ADMIN_TOKEN, BLOBS, DataFolder, MIRRORS};
use crate::mirrors::{Mirrors, Shelf};
use crate::secrets::Keyring;
use crate::store::{self, Store};
use crate::{Error, breaks, environments, http, installation, outbox, pipelines, retention, scheduler, triggers};

/// How long requests that are under way get to finish at a stop.
const STOP_GRACE: Duration = Duration::from_secs(5);

/// However short the lease is, a server that is silent for less keeps the background loops.
const MIN_PATIENCE: Duration = Duration::from_secs(8);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot use the data folder {}: {cause}", path.display())]
    DataFolder { path: PathBuf, cause: std::io::Error },
    #[error("cannot {what}: {cause}")]
    File { what: String, cause: std::io::Error },
    #[error("cannot listen on {address}: {cause}; choose another address with --listen")]
    Listen { address: String, cause: std::io::Error },
    #[error("cannot read the pipelines folder {}: {cause}", path.display())]
    Pipelines { path: PathBuf, cause: std::io::Error },
    #[error("cannot use the secret key file {}: {cause}", path.display())]
    SecretKey { path: PathBuf, cause: std::io::Error },
    #[error("cannot use the blob store: {0}")]
    Blobs(std::io::Error),
    #[error("cannot set up TLS with {0}")]
    Tls(String),
    #[error(transparent)]
    Database(#[from] store::OpenError),
    #[error("{}", .0.detail())]
    Other(#[from] Error),
}

impl StartError {
    /// For `map_err`; `verb` is "read".
    pub(crate) fn cannot(verb: &str, path: &std::path::Path) -> impl FnOnce(std::io::Error) -> Self {
        move |cause| Self::File { what: format!("{verb} {}", path.display()), cause }
    }
}

pub struct Server {
    app: Arc<App>,
    address: SocketAddr,
    folder: DataFolder,
    admin_token: Secret,
    runner_token: Secret,
    tasks: TaskTracker,
}

/// The way in for a runner that lives in the server's own process.
pub struct LocalDoor {
    pub url: String,
    pub token: Secret,
    pub work: PathBuf,
}

/// Of several servers one at a time runs these loops. Each goes by the database alone, so any can take over.
async fn work_in_background(app: Arc<App>) {
    let loops = || async {
        let mut loops = tokio::task::JoinSet::new();
        loops.spawn(triggers::watch(app.clone()));
        loops.spawn(environments::keep(app.clone()));
        loops.spawn(breaks::tend(app.clone()));
        loops.spawn(outbox::deliver(app.clone()));
        loops.spawn(retention::tend(app.clone()));
        while loops.join_next().await.is_some() {}
    };
    tokio::select! {
        () = app.store.alone(app.config.lease.online_window().max(MIN_PATIENCE), loops) => {}
        () = app.store.listen() => {}
        () = app.stopping.cancelled() => {}
    }
}

impl Server {
    /// Returns once requests are being answered.
    pub async fn start(config: Config) -> Result<Self, StartError> {
        let tls = config.tls.as_ref().map(http::acceptor).transpose().map_err(StartError::Tls)?;
        let cannot_listen = |cause| StartError::Listen { address: config.listen.clone(), cause };
        let listener = TcpListener::bind(&config.listen).await.map_err(cannot_listen)?;
        let address = listener.local_addr().map_err(cannot_listen)?;

        let bad_folder = |cause| StartError::DataFolder { path: config.data.clone(), cause };
        let folder = DataFolder::open(&config.data).map_err(bad_folder)?;
        let admin_token = config.admin_token.clone().map_or_else(|| folder.admin_token(), Ok).map_err(bad_folder)?;
        let runner_token = access::new_token();
        let own_tokens = [(&admin_token, access::ADMIN, Role::Admin), (&runner_token, "built-in", Role::Runner)]
            .map(|(token, name, role)| (token.digest(), Actor::new(name, Via::Server, Rights::everywhere(role))));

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
        let app = Arc::new(App {
            keyring: Keyring::open(&key_file).map_err(|cause| StartError::SecretKey { path: key_file, cause })?,
            sealing: Default::default(),
            metrics: Default::default(),
            glances: Default::default(),
            deployments: Default::default(),
            passwords: Default::default(),
            url: match &config.public_url {
                Some(url) => format!("{}{}", url.origin().ascii_serialization(), config.base()),
                None => format!("http{}://{address}", if config.is_https() { "s" } else { "" }),
            },
            client: Default::default(),
            large_hooks: tokio::sync::Semaphore::new(2),
            mirrors: Mirrors::new(
                folder.join(MIRRORS),
                config.is_shared().then(|| Shelf { store: store.clone(), blobs: blobs.clone() }),
            ),
            lobby: Default::default(),
            store,
            blobs,
            own_tokens: own_tokens.into(),
            recent_tokens: Default::default(),
            stopping: Default::default(),
            config,
        });
        if app.config.has_postgres() || app.config.blobs.is_some() {
            installation::join(&app).await?;
        }
        if let Some(path) = &app.config.pipelines {
            pipelines::add_folder(&app, path)
                .await
                .map_err(|cause| StartError::Pipelines { path: path.clone(), cause })?;
        }

        let tasks = TaskTracker::new();
        tasks.spawn(scheduler::sweep(app.clone()));
        tasks.spawn(scheduler::lobby::usher(app.clone()));
        tasks.spawn(work_in_background(app.clone()));
        tasks.spawn(http::serve(app.clone(), listener, tls));
        Ok(Self { app, address, folder, admin_token, runner_token, tasks })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Where people reach the server.
    pub fn url(&self) -> String {
        self.app.url.clone()
    }

    pub fn admin_token(&self) -> &Secret {
        &self.admin_token
    }

    /// Where the admin token is kept, unless it was given.
    pub fn admin_token_file(&self) -> Option<PathBuf> {
        self.app.config.admin_token.is_none().then(|| self.folder.join(ADMIN_TOKEN))
    }

    /// Registers a pipeline that the caller has read itself.
    pub async fn add(&self, definition: &Definition) -> Result<(), StartError> {
        pipelines::put(&self.app, &Actor::server(), definition.clone(), None, Default::default()).await?;
        Ok(())
    }

    /// A link that opens the dashboard as the admin, once.
    pub async fn login_link(&self) -> Result<String, StartError> {
        let code = access::logins::new_link(&self.app, &self.admin_token).await?;
        Ok(format!("{}/login?code={}", self.url(), code.expose()))
    }

    /// Listens on a loopback port as well, so that the built-in runner need not find its way
    /// through whatever stands before the main address.
    pub async fn open_local_door(&self) -> Result<LocalDoor, StartError> {
        let cannot_listen = |cause| StartError::Listen { address: "loopback".into(), cause };
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.map_err(cannot_listen)?;
        let url = format!("http://{}", listener.local_addr().map_err(cannot_listen)?);
        self.tasks.spawn(http::serve(self.app.clone(), listener, None));
        Ok(LocalDoor { url, token: self.runner_token.clone(), work: self.folder.join("runner") })
    }

    /// Stages on remote runners go on, and report to the next server that starts.
    pub async fn stop(self) {
        self.app.stopping.cancel();
        self.tasks.close();
        let finish = async {
            self.tasks.wait().await;
            self.app.store.close().await;
        };
        if tokio::time::timeout(STOP_GRACE, finish).await.is_err() {
            tracing::warn!("stopping with requests still under way; their senders will repeat them");
        }
    }
}
