//! Where a database is.

use std::path::PathBuf;

use pipeline_core::formats::postgres_url::names_root_certificate;
use pipeline_core::migrations::Dialect;
use sqlx::ConnectOptions;
use sqlx::mysql::MySqlConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use crate::error::{Error, Result};

#[derive(Clone)]
pub enum Address {
    /// With the search path that the URL gives.
    Postgres(Box<PgConnectOptions>, Option<String>),
    MySql(Box<MySqlConnectOptions>),
    Sqlite(PathBuf),
}

impl Address {
    /// No message quotes the URL, which may hold a password.
    pub fn parse(url: &str) -> Result<Self> {
        let url = url.trim();
        let malformed = || {
            Error::Refused("the database's URL is malformed; write `/`, `#`, `?` and `@` in a password as `%2F`, `%23`, `%3F` and `%40`".into())
        };
        let parsed = || url::Url::parse(url).ok().filter(|url| !has_stray_password(url)).ok_or_else(malformed);
        match Dialect::of_url(url) {
            Some(Dialect::Postgres) => {
                let parsed = parsed()?;
                let names = ["currentSchema", "schema", "search_path"];
                let options = PgConnectOptions::from_url(&parsed).map_err(|_| malformed())?;
                // Other tools' names for it, which the driver would pass over.
                let path = parsed.query_pairs().filter(|(key, _)| names.contains(&&**key)).last();
                // PgBouncer refuses `extra_float_digits`.
                let mut options =
                    options.application_name("pipeline").extra_float_digits(None).disable_statement_logging();
                if matches!(options.get_ssl_mode(), PgSslMode::Require)
                    && names_root_certificate(url, std::env::var_os("PGSSLROOTCERT").as_deref())
                {
                    options = options.ssl_mode(PgSslMode::VerifyCa);
                }
                Ok(Self::Postgres(options.into(), path.map(|(_, path)| path.into())))
            }
            Some(Dialect::MySql) => {
                let options = MySqlConnectOptions::from_url(&parsed()?).map_err(|_| malformed())?;
                if options.get_database().is_none() {
                    return Err(Error::Refused("the URL names no database; end it with `/NAME`".into()));
                }
                // The driver would change what SQL means.
                let options = options.pipes_as_concat(false).no_engine_substitution(false).timezone(None);
                Ok(Self::MySql(options.disable_statement_logging().into()))
            }
            Some(Dialect::Sqlite) => {
                let rest = url.trim_start_matches("sqlite:");
                let file = rest.strip_prefix("//").unwrap_or(rest).split('?').next().unwrap_or_default();
                match file {
                    "" | ":memory:" => Err(Error::Refused("the URL names no file; write `sqlite://FILE`".into())),
                    file => Ok(Self::Sqlite(file.into())),
                }
            }
            None => Err(Error::Refused("a database's URL starts with `postgres://`, `mysql://` or `sqlite://`".into())),
        }
    }

    pub fn dialect(&self) -> Dialect {
        match self {
            Self::Postgres(..) => Dialect::Postgres,
            Self::MySql(_) => Dialect::MySql,
            Self::Sqlite(_) => Dialect::Sqlite,
        }
    }

    pub fn search_path(&self) -> Option<&str> {
        if let Self::Postgres(_, path) = self { path.as_deref() } else { None }
    }

    /// Sets what the driver asks for as it connects. Behind a pooler, and in psql, `RESET ALL` takes that back.
    pub(super) fn session_settings(&self) -> Vec<String> {
        let Self::Postgres(_, path) = self else { return Vec::new() };
        let set_path = |path| format!("SELECT set_config('search_path', {}, false)", Dialect::Postgres.literal(path));
        let fixed = ["SET client_encoding = 'UTF8'", "SET TimeZone = 'UTC'", "SET DateStyle = 'ISO, MDY'"];
        fixed.into_iter().map(String::from).chain(path.as_deref().map(set_path)).collect()
    }

    /// Another database on the same server.
    pub fn beside(&self, name: &str) -> Self {
        match self.clone() {
            Self::Postgres(options, path) => Self::Postgres(options.database(name).into(), path),
            Self::MySql(options) => Self::MySql(options.database(name).into()),
            Self::Sqlite(file) => Self::Sqlite(file.with_file_name(name)),
        }
    }
}

/// An unescaped `/`, `?` or `#` in a password ends the authority early. The user then passes for the host, and the
/// password for a port and a database, which messages show.
fn has_stray_password(url: &url::Url) -> bool {
    let is_cut_at_query = url.path().is_empty() && url.port().is_some() && url.username().is_empty();
    let stray = |(key, value): (std::borrow::Cow<'_, str>, std::borrow::Cow<'_, str>)| {
        key.contains('@') || (is_cut_at_query && key != "user" && key != "password" && value.contains('@'))
    };
    url.path().contains('@') || url.fragment().is_some_and(|it| it.contains('@')) || url.query_pairs().any(stray)
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Postgres(it, _) => {
                write!(f, "{}:{}/{}", it.get_host(), it.get_port(), it.get_database().unwrap_or_default())
            }
            Self::MySql(it) => {
                write!(f, "{}:{}/{}", it.get_host(), it.get_port(), it.get_database().unwrap_or_default())
            }
            Self::Sqlite(file) => file.display().fmt(f),
        }
    }
}
