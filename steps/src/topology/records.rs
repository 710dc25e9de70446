//! Keeps a topology's state: with the server by way of the runner, or in a file.

use pipeline_core::protocol::step_socket;
use std::fs::{self, DirBuilder, File};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pipeline_core::ids::Digest;
use pipeline_core::text::quoting::in_url;
use pipeline_topology::{Found, Request, Topology, Wanted};

use super::{Project, Rollout};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::records;

pub struct Records<'a> {
    context: &'a Context,
    name: &'a str,
    environment: &'a str,
    /// `None` leaves it to the server.
    file: Option<PathBuf>,
}

impl<'a> Records<'a> {
    pub fn of(Rollout { context, options, name, environment, .. }: &'a Rollout<'a>) -> Result<Self> {
        let usual = || {
            Ok::<_, Error>(context.state_folder()?.join(format!(
                "topologies/{}/{}.json",
                in_url(environment),
                in_url(name)
            )))
        };
        let file = (!context.has_server())
            .then(|| options.state.as_ref().map_or_else(usual, |file| Ok(std::path::absolute(file)?)));
        Ok(Self { context, name, environment, file: file.transpose()? })
    }

    /// The other topologies of the environment are those beside it.
    fn read(&self, file: &Path) -> Result<Found> {
        let topology: Topology =
            records::read(file)?.unwrap_or(Topology { name: self.name.into(), ..Topology::default() });
        if topology.name != self.name || topology.check().is_err() {
            return Err(Error::Refused(format!("{} is not the state of `{}`", file.display(), self.name)));
        }
        let beside = records::all_in(file.parent().unwrap_or(file)).into_iter().filter(|path| path != file);
        let others: Vec<Topology> = beside.filter_map(|path| records::read(&path).ok().flatten()).collect();
        Ok(Found { topology, externals: Topology::shown_by(others.iter()) })
    }

    async fn ask(&self, takes: bool) -> Result<Option<Found>> {
        let wanted = Wanted { environment: self.environment.into(), name: self.name.into(), takes };
        Ok(self.context.ask(Request::Get(wanted).for_socket()?).await?.flatten())
    }

    pub async fn look(&self) -> Result<Found> {
        match &self.file {
            Some(file) => self.read(file),
            None => self.ask(false).await?.ok_or_else(|| Error::Failed("the server has not answered".into())),
        }
    }

    /// Waits until nobody else is changing it. Without a server it is ours while the file is held.
    pub async fn take(&self) -> Result<(Found, Option<File>)> {
        let try_once = async || {
            let Some(file) = &self.file else { return Ok(self.ask(true).await?.map(|found| (found, None))) };
            DirBuilder::new().recursive(true).mode(0o700).create(file.parent().unwrap_or(file))?;
            let lock = File::create(file.with_added_extension("lock"))?;
            lock.try_lock().ok().map(|()| Ok::<_, Error>((self.read(file)?, Some(lock)))).transpose()
        };
        let wait = async {
            let mut has_told = false;
            loop {
                if let Some(taken) = try_once().await? {
                    return Ok(taken);
                } else if !std::mem::replace(&mut has_told, true) {
                    tell!("Waiting for another step, which is changing `{}`", self.name);
                }
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
        };
        self.context.unless_stopped(wait).await
    }

    /// One without instances is forgotten.
    pub async fn put(&self, topology: &Topology) -> Result {
        match &self.file {
            None => self.context.notify(Request::Put(Box::new(topology.clone())).for_socket()?).await,
            Some(file) if topology.instances.is_empty() && file.exists() => Ok(fs::remove_file(file)?),
            Some(_) if topology.instances.is_empty() => Ok(()),
            Some(file) => records::write(file, topology),
        }
    }

    /// The server keeps it for the commands that it is asked to run later.
    pub async fn keep_package(&self, project: &Project) -> Result<Digest> {
        let scratch = self.context.scratch()?;
        let from = scratch.path().join("package.tar");
        let key = project.package(&from)?;
        if self.file.is_none() {
            self.context.notify(step_socket::Request::Offer { key, from }).await?;
        }
        Ok(key)
    }
}
