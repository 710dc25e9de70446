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
use tokio::io::AsyncWriteExt;

use crate::{Context, Error, Result, http, tool};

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

fn is_url(text: &str) -> bool {
    text.starts_with("http://") || text.starts_with("https://")
}

/// The folder that holds the module. `scratch` is an empty folder for it alone.
pub async fn resolve(context: &Context, source: &Source, scratch: &Path) -> Result<PathBuf> {
    let key = Digest::of(serde_json::to_vec(source)?);
    match source {
        Source::Folder { path } if !path.is_dir() => {
            Err(Error::Refused(format!("there is no folder {}", path.display())))
        }
        Source::Folder { path } if path.is_relative() => Ok(path.clone()),
        Source::Tarball { tarball } if !is_url(tarball) && Path::new(tarball).is_relative() => {
            unpack(Path::new(tarball), scratch).await
        }
        Source::Folder { path } => once_in_a_run(context, key, scratch, async |_| Ok(path.clone())).await,
        Source::Tarball { tarball } => {
            once_in_a_run(context, key, scratch, async |to| fetch_tarball(tarball, to).await).await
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
        super::archive::add_code(&mut tar, Path::new("tree"), &folder)?;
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

async fn fetch_tarball(place: &str, to: &Path) -> Result<PathBuf> {
    if !is_url(place) {
        return unpack(Path::new(place), to).await;
    }
    let cannot = |error| Error::cannot(format!("download {}", without_credentials(place)))(http::cause(error));
    let mut response =
        http::client()?.get(place).send().await.and_then(reqwest::Response::error_for_status).map_err(cannot)?;
    let download = to.join("download");
    let mut file = tokio::fs::File::create(&download).await?;
    while let Some(bytes) = response.chunk().await.map_err(cannot)? {
        file.write_all(&bytes).await?;
    }
    file.flush().await?;
    unpack(&download, to).await
}

/// Links are followed when code is shipped, so someone else's module must not lead to the runner's own files.
fn confined(folder: &Path) -> Result<PathBuf> {
    let folder = folder.canonicalize()?;
    for entry in walkdir::WalkDir::new(&folder) {
        let link = entry.map_err(std::io::Error::from)?.into_path();
        if link.is_symlink() && link.canonicalize().is_ok_and(|target| !target.starts_with(&folder)) {
            tell!(
                "Leaving out {}, a link that leads out of the module",
                link.strip_prefix(&folder).unwrap_or(&link).display()
            );
            std::fs::remove_file(link)?;
        }
    }
    Ok(folder)
}

/// Most archives wrap the module in one folder.
async fn unpack(tarball: &Path, scratch: &Path) -> Result<PathBuf> {
    let to = scratch.join("unpacked");
    std::fs::create_dir(&to)?;
    let mut tar = tool::TAR.command()?;
    tool::succeed(
        tar.args(["--no-same-owner", "-xf"]).arg(std::path::absolute(tarball)?).arg("-C").arg(&to),
        "unpack the tarball",
    )
    .await?;
    let entries: Vec<PathBuf> =
        to.read_dir()?.map(|entry| entry.map(|entry| entry.path())).collect::<Result<_, _>>()?;
    confined(&match &entries[..] {
        [only]
            if only.is_dir()
                && !only.is_symlink()
                && !["manifests", "lib"].iter().any(|inner| only.ends_with(inner)) =>
        {
            only.clone()
        }
        _ => to,
    })
}
