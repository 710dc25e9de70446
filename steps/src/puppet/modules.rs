//! Gets Puppet modules from where they are declared to be.
//!
//! What is not in the run's own commit can move: a branch, a URL, the Forge. So the first stage to
//! fetch it gives it to the run, and every stage, that one too, takes the run's copy.

use std::path::{Path, PathBuf};

use pipeline_core::git::{GitUrl, PROTOCOLS, without_credentials};
use pipeline_core::ids::Digest;
use pipeline_core::protocol::SharedBy;
use pipeline_core::protocol::step_socket::Request;

use super::working_tree::{self, Ignored};
use crate::archive::{self, confined, is_url};
use crate::context::Context;
use crate::error::{Error, Result};
use crate::recipe::Source;
use crate::tool;

/// An archive with just one of these at its top is the module itself.
const PARTS: [&str; 2] = ["manifests", "lib"];

/// Fetches each source once, for a run or for a command.
pub struct Fetcher<'a> {
    pub context: &'a Context,
    /// Keeps an archive of each source.
    pub archives: &'a Path,
    /// A run whose copies are preferred to this one's.
    pub earlier_run: Option<i64>,
}

impl Fetcher<'_> {
    /// Puts the module at `to`, which does not exist yet.
    pub async fn install(&self, source: &Source, to: &Path) -> Result {
        let key = Digest::of(serde_json::to_vec(source)?);
        let scratch = self.context.scratch()?;
        let scratch = scratch.path();
        let folder = match source {
            Source::Folder { path } if !path.is_dir() => {
                return Err(Error::Refused(format!("there is no folder {}", path.display())));
            }
            Source::Folder { path } if path.is_relative() => {
                let folder = path.canonicalize()?;
                let ignored = Ignored::under(self.context, &folder, &[]).await?;
                ignored.announce(&folder);
                return working_tree::copy(&folder, to, &ignored);
            }
            Source::Tarball { tarball } if !is_url(tarball) && Path::new(tarball).is_relative() => {
                archive::fetch(tarball, scratch, &PARTS).await?
            }
            Source::Folder { path } => self.once(key, scratch, async |_| Ok(path.clone())).await?,
            Source::Tarball { tarball } => {
                self.once(key, scratch, async |to| archive::fetch(tarball, to, &PARTS).await).await?
            }
            Source::Git { git, revision } => {
                self.once(key, scratch, async |to| clone(git, revision.as_deref(), to).await).await?
            }
        };
        working_tree::copy_following_links(&folder, to)
    }

    /// Unpacks the run's copy into `scratch`, and returns its folder. `fetch` gets an empty folder to work in.
    pub async fn once(
        &self,
        key: Digest,
        scratch: &Path,
        fetch: impl AsyncFnOnce(&Path) -> Result<PathBuf>,
    ) -> Result<PathBuf> {
        if let Some(run) = self.earlier_run
            && let Some(folder) = self.recall(key, Some(run), scratch).await?
        {
            return Ok(folder);
        }
        if let Some(folder) = self.recall(key, None, scratch).await? {
            return Ok(folder);
        }
        let fetched = scratch.join("fetched");
        let archive = self.archives.join(format!("{key}.tar"));
        if !archive.exists() {
            std::fs::create_dir(&fetched)?;
            let folder = fetch(&fetched).await?;
            let mut tar = tar::Builder::new(std::fs::File::create(&archive)?);
            archive::add_code(&mut tar, Path::new("tree"), &folder)?;
            tar.finish()?;
        }
        self.context.notify(Request::Offer { key, from: archive.clone() }).await?;
        self.recall(key, None, scratch).await?.map_or_else(|| unpack(&archive, scratch), Ok)
    }

    pub async fn recall(&self, key: Digest, run: Option<i64>, scratch: &Path) -> Result<Option<PathBuf>> {
        let archive = scratch.join("shared.tar");
        let request = Request::Recall { key, of: SharedBy { run, latest: false }, to: archive.clone() };
        let is_known = self.context.ask(request).await? == Some(true);
        is_known.then(|| unpack(&archive, scratch)).transpose()
    }
}

fn unpack(archive: &Path, scratch: &Path) -> Result<PathBuf> {
    tar::Archive::new(std::fs::File::open(archive)?).unpack(scratch.join("shared"))?;
    Ok(scratch.join("shared/tree"))
}

async fn clone(url: &GitUrl, revision: Option<&str>, to: &Path) -> Result<PathBuf> {
    url.check().map_err(Error::refused)?;
    let git = async |arguments: &[&str]| {
        let mut git = tool::GIT.command()?;
        git.current_dir(to).env("GIT_TERMINAL_PROMPT", "0").env("GIT_ALLOW_PROTOCOL", PROTOCOLS.join(":"));
        let ran = tool::run(git.args(arguments)).await?;
        if ran.code == Some(0) { Ok(ran.stdout) } else { Err(Error::Failed(without_credentials(&ran.complaint()))) }
    };
    git(&[
        "clone",
        "--quiet",
        "--no-checkout",
        "--",
        url.starting_from(&std::env::current_dir()?).whole().expose(),
        ".",
    ])
    .await?;
    let revision = revision.unwrap_or("HEAD");
    for name in [format!("origin/{revision}"), revision.into()] {
        if let Ok(commit) =
            git(&["rev-parse", "--verify", "--quiet", "--end-of-options", &format!("{name}^{{commit}}")]).await
        {
            git(&["checkout", "--quiet", "--detach", commit.trim()]).await?;
            git(&["submodule", "--quiet", "update", "--init", "--recursive"]).await?;
            tell!("{url} at {revision} is {}", commit.trim());
            return confined(to);
        }
    }
    Err(Error::Failed(format!("{url} has no branch, tag or commit `{revision}`")))
}
