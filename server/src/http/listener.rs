//! Accepts connections, in the clear or over TLS.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::extract::ConnectInfo;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ServerConfig};
use tokio_util::either::Either;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::config::Tls;
use crate::start_error::StartError;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

/// For a request's headers to arrive, which includes the wait between two requests. It is longer
/// than clients keep an idle connection, so that none is closed just as it is used again.
const IDLE_TIMEOUT: Duration = Duration::from_secs(100);

pub fn acceptor(tls: &Tls) -> Result<TlsAcceptor, StartError> {
    let bad_chain = |error| StartError::tls(tls.certificate.display(), error);
    let chain = CertificateDer::pem_file_iter(&tls.certificate).and_then(Iterator::collect).map_err(bad_chain)?;
    let key = PrivateKeyDer::from_pem_file(&tls.key).map_err(|error| StartError::tls(tls.key.display(), error))?;
    #[expect(deprecated, reason = "the other provider is a large C library that is slow to build")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ServerConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let mismatch = |error| StartError::tls(format!("{} and {}", tls.certificate.display(), tls.key.display()), error);
    Ok(Arc::new(config.map_err(mismatch)?).into())
}

/// Returns once `stopping` is set and the requests that were under way have been answered.
pub async fn accept(mut listener: TcpListener, tls: Option<TlsAcceptor>, router: Router, stopping: CancellationToken) {
    let connections = TaskTracker::new();
    while let Some((stream, peer)) = stopping.run_until_cancelled(axum::serve::Listener::accept(&mut listener)).await {
        connections.spawn(converse(stream, peer, tls.clone(), router.clone(), stopping.clone()));
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

/// A connection that fails is its client's trouble, so nothing is logged.
async fn converse(
    stream: TcpStream,
    peer: SocketAddr,
    tls: Option<TlsAcceptor>,
    router: Router,
    stopping: CancellationToken,
) -> Option<()> {
    stream.set_nodelay(true).ok()?;
    let stream = match tls {
        None => Either::Left(stream),
        Some(tls) => Either::Right(
            stopping
                .run_until_cancelled(tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream)))
                .await?
                .ok()?
                .ok()?,
        ),
    };
    let router = TowerToHyperService::new(router);
    let service = service_fn(move |mut request| {
        request.extensions_mut().insert(ConnectInfo(peer));
        router.call(request)
    });
    let mut http = http1::Builder::new();
    let connection =
        http.timer(TokioTimer::new()).header_read_timeout(IDLE_TIMEOUT).serve_connection(TokioIo::new(stream), service);
    let mut connection = std::pin::pin!(connection);
    if stopping.run_until_cancelled(connection.as_mut()).await.is_none() {
        connection.as_mut().graceful_shutdown();
        connection.await.ok()?;
    }
    Some(())
}
