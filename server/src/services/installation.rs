//! Sees to it that the servers of one database have one blob store and one key.
//!
//! With others, each would seem to work, and would write what the rest cannot read.

use object_store::ObjectStoreExt;
use pipeline_store::{Scope, Tx};

use super::access::Actor;
use super::context::Context;
use super::secrets;
use crate::adapters::blobs::Blobs;
use crate::error::{Error, Result};
use crate::random::random;

/// In the blob store. It holds the id that the database has.
const MARK: &str = "installation";

/// A secret that is there only so that there is one.
const PROOF: &str = "PROOF";

pub async fn mark_of(blobs: &Blobs) -> Result<Option<String>> {
    match async { blobs.store.get(&MARK.into()).await?.bytes().await }.await {
        Ok(bytes) => Ok(Some(String::from_utf8_lossy(&bytes).trim().into())),
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        Err(error) => Err(Error::unreadable(error)),
    }
}

/// Gives the two the same id, if the database has none yet.
pub async fn pair(tx: &mut Tx, blobs: &Blobs) -> Result<()> {
    match (tx.installation().await?, mark_of(blobs).await?) {
        (Some(own), Some(found)) if own == found => Ok(()),
        (Some(own), _) => Err(Error::Conflict(format!(
            "this blob store is not the one that the database goes with; give every server the same `blobs`. \
             If that one is lost for good, put a file `{MARK}` with `{own}` into this one"
        ))),
        (None, Some(_)) => Err(Error::Conflict(format!(
            "this blob store goes with another database; name an empty one, or if that database is gone remove its file `{MARK}`"
        ))),
        (None, None) => {
            let id = hex::encode(random::<16>());
            tx.set_installation(&id).await?;
            blobs.store.put(&MARK.into(), id.into()).await.map(drop).map_err(Error::storage)
        }
    }
}

pub async fn join(context: &Context) -> Result<()> {
    context.blobs.check_rights(&hex::encode(random::<8>())).await?;
    let mut tx = context.store.write_alone().await?;
    if context.config.is_shared() {
        match secrets::opens_any(context, &mut tx).await? {
            None => drop(secrets::put(context, &mut tx, &Actor::server(), &Scope::Server, PROOF, &PROOF.into()).await?),
            Some(true) => {}
            Some(false) => {
                let help = "give every server the same `secret_key_file`";
                return Err(Error::Conflict(format!("this server's key opens none of the database's secrets; {help}")));
            }
        }
    }
    pair(&mut tx, &context.blobs).await?;
    Ok(tx.commit().await?)
}
