//! Plain HTTP calls to a server, for the runner and the command line. Nothing here retries.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use pipeline_core::api::ErrorBody;
use pipeline_core::git::without_credentials;
use pipeline_core::ids::{Digest, Digester};
use pipeline_core::secret::Secret;
use pipeline_core::wording::root_cause;
use reqwest::header::{AUTHORIZATION, ETAG, HeaderMap, HeaderValue};
use reqwest::{Certificate, Method, RequestBuilder, Response, StatusCode, Url};
use serde::de::DeserializeOwned;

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
    #[error("the download is damaged: its digest is {digest}, not {promised}")]
    Damaged { digest: Digest, promised: Digest },
    /// The caller's own disk failed.
    #[error(transparent)]
    Local(#[from] std::io::Error),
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
            Ok(body) => CallError::Unavailable(body.error),
            Err(_) => CallError::Unavailable(format!("{} answered {status}, not as a pipeline server does", self.url)),
        })
    }

    pub async fn json<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, CallError> {
        self.send(request).await?.json().await.map_err(|error| self.broken(&error))
    }

    pub async fn bytes(&self, response: Response) -> Result<Bytes, CallError> {
        response.bytes().await.map_err(|error| self.broken(&error))
    }

    /// Streams the answer into `file`, in place of what that held, and returns its digest.
    /// If the answer names a digest in its `ETag`, the bytes must have that one.
    pub async fn download(&self, request: RequestBuilder, file: &Path) -> Result<Digest, CallError> {
        use tokio::io::AsyncWriteExt;
        let stalled = |_| CallError::Unavailable(format!("{} stopped sending", self.url));
        // Git can think for long before the first byte of a large pack.
        let mut response = tokio::time::timeout(10 * STALL, self.send(request)).await.map_err(stalled)??;
        let etag = response.headers().get(ETAG).and_then(|etag| etag.to_str().ok());
        let promised =
            etag.and_then(|etag| Digest::try_from(etag.trim_start_matches("W/").trim_matches('"').to_owned()).ok());
        let mut file = tokio::io::BufWriter::with_capacity(1 << 20, tokio::fs::File::create(file).await?);
        let mut digester = Digester::default();
        loop {
            let patience = if digester.size() == 0 { 10 * STALL } else { STALL };
            let chunk = tokio::time::timeout(patience, response.chunk()).await.map_err(stalled)?;
            let Some(bytes) = chunk.map_err(|error| self.broken(&error))? else { break };
            digester.update(&bytes);
            file.write_all(&bytes).await?;
        }
        file.flush().await?;
        match (digester.digest(), promised) {
            (digest, Some(promised)) if digest != promised => Err(CallError::Damaged { digest, promised }),
            (digest, _) => Ok(digest),
        }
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
