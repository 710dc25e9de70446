//! The server, in layers: `http` calls `services`, which call `adapters` and the store. Imports never point upward.

mod adapters;
mod clock;
pub mod config;
mod error;
mod http;
mod random;
mod server;
mod services;
mod start_error;

pub use adapters::fragments;
pub use error::Error;
pub use http::{Access, Route, openapi, routes};
pub use server::{LocalListener, Server};
pub use services::scheduler::work_for;
pub use services::{admin, runs};
pub use start_error::StartError;
