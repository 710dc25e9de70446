//! HTTP, for EC2 and for tarballs.

use std::time::Duration;

use crate::{Error, Result};

pub fn client() -> Result<reqwest::Client> {
    // Fails only if it has been done before.
    #[expect(deprecated, reason = "the other provider is a large C library that is slow to build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let client =
        reqwest::Client::builder().connect_timeout(Duration::from_secs(15)).read_timeout(Duration::from_secs(120));
    client.build().map_err(|error| Error::cannot("set up TLS")(cause(error)))
}

/// The innermost cause, and never the URL, which may hold credentials.
pub fn cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    causes.last().map(ToString::to_string).unwrap_or_default()
}
