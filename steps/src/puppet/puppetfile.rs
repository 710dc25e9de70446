//! Installs a Puppetfile with r10k, inside the deployed environment.

use std::fs::{File, TryLockError};
use std::path::{Path, PathBuf};
use std::time::Duration;

use pipeline_core::ids::Digest;
use serde::{Deserialize, Serialize};

use super::modules::Fetcher;
use super::working_tree::copy_following_links;
use crate::archive::confined;
use crate::error::{Error, Result};
use crate::tool;

/// The Puppetfile that r10k is given. It reads a [`Request`], evaluates the real one, and writes an [`Index`].
const WRAPPER: &str = include_str!("ruby/puppetfile.rb");
const INDEX: &str = "index.json";
/// An `r10k.yaml` in the repository is meant for the Puppet server, and names that machine's folders.
const RUNNER_SETTINGS: [&str; 2] = ["/etc/puppetlabs/r10k/r10k.yaml", "/etc/r10k.yaml"];

/// Which of the modules that are installed in the working tree serve in place of new copies.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum UseInstalled {
    Never,
    /// Those that have the version, tag or commit that the Puppetfile names.
    IfPinned,
    /// Also those for which it names a branch or no version.
    UnlessOutdated,
}

#[derive(Serialize)]
pub struct Request<'a> {
    pub puppetfile: &'a Path,
    pub environment: &'a str,
    pub control_branch: Option<&'a str>,
    pub working_tree: Option<&'a Path>,
    pub use_installed: UseInstalled,
}

#[derive(Serialize, Deserialize)]
struct Index {
    moduledir: String,
    modules: Vec<Module>,
}

#[derive(Serialize, Deserialize)]
struct Module {
    /// From the top of the environment.
    path: PathBuf,
    is_from_working_tree: bool,
}

/// Puts the modules into `code`, and returns the Puppetfile's `moduledir`.
pub async fn install(fetcher: &Fetcher<'_>, request: &Request<'_>, code: &Path) -> Result<String> {
    let bytes = std::fs::read(request.puppetfile)
        .map_err(|error| Error::Refused(format!("cannot read {}: {error}", request.puppetfile.display())))?;
    let text = pipeline_core::text::decode(&bytes).unwrap_or_else(|bad| bad.text);
    let scratch = fetcher.context.scratch()?;
    let fetch = async |to: &Path| {
        let index = run_r10k(request, &text, code, to).await?;
        // Version 0.1.0 kept a run's modules under this key. A rollback to such a run must get them too.
        let earlier = fetcher.recall(Digest::of(&bytes), fetcher.earlier_run, to).await?;
        let staged = to.join("staged");
        std::fs::create_dir(&staged)?;
        for Module { path, is_from_working_tree } in &index.modules {
            let tree = request.working_tree.filter(|_| *is_from_working_tree).unwrap_or(code);
            let kept = earlier.as_ref().zip(path.file_name()).map(|(earlier, name)| earlier.join(name));
            let module = match kept.filter(|kept| kept.is_dir()) {
                Some(kept) => kept,
                None if *is_from_working_tree => tree.join(path),
                None => confined(&tree.join(path))?,
            };
            copy_following_links(&module, &staged.join("modules").join(path))?;
        }
        std::fs::write(staged.join(INDEX), serde_json::to_vec(&index)?)?;
        Ok(staged)
    };
    let shared = fetcher.once(key_of(request, &text)?, scratch.path(), fetch).await?;

    let index: Index = serde_json::from_slice(&std::fs::read(shared.join(INDEX))?)?;
    for Module { path, .. } in index.modules {
        let place = code.join(&path);
        match place.symlink_metadata() {
            Ok(about) if about.is_dir() => std::fs::remove_dir_all(&place)?,
            Ok(_) => std::fs::remove_file(&place)?,
            Err(_) => {}
        }
        copy_following_links(&shared.join("modules").join(path), &place)?;
    }
    Ok(index.moduledir)
}

/// Puppet's environment is no part of it, so that every stage of a run gets the same modules.
fn key_of(request: &Request<'_>, text: &str) -> Result<Digest> {
    let mut texts = std::collections::BTreeMap::from([(String::new(), text.to_owned())]);
    // A Puppetfile is Ruby, and may read others beside it.
    for entry in std::path::absolute(request.puppetfile)?.with_file_name("").read_dir()? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        if path.is_file() && (name.contains("Puppetfile") || text.contains(&name)) {
            texts.insert(name, String::from_utf8_lossy(&std::fs::read(path)?).into());
        }
    }
    let branch = request.control_branch.filter(|_| texts.values().any(|text| text.contains("control_branch")));
    Ok(Digest::of(serde_json::to_vec(&(texts, branch))?))
}

async fn run_r10k(request: &Request<'_>, text: &str, code: &Path, scratch: &Path) -> Result<Index> {
    let wrapper = scratch.join("Puppetfile");
    let no_settings = scratch.join("r10k.yaml");
    let mut asked = serde_json::to_value(request)?;
    asked["text"] = text.into();
    asked["puppetfile"] = std::path::absolute(request.puppetfile)?.to_string_lossy().into();
    std::fs::write(scratch.join("request.json"), asked.to_string())?;
    std::fs::write(&wrapper, WRAPPER)?;
    std::fs::write(&no_settings, "{}\n")?;
    let settings = RUNNER_SETTINGS.map(Path::new).into_iter().find(|file| file.exists()).unwrap_or(&no_settings);

    let mut r10k = tool::R10K.command()?;
    r10k.args(["puppetfile", "install", "--force", "--verbose", "warn", "--config"]).arg(settings);
    r10k.arg("--puppetfile").arg(&wrapper).current_dir(code).env("GIT_TERMINAL_PROMPT", "0");
    let _turn = lock_cache().await?;
    let mut ran = tool::run(&mut r10k).await?;
    let said = pipeline_core::git::without_credentials(&ran.stderr);
    ran.stderr = said.replace(&*wrapper.to_string_lossy(), &request.puppetfile.to_string_lossy());
    ran.stderr.lines().for_each(|line| tell!("r10k: {line}"));
    if ran.code != Some(0) {
        return Err(Error::cannot(format!("install {}", request.puppetfile.display()))(ran.complaint()));
    }
    Ok(serde_json::from_slice(&std::fs::read(scratch.join(INDEX))?)?)
}

/// Two r10k processes that fill the same cache fail, so those of one user take turns.
async fn lock_cache() -> Result<Option<File>> {
    let Some(cache) = std::env::home_dir().map(|home| home.join(".r10k")) else { return Ok(None) };
    // Where the home folder cannot be written to, r10k's settings must name another cache.
    let Ok(lock) = std::fs::create_dir_all(&cache).and_then(|()| File::create(cache.join("pipeline.lock"))) else {
        return Ok(None);
    };
    loop {
        match lock.try_lock() {
            Ok(()) => return Ok(Some(lock)),
            Err(TryLockError::WouldBlock) => tokio::time::sleep(Duration::from_millis(100)).await,
            Err(TryLockError::Error(error)) => return Err(Error::cannot("lock r10k's cache")(error)),
        }
    }
}
