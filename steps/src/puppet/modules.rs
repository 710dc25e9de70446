//! Gets Puppet modules from where they are declared to be.
//!
//! What is not in the run's own commit can move: a branch, a URL, the Forge. So the first stage to
//! fetch it gives it to the run, and every stage, that one too, takes the run's copy.

use std::fmt;
use std::path::{Path, PathBuf};

use pipeline_core::desk::Request;
use pipeline_core::git::{GitUrl, PROTOCOLS, without_credentials};
use pipeline_core::ids::Digest;
use serde::{Deserialize, Serialize};

use crate::archive::{self, confined, is_url};
use crate::{Context, Error, Result, tool};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Source {
    Folder {
        path: PathBuf,
    },
    /// A path, or an http or https URL.
    Tarball {
        tarball: String,
    },
    Git {
        git: GitUrl,
        #[serde(rename = "ref")]
        revision: Option<String>,
    },
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Folder { path } => write!(f, "folder {}", path.display()),
            Self::Tarball { tarball } => write!(f, "tarball {}", without_credentials(tarball)),
            Self::Git { git, revision: None } => write!(f, "git {git}"),
            Self::Git { git, revision: Some(revision) } => write!(f, "git {git} at {revision}"),
        }
    }
}

/// An archive with just one of these at its top is the module itself.
const PARTS: [&str; 2] = ["manifests", "lib"];

/// The folder that holds the module. `scratch` is an empty folder for it alone.
pub async fn resolve(context: &Context, source: &Source, scratch: &Path) -> Result<PathBuf> {
    let key = Digest::of(serde_json::to_vec(source)?);
    match source {
        Source::Folder { path } if !path.is_dir() => {
            Err(Error::Refused(format!("there is no folder {}", path.display())))
        }
        Source::Folder { path } if path.is_relative() => Ok(path.clone()),
        Source::Tarball { tarball } if !is_url(tarball) && Path::new(tarball).is_relative() => {
            archive::fetch(tarball, scratch, &PARTS).await
        }
        Source::Folder { path } => once_in_a_run(context, key, scratch, async |_| Ok(path.clone())).await,
        Source::Tarball { tarball } => {
            once_in_a_run(context, key, scratch, async |to| archive::fetch(tarball, to, &PARTS).await).await
        }
        Source::Git { git, revision } => {
            once_in_a_run(context, key, scratch, async |to| clone(git, revision.as_deref(), to).await).await
        }
    }
}

/// The folder that holds all the modules of a Puppetfile.
pub async fn resolve_puppetfile(context: &Context, puppetfile: &Path, scratch: &Path) -> Result<PathBuf> {
    let text = std::fs::read(puppetfile)
        .map_err(|error| Error::Refused(format!("cannot read {}: {error}", puppetfile.display())))?;
    let install = async |to: &Path| {
        let (modules, copy) = (to.join("modules"), to.join("Puppetfile"));
        std::fs::create_dir(&modules)?;
        std::fs::write(&copy, pipeline_core::text::decode(&text).map_or_else(|_| text.clone(), String::into_bytes))?;
        let mut r10k = tool::R10K.command()?;
        r10k.args(["puppetfile", "install", "--puppetfile"]).arg(copy).arg("--moduledir").arg(&modules);
        tool::succeed(
            r10k.current_dir(to).env("GIT_TERMINAL_PROMPT", "0"),
            &format!("install {}", puppetfile.display()),
        )
        .await?;
        confined(&modules)
    };
    once_in_a_run(context, Digest::of(&text), scratch, install).await
}

async fn once_in_a_run(
    context: &Context,
    key: Digest,
    scratch: &Path,
    fetch: impl AsyncFnOnce(&Path) -> Result<PathBuf>,
) -> Result<PathBuf> {
    let (archive, fetched, shared) = (scratch.join("shared.tar"), scratch.join("fetched"), scratch.join("shared"));
    let recall = || context.ask::<bool>(Request::Recall { key, to: archive.clone() });
    let known = recall().await?;
    if known != Some(true) {
        std::fs::create_dir(&fetched)?;
        let folder = fetch(&fetched).await?;
        if known.is_none() {
            return Ok(folder);
        }
        let mut tar = tar::Builder::new(std::fs::File::create(&archive)?);
        archive::add_code(&mut tar, Path::new("tree"), &folder)?;
        tar.finish()?;
        context.tell(Request::Offer { key, from: archive.clone() }).await?;
        recall().await?;
    }
    tar::Archive::new(std::fs::File::open(&archive)?).unpack(&shared)?;
    Ok(shared.join("tree"))
}

async fn clone(url: &GitUrl, revision: Option<&str>, to: &Path) -> Result<PathBuf> {
    url.check().map_err(|error| Error::Refused(error.to_string()))?;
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
