//! Work on an installation's own files, by a process that is not its server.

mod backup;
mod inventory;
mod sums;
mod transfer;

use std::io;
use std::path::Path;
use std::time::Duration;

use pipeline_store::Store;

pub use self::backup::{BackedUp, Restored, backup, restore, verify_backup};
pub use self::inventory::{Checked, Flaw};
pub use self::transfer::{Transferred, transfer};
use super::installation;
use crate::adapters::blobs::Blobs;
use crate::adapters::data_folder::{self, BLOBS, DATABASE, DATABASE_ELSEWHERE};
use crate::clock::now;
use crate::config::Config;
use crate::error::Error;
use crate::random::random;
use crate::start_error::StartError;

/// A hold on the blobs lasts this long after its process has died.
const HOLD: Duration = Duration::from_secs(600);

type Result<T, E = StartError> = std::result::Result<T, E>;

/// The database and the blobs of a server that may be running. It takes no lock and migrates nothing.
struct LiveData {
    store: Store,
    blobs: Blobs,
}

impl LiveData {
    async fn open(config: &Config) -> Result<Self> {
        let bad_folder = |cause| StartError::DataFolder { path: config.data.clone(), cause };
        let file = config.data.join(DATABASE);
        data_folder::check_format(&config.data).map_err(bad_folder)?;
        data_folder::check_is_no_backup(&config.data).map_err(bad_folder)?;
        let url = match &config.database {
            Some(url) => url.expose().into(),
            None if config.data.join(DATABASE_ELSEWHERE).exists() => {
                let help = "give the same `database` and `blobs`, also if it has them from variables";
                return Err(bad_folder(io::Error::other(format!("its server keeps the database elsewhere; {help}"))));
            }
            None if file.is_file() => pipeline_store::url_of(&file),
            None => {
                return Err(bad_folder(io::Error::other(
                    "it has no pipeline.db; give the server's --data or --config",
                )));
            }
        };
        let store = Store::open_as_it_is(&url).await?;
        let blobs = match &config.blobs {
            Some(place) if !place.contains("://") && !Path::new(place).is_dir() => {
                return Err(StartError::Blobs(io::Error::other(format!("there is no folder {place}"))));
            }
            Some(place) => Blobs::at(place).map_err(StartError::Blobs)?,
            None => Blobs::in_folder(&config.data.join(BLOBS)).map_err(bad_folder)?,
        };
        let own = store.read().await?.installation().await?;
        if own.is_some() && own != installation::mark_of(&blobs).await? {
            let help = "give the same `blobs` and `data` as the server has";
            return Err(
                Error::Conflict(format!("this blob store is not the one that the database goes with; {help}")).into()
            );
        }
        Ok(Self { store, blobs })
    }

    /// No server deletes a log or an artifact during the work.
    async fn holding_blobs<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let id = hex::encode(random::<16>());
        hold(&self.store, &id, HOLD).await?;
        // A task of its own, since SQLite's part of the work blocks this one.
        let mut renewing = tokio::spawn(renew(self.store.clone(), id.clone()));
        let done = tokio::select! {
            done = work => done,
            ended = &mut renewing => Err(ended.unwrap_or_else(Error::internal).into()),
        };
        renewing.abort();
        let released = hold(&self.store, &id, Duration::ZERO).await;
        self.store.close().await;
        done.and_then(|done| Ok(released.map(|()| done)?))
    }
}

async fn hold(store: &Store, id: &str, time: Duration) -> Result<(), Error> {
    let mut tx = store.write().await?;
    let now = now();
    tx.hold_blobs(id, now + time, now).await?;
    Ok(tx.commit().await?)
}

async fn renew(store: Store, id: String) -> Error {
    loop {
        tokio::time::sleep(HOLD / 10).await;
        if let Err(error) = hold(&store, &id, HOLD).await {
            return error;
        }
    }
}

/// Reads every log and artifact that the database names.
pub async fn verify(config: &Config) -> Result<Checked> {
    let beside = LiveData::open(config).await?;
    beside.holding_blobs(async { Ok(inventory::go_through(&beside.store, &beside.blobs, None).await?) }).await
}
