//! Work on an installation's own files, by a process that is not its server.

mod backup;
mod inventory;
mod sums;
mod transfer;

use std::io;
use std::time::Duration;

pub use self::backup::{BackedUp, Restored, backup, restore};
pub use self::inventory::{Checked, Flaw};
pub use self::transfer::{Transferred, transfer};
use crate::access::random;
use crate::blobs::Blobs;
use crate::config::Config;
use crate::data_folder::{self, BLOBS, DATABASE, SUMS};
use crate::error::Error;
use crate::store::{self, Store};
use crate::{StartError, installation, now};

/// A hold on the blobs lasts this long after its process has died.
const HOLD: Duration = Duration::from_secs(600);

type Result<T, E = StartError> = std::result::Result<T, E>;

/// The database and the blobs of a server that may be running. It takes no lock and migrates nothing.
struct Beside {
    store: Store,
    blobs: Blobs,
}

impl Beside {
    async fn open(config: &Config) -> Result<Self> {
        let bad_folder = |cause| StartError::DataFolder { path: config.data.clone(), cause };
        let file = config.data.join(DATABASE);
        data_folder::check_format(&config.data).map_err(bad_folder)?;
        if config.data.join(SUMS).exists() {
            return Err(bad_folder(io::Error::other("it is a backup itself")));
        }
        let url = match &config.database {
            Some(url) => url.expose().into(),
            None if file.is_file() => store::url_of(&file),
            None => {
                return Err(bad_folder(io::Error::other(
                    "it has no pipeline.db; give the server's --data or --config",
                )));
            }
        };
        let store = Store::open_as_it_is(&url).await?;
        let blobs = match &config.blobs {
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
        let hold = async |time: Duration| {
            let (mut tx, now) = (self.store.write().await?, now());
            tx.hold_blobs(&id, now + time, now).await?;
            tx.commit().await
        };
        hold(HOLD).await?;
        let renew = async {
            loop {
                tokio::time::sleep(HOLD / 10).await;
                if let Err(error) = hold(HOLD).await {
                    return error;
                }
            }
        };
        let done = tokio::select! {
            done = work => done,
            error = renew => Err(error.into()),
        };
        let released = hold(Duration::ZERO).await;
        self.store.close().await;
        done.and_then(|done| Ok(released.map(|()| done)?))
    }
}

/// Reads every log and artifact that the database names. Of a backup it reads every file.
pub async fn verify(config: &Config) -> Result<Checked> {
    if config.data.join(SUMS).exists() {
        return sums::check(&config.data, None);
    }
    let beside = Beside::open(config).await?;
    beside.holding_blobs(async { Ok(inventory::go_through(&beside.store, &beside.blobs, None).await?) }).await
}
