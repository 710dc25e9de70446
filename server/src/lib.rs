//! The server: the store, the scheduler, and HTTP split by caller.

mod access;
pub mod admin;
mod app;
mod artifact_files;
mod artifacts;
mod blobs;
mod breaks;
mod caches;
pub mod config;
mod data_folder;
mod environments;
mod error;
mod fleets;
pub mod fragments;
mod http;
mod installation;
mod lanes;
mod logs;
mod metrics;
mod mirrors;
mod outbox;
mod overview;
mod parts;
mod pipelines;
mod provenance;
mod retention;
mod runners;
mod scheduler;
mod secrets;
mod server;
pub mod store;
mod test_results;
mod topologies;
mod triggers;
mod views;

pub use error::Error;
pub use http::{Access, Route, openapi, routes};
pub use server::{LocalDoor, Server, StartError};

fn now() -> pipeline_core::time::Timestamp {
    std::time::SystemTime::now().into()
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

/// Before any HTTP client is made. It fails only if it has been done before.
fn choose_tls_provider() {
    #[expect(deprecated, reason = "the other provider is a large C library that is slow to build")]
    let _ = tokio_rustls::rustls::crypto::ring::default_provider().install_default();
}
