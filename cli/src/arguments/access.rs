//! The arguments of the commands for tokens, users and secrets.

use clap::{Args, Subcommand};
use pipeline_core::access::Role;

use super::Format;

#[derive(Subcommand)]
pub enum Token {
    /// Make a token and print it; it cannot be shown again
    Create {
        /// The token's name, as the audit log shows it
        name: String,
        #[command(flatten)]
        grant: Grant,
        /// The only labels that a runner with this token may offer; may be repeated
        #[arg(long = "label", value_name = "LABEL", value_delimiter = ',')]
        labels: Vec<String>,
        /// How long it lasts, such as 90d [default: until it is revoked]
        #[arg(long, value_name = "TIME")]
        expires: Option<String>,
    },
    /// List the tokens
    List(Format),
    /// End a token, and the logins that were made with it
    Revoke {
        /// Its name, or its id if several have that name
        #[arg(value_name = "NAME|ID")]
        token: String,
    },
}

#[derive(Args)]
#[group(skip)]
pub struct Grant {
    /// viewer, operator or admin. A token can also be for a runner, or for the wall
    #[arg(long)]
    pub role: Role,
    /// Grant the role on this pipeline only; may be repeated
    #[arg(long = "pipeline", value_name = "NAME")]
    pub pipelines: Vec<String>,
}

#[derive(Args)]
#[command(after_help = "The token or password is asked for on a terminal, or else read from standard input.")]
pub struct Login {
    /// The server's address [default: PIPELINE_URL, the saved one, or http://127.0.0.1:8153]
    pub url: Option<String>,
    /// Log in with this user's password, rather than with a token
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,
}

#[derive(Subcommand)]
#[command(after_help = "Passwords are asked for on a terminal, or else read from standard input.")]
pub enum User {
    /// Add a user
    Add {
        /// The user's name
        name: String,
        #[command(flatten)]
        grant: Grant,
    },
    /// List the users and their roles
    List(Format),
    /// Set a user's role on the whole server, or on some pipelines
    Grant {
        /// The user's name
        name: String,
        #[command(flatten)]
        grant: Grant,
    },
    /// Take away a user's role on the whole server, or on some pipelines
    Revoke {
        /// The user's name
        name: String,
        /// Only on this pipeline; may be repeated
        #[arg(long = "pipeline", value_name = "NAME")]
        pipelines: Vec<String>,
    },
    /// Set a password, which ends that user's logins
    Password {
        /// Without it, your own: give the current password, then the new one
        name: Option<String>,
    },
    /// Remove a user, and end their logins
    Remove {
        /// The user's name
        name: String,
    },
}

#[derive(Subcommand)]
pub enum Secret {
    /// Set a secret; the value is asked for on a terminal, or else read from standard input
    Set {
        /// Its name, which stages get as a variable
        key: String,
        #[command(flatten)]
        scope: Scope,
    },
    /// List the names of secrets
    List {
        #[command(flatten)]
        scope: Scope,
        #[command(flatten)]
        format: Format,
    },
    /// Remove a secret
    Remove {
        /// Its name, which stages get as a variable
        key: String,
        #[command(flatten)]
        scope: Scope,
    },
    /// Encrypt every secret under a new key, and drop the old one
    RotateKey,
}

#[derive(Args)]
#[group(required = true, multiple = false)]
pub struct Scope {
    /// For the stages of this pipeline that name it
    #[arg(long, value_name = "NAME")]
    pub pipeline: Option<String>,
    /// For this environment
    #[arg(long, value_name = "ENV")]
    pub environment: Option<String>,
}
