//! Where PostgreSQL's own client reads a URL differently from our driver.

/// libpq checks the server's certificate under `sslmode=require` as soon as it is given a root certificate.
/// `variable` is `PGSSLROOTCERT`.
pub fn names_root_certificate(url: &str, variable: Option<&std::ffi::OsStr>) -> bool {
    let mut keys = url.split(['?', '&']).skip(1).filter_map(|pair| Some(pair.split_once('=')?.0));
    variable.is_some() || keys.any(|key| matches!(key, "sslrootcert" | "ssl-root-cert" | "ssl-ca"))
}
