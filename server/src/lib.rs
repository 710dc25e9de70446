//! The server: the store, the scheduler, and HTTP split by caller.

mod access;
mod app;
mod artifact_files;
mod artifacts;
mod blobs;
mod breaks;
mod caches;
pub mod companions;
pub mod config;
mod data_folder;
mod environments;
mod error;
mod fleets;
mod http;
mod lanes;
mod logs;
mod mirrors;
mod outbox;
mod overview;
mod pipelines;
mod provenance;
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
pub use http::{Access, Route, routes};
pub use server::{LocalDoor, Server, StartError};

fn now() -> pipeline_core::time::Timestamp {
    std::time::SystemTime::now().into()
}
