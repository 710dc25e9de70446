//! The built-in steps: Puppet, hosts, feature tests, migrations, rendered files and topologies.
//!
//! They know no server. Each is also a subcommand, and runs the same there as in a stage. Progress
//! goes to standard error. What outlives a step goes to the runner's step socket, or without a runner to
//! the user's own state folder.

/// Prints a line of progress. Nobody may be listening, and that is no reason to stop.
macro_rules! tell {
    ($($format:tt)*) => {{
        let _ = std::io::Write::write_all(&mut std::io::stderr(), (format!($($format)*) + "\n").as_bytes());
    }};
}

mod archive;
mod clock;
mod context;
pub mod db;
mod dispatch;
mod error;
pub mod features;
pub mod hosts;
mod http;
pub mod puppet;
mod random;
pub mod recipe;
mod records;
pub mod render;
pub mod site;
pub mod tool;
pub mod topology;
pub mod whirr;

pub use context::{Context, LocalRun};
pub use dispatch::{arguments, run};
pub use error::{Error, Result};
