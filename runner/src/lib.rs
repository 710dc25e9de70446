//! The runner: claims attempts, prepares their workspaces, supervises their processes, and ships their
//! logs and artifacts. It dials out, and shares nothing with the server but HTTP.

pub mod archive;
mod artifacts;
mod attempt;
mod attempt_files;
mod backoff;
mod caches;
mod calls;
mod checkout;
mod claims;
pub mod containers;
mod content;
mod halt;
pub mod http;
mod invocation;
mod kept;
mod lease_guard;
mod parallel;
mod process_tree;
mod report_files;
mod reports;
mod signals;
mod spool;
mod step_socket;
mod steps;
pub mod supervisor;
pub mod transfer;
mod trash;
mod variables;
mod work_folder;

pub use claims::{Options, RunnerError, run};
pub use signals::Signals;
pub use work_folder::remove_tree;
