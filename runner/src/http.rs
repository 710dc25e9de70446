//! Plain HTTP calls to a server, for the runner and the command line. Nothing here retries.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use pipeline_core::api::ErrorBody;
use pipeline_core::formats::seekable_zstd;
use pipeline_core::git::without_credentials;
use pipeline_core::ids::{Digest, Digester};
use pipeline_core::secret::Secret;
use pipeline_core::text::wording::root_cause;
use reqwest::header::{AUTHORIZATION, ETAG, HeaderMap, HeaderValue};
use reqwest::{Certificate, Method, RequestBuilder, Response, StatusCode, Url};
use serde::de::DeserializeOwned;
use tokio::io::AsyncWriteExt;

/// A download that yields nothing for this long has broken off.
const STALL: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Connection {
    client: reqwest::Client,
    url: String,
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadConnection(String);

#[derive(Debug, thiserror::Error)]
pub enum CallError {
    /// No answer, or one that says nothing about the request. Trying again may help.
    #[error("{0}")]
    Unavailable(String),
    #[error("{}", body.error)]
    Refused { status: StatusCode, body: ErrorBody },
    /// The server answered that the fault is its own, and no outage.
    #[error("{0}")]
    Internal(String),
    /// By a proxy or a firewall, which would do so again.
    #[error("{url} answered {status}, not as a pipeline server does; check any proxy in front of the server")]
    Rejected { url: String, status: StatusCode },
    #[error("the download is damaged: its digest is {digest}, not {promised}")]
    Damaged { digest: Digest, promised: Digest },
    /// The caller's own disk failed.
    #[error(transparent)]
    Local(#[from] std::io::Error),
}

impl CallError {
    /// Whether the same call would be refused however much later it came.
    pub fn is_permanent(&self) -> bool {
        match self {
            Self::Internal(_) | Self::Rejected { .. } => true,
            Self::Refused { status, .. } => matches!(status.as_u16(), 403..=405 | 410 | 413),
            _ => false,
        }
    }
}

/// An answer whose body is still to come.
pub struct Download {
    connection: Connection,
    response: Response,
    digester: Digester,
    has_begun: bool,
    /// The digest that the body must have; at first the one in the answer's `ETag`.
    pub promised: Option<Digest>,
}

impl Download {
    pub fn header(&self, name: &str) -> Option<&[u8]> {
        self.response.headers().get(name).map(HeaderValue::as_bytes)
    }

    pub fn is_compressed(&self) -> bool {
        self.header("content-type") == Some(seekable_zstd::MEDIA_TYPE.as_bytes())
    }

    /// For a caller that checks the digest itself.
    pub async fn unchecked_chunk(&mut self) -> Result<Option<Bytes>, CallError> {
        // Git can think for long before the first byte of a large pack.
        let max_wait = if std::mem::replace(&mut self.has_begun, true) { STALL } else { 10 * STALL };
        let chunk = tokio::time::timeout(max_wait, self.response.chunk()).await;
        chunk.map_err(|_| self.connection.stalled())?.map_err(|error| self.connection.broken(&error))
    }

    /// `None` at the end, once the digest has been checked.
    pub async fn chunk(&mut self) -> Result<Option<Bytes>, CallError> {
        let chunk = self.unchecked_chunk().await?;
        match (&chunk, self.promised) {
            (Some(bytes), Some(_)) => self.digester.update(bytes),
            (None, Some(promised)) if self.digester.digest() != promised => {
                return Err(CallError::Damaged { digest: self.digester.digest(), promised });
            }
            _ => {}
        }
        Ok(chunk)
    }

    /// In place of what the file held.
    pub async fn save(mut self, file: &Path) -> Result<(), CallError> {
        let mut file = tokio::io::BufWriter::with_capacity(1 << 20, tokio::fs::File::create(file).await?);
        while let Some(bytes) = self.chunk().await? {
            file.write_all(&bytes).await?;
        }
        Ok(file.flush().await?)
    }
}

impl Connection {
    /// `ca_file` holds the certificates to trust in place of the system's.
    pub fn new(url: &str, token: Option<&Secret>, ca_file: Option<&Path>) -> Result<Self, BadConnection> {
        let parsed = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let shown = without_credentials(url);
        let parsed = parsed.ok_or_else(|| {
            BadConnection(format!("`{shown}` is not a server's address; write it like http://127.0.0.1:8153"))
        })?;

        let mut headers = HeaderMap::new();
        if let Some(token) = token {
            let value = HeaderValue::try_from(format!("Bearer {}", token.expose().trim()));
            let mut value = value.map_err(|_| BadConnection("the token holds characters that no token has".into()))?;
            value.set_sensitive(true);
            headers.insert(AUTHORIZATION, value);
        }
        // Fails only if it has been done before.
        #[expect(deprecated, reason = "the other provider is a large C library that is slow to build")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        let mut client = reqwest::Client::builder()
            .default_headers(headers)
            .user_agent(concat!("pipeline/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10));
        if matches!(parsed.host_str(), Some("localhost" | "127.0.0.1" | "[::1]")) {
            client = client.no_proxy();
        }
        if parsed.scheme() == "http" {
            // Spares reading the system's certificates, which takes longer than most commands.
            client = client.tls_certs_only([]);
        } else if let Some(file) = ca_file {
            client = client.tls_certs_only(read_certificates(file)?);
        }
        let client =
            client.build().map_err(|error| BadConnection(format!("cannot set up TLS: {}", root_cause(&error))))?;
        Ok(Self { client, url: shown.trim_end_matches('/').into() })
    }

    pub fn url(&self) -> &str {
        &self.url
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.client.request(method, format!("{}{path}", self.url))
    }

    /// Returns only a success.
    pub async fn send(&self, request: RequestBuilder) -> Result<Response, CallError> {
        let response = request.send().await.map_err(|error| self.broken(&error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        Err(match response.json::<ErrorBody>().await {
            Ok(body) if status.is_client_error() || status == StatusCode::INSUFFICIENT_STORAGE => {
                CallError::Refused { status, body }
            }
            Ok(body) if status == StatusCode::INTERNAL_SERVER_ERROR => CallError::Internal(body.error),
            Ok(body) => CallError::Unavailable(body.error),
            // Some proxies answer 404 while they have no server to pass a request to.
            Err(_)
                if status.is_client_error() && !matches!(status.as_u16(), 404 | 408 | 409 | 421 | 425 | 429 | 499) =>
            {
                CallError::Rejected { url: self.url.clone(), status }
            }
            Err(_) => CallError::Unavailable(format!("{} answered {status}, not as a pipeline server does", self.url)),
        })
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, CallError> {
        self.read_json(self.send(request).await?).await
    }

    pub async fn read_json<T: DeserializeOwned>(&self, response: Response) -> Result<T, CallError> {
        response.json().await.map_err(|error| self.broken(&error))
    }

    pub async fn bytes(&self, response: Response) -> Result<Bytes, CallError> {
        response.bytes().await.map_err(|error| self.broken(&error))
    }

    pub async fn download(&self, request: RequestBuilder) -> Result<Download, CallError> {
        let response = tokio::time::timeout(10 * STALL, self.send(request)).await.map_err(|_| self.stalled())??;
        let etag = response.headers().get(ETAG).and_then(|etag| etag.to_str().ok());
        let promised =
            etag.and_then(|etag| Digest::try_from(etag.trim_start_matches("W/").trim_matches('"').to_owned()).ok());
        Ok(Download { connection: self.clone(), response, digester: Digester::default(), has_begun: false, promised })
    }

    /// For an archive, which may come compressed.
    pub async fn download_archive(&self, request: RequestBuilder) -> Result<Download, CallError> {
        self.download(request.header("accept", format!("{}, application/x-tar", seekable_zstd::MEDIA_TYPE))).await
    }

    fn stalled(&self) -> CallError {
        CallError::Unavailable(format!("{} stopped sending", self.url))
    }

    fn broken(&self, error: &reqwest::Error) -> CallError {
        let what = if error.is_connect() { "cannot reach" } else { "got no usable answer from" };
        CallError::Unavailable(format!("{what} the server at {}: {}", self.url, root_cause(error)))
    }
}

fn read_certificates(file: &Path) -> Result<Vec<Certificate>, BadConnection> {
    let bad = |cause: String| BadConnection(format!("cannot use the CA file {}: {cause}", file.display()));
    let pem = std::fs::read(file).map_err(|error| bad(error.to_string()))?;
    let certificates = Certificate::from_pem_bundle(&pem).ok().filter(|certificates| !certificates.is_empty());
    certificates.ok_or_else(|| bad("it holds no PEM certificate".into()))
}
