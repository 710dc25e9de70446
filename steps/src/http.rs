//! HTTP, for EC2 and for downloads.

use std::time::Duration;

use crate::error::{Error, Result};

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
    pipeline_core::text::wording::root_cause(&error.without_url())
}

pub async fn download(url: &str, to: &std::path::Path) -> Result {
    use tokio::io::AsyncWriteExt;
    let cannot =
        |error| Error::cannot(format!("download {}", pipeline_core::git::without_credentials(url)))(cause(error));
    let mut response = client()?.get(url).send().await.and_then(reqwest::Response::error_for_status).map_err(cannot)?;
    let mut file = tokio::fs::File::create(to).await?;
    while let Some(bytes) = response.chunk().await.map_err(cannot)? {
        file.write_all(&bytes).await?;
    }
    Ok(file.flush().await?)
}
