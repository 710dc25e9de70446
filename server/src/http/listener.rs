//! Accepts connections, in the clear or over TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{self, ServerConfig};
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;

use crate::config::Tls;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

type Connection = Either<TcpStream, Box<TlsStream<TcpStream>>>;

pub struct Listener {
    tcp: TcpListener,
    tls: Option<TlsAcceptor>,
    /// They run side by side, so that a client that stalls holds up no other.
    handshakes: JoinSet<Option<(Connection, SocketAddr)>>,
}

impl Listener {
    pub fn new(tcp: TcpListener, tls: Option<TlsAcceptor>) -> Self {
        Self { tcp, tls, handshakes: JoinSet::new() }
    }
}

/// The error names the file that is at fault.
pub fn acceptor(tls: &Tls) -> Result<TlsAcceptor, String> {
    let bad_chain = |error| format!("{}: {error}", tls.certificate.display());
    let chain = CertificateDer::pem_file_iter(&tls.certificate).and_then(Iterator::collect).map_err(bad_chain)?;
    let key = PrivateKeyDer::from_pem_file(&tls.key).map_err(|error| format!("{}: {error}", tls.key.display()))?;
    #[expect(deprecated, reason = "the other provider is a large C library that is slow to build")]
    let provider = rustls::crypto::ring::default_provider();
    let builder = ServerConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    let mismatch = |error| format!("{} and {}: {error}", tls.certificate.display(), tls.key.display());
    Ok(Arc::new(config.map_err(mismatch)?).into())
}

impl axum::serve::Listener for Listener {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        loop {
            tokio::select! {
                (stream, peer) = axum::serve::Listener::accept(&mut self.tcp) => {
                    let _ = stream.set_nodelay(true);
                    let Some(tls) = &self.tls else { return (Either::Left(stream), peer) };
                    let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, tls.accept(stream));
                    self.handshakes.spawn(async move { Some((Either::Right(handshake.await.ok()?.ok()?.into()), peer)) });
                }
                Some(done) = self.handshakes.join_next() => {
                    if let Ok(Some(connection)) = done {
                        return connection;
                    }
                }
            }
        }
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        self.tcp.local_addr()
    }
}
