//! Keeps the record of fleets: with the server by way of the runner, or in the user's state folder.

use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use pipeline_core::fleet::{FleetAccess, FleetState, FoundFleet};
use pipeline_core::protocol::step_socket::Request;
use pipeline_core::text::quoting::in_url;
use serde::{Deserialize, Serialize};

use crate::context::Context;
use crate::error::{Error, Result};
use crate::records::{all_in, read, write};

/// A fleet that no server knows of.
#[derive(Debug, Serialize, Deserialize)]
pub struct LocalFleet {
    /// `trial`; from `pipeline run`, `shop.trial` if it is kept and `shop.trial.PROCESS` if not.
    pub label: String,
    pub access: FleetAccess,
    /// The process that last wrote this.
    writer: u32,
    /// The `pipeline run` that it ends with.
    pub run: Option<u32>,
}

pub(crate) fn is_alive(process: u32) -> bool {
    Path::new(&format!("/proc/{process}")).exists()
}

impl LocalFleet {
    pub(crate) fn is_busy(&self) -> bool {
        self.access.fleet.state != FleetState::Ready && self.writer != std::process::id() && is_alive(self.writer)
    }
}

fn folder(context: &Context) -> Result<PathBuf> {
    Ok(context.state_folder()?.join("fleets"))
}

fn file(context: &Context, label: &str) -> Result<PathBuf> {
    Ok(folder(context)?.join(format!("{}.json", in_url(label))))
}

pub fn local_fleets(context: &Context) -> Result<Vec<LocalFleet>> {
    folder(context).iter().flat_map(|folder| all_in(folder)).filter_map(|path| read(&path).transpose()).collect()
}

/// Drops the record and leaves the hosts.
pub fn forget_local(context: &Context, label: &str) -> Result {
    fs::remove_file(file(context, label)?).map_err(|error| Error::Refused(format!("cannot forget `{label}`: {error}")))
}

/// The record under one name.
pub(crate) struct Records<'a> {
    pub context: &'a Context,
    pub name: &'a str,
}

impl Records<'_> {
    fn is_local(&self) -> bool {
        !self.context.has_server()
    }

    fn label(&self, is_kept: bool) -> String {
        // A topology's hosts are the same to `pipeline run` and to `pipeline topology`, as its state is.
        match self.context.local_run.as_ref().filter(|_| !self.name.contains('~')) {
            None => self.name.into(),
            Some(run) if is_kept => format!("{}.{}", run.pipeline, self.name),
            Some(run) => format!("{}.{}.{}", run.pipeline, self.name, run.process),
        }
    }

    fn local(&self) -> Result<Option<LocalFleet>> {
        let own = read(&file(self.context, &self.label(false))?)?;
        if own.is_some() { Ok(own) } else { read(&file(self.context, &self.label(true))?) }
    }

    /// Held from a look at the local record to the change.
    fn lock(&self) -> Result<File> {
        let folder = folder(self.context)?;
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        let lock = File::create(folder.join("lock"))?;
        lock.lock()?;
        Ok(lock)
    }

    pub async fn get(&self) -> Result<Option<FoundFleet>> {
        let found = match self.is_local() {
            true => self.local()?.map(|local| FoundFleet { is_busy: local.is_busy(), access: local.access }),
            false => self.context.ask(Request::GetFleet { name: self.name.into() }).await?.flatten(),
        };
        if let Some(key) = found.as_ref().and_then(|found| found.access.private_key.clone()) {
            self.context.notify(Request::Mask(key)).await?;
        }
        Ok(found)
    }

    /// Returns once the record is on disk, or `false` if someone else has the name or the fleet.
    pub async fn put(&self, access: &FleetAccess) -> Result<bool> {
        if !self.is_local() {
            return Ok(self.context.ask(Request::PutFleet(access.clone())).await?.unwrap_or(false));
        }
        let _lock = self.lock()?;
        let own_run = self.context.local_run.as_ref().filter(|_| !access.fleet.kept).map(|run| run.process);
        let (label, run) = match self.local()? {
            Some(known) if known.access.fleet.id == access.fleet.id && !known.is_busy() => (known.label, known.run),
            None if access.fleet.state == FleetState::Creating => (self.label(access.fleet.kept), own_run),
            _ => return Ok(false),
        };
        write(
            &file(self.context, &label)?,
            &LocalFleet { label, access: access.clone(), writer: std::process::id(), run },
        )
        .map(|()| true)
    }

    pub async fn remove(&self, id: &str) -> Result {
        if !self.is_local() {
            return self.context.notify(Request::RemoveFleet { name: self.name.into(), id: id.into() }).await;
        }
        let _lock = self.lock()?;
        self.local()?
            .filter(|known| known.access.fleet.id == id)
            .map_or(Ok(()), |known| forget_local(self.context, &known.label))
    }
}
