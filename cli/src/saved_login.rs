//! Which server to talk to, and with what token.

use std::fs::DirBuilder;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use pipeline_core::secret::Secret;
use pipeline_runner::http::Connection;
use serde::{Deserialize, Serialize};

use crate::failure::{Failure, Result};

const DEFAULT_URL: &str = "http://127.0.0.1:8153";

#[derive(Serialize, Deserialize)]
pub struct SavedLogin {
    pub url: String,
    pub token: Secret,
}

/// A variable that is set and not empty.
pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

/// Our folder within one of the XDG base folders.
fn own_folder(xdg_variable: &str, in_home: &str) -> Result<PathBuf> {
    let base = variable(xdg_variable).map(PathBuf::from).or_else(|| Some(std::env::home_dir()?.join(in_home)));
    Ok(base.ok_or_else(|| Failure::new(format!("neither HOME nor {xdg_variable} is set")))?.join("pipeline"))
}

pub fn state_folder() -> Result<PathBuf> {
    own_folder("XDG_STATE_HOME", ".local/state")
}

/// Whether the user has said anything about a server.
pub fn names_a_server() -> Result<bool> {
    Ok(variable("PIPELINE_URL").or(variable("PIPELINE_TOKEN")).is_some() || SavedLogin::load()?.is_some())
}

impl SavedLogin {
    pub fn path() -> Result<PathBuf> {
        Ok(own_folder("XDG_CONFIG_HOME", ".config")?.join("login.json"))
    }

    pub fn load() -> Result<Option<Self>> {
        let Ok(path) = Self::path() else { return Ok(None) };
        let damaged =
            |_| Failure::new(format!("{} is damaged; run `pipeline logout`, then log in again", path.display()));
        match std::fs::read(&path) {
            Ok(bytes) => serde_json::from_slice(&bytes).map(Some).map_err(damaged),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(Failure::cannot(format!("read {}", path.display()))(error)),
        }
    }

    /// The file has mode 0600.
    pub fn save(&self) -> Result {
        let path = Self::path()?;
        let folder = path.parent().unwrap_or(Path::new("."));
        let write = || {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(&serde_json::to_vec_pretty(self)?)?;
            file.persist(&path).map(drop).map_err(std::io::Error::from)
        };
        write().map_err(Failure::cannot(format!("write {}", path.display())))
    }
}

pub fn server_url() -> Result<String> {
    match variable("PIPELINE_URL") {
        Some(url) => Ok(url),
        None => Ok(SavedLogin::load()?.map_or_else(|| DEFAULT_URL.into(), |saved| saved.url)),
    }
}

pub fn connect(url: &str, token: Option<&Secret>) -> Result<Connection> {
    Ok(Connection::new(url, token, variable("PIPELINE_CA_FILE").as_deref().map(Path::new))?)
}

/// A saved token is sent only to the server that it was saved for.
pub fn connection() -> Result<Connection> {
    let url = server_url()?;
    let token = match variable("PIPELINE_TOKEN") {
        Some(token) => Some(token.into()),
        None => SavedLogin::load()?.filter(|saved| saved.url == url.trim_end_matches('/')).map(|saved| saved.token),
    };
    connect(&url, token.as_ref())
}
