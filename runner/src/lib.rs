//! The runner: claims attempts, lays their workspaces, supervises their processes, and ships their
//! logs and artifacts. It dials out, and shares nothing with the server but HTTP.

pub mod archive;
mod artifacts;
mod attempt;
mod backoff;
mod caches;
mod calls;
mod checkout;
mod claims;
pub mod containers;
mod content;
mod desk;
mod halt;
pub mod http;
mod invocation;
mod reports;
mod spool;
pub mod supervisor;
mod tenure;
pub mod transfer;
mod work_folder;

pub use claims::{Options, RunnerError, Signals, run};
pub use work_folder::remove_tree;
