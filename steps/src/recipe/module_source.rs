//! Where a Puppet module is declared to be.

use std::fmt;
use std::path::PathBuf;

use pipeline_core::git::{GitUrl, without_credentials};
use serde::{Deserialize, Serialize};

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
