//! What starts runs unasked: pushes, schedules and upstream pipelines.
//!
//! Each compares the world with what the database says has been dealt with, so a restart, a repeat
//! or a lost hint changes nothing but the time. One loop finds what is due; the work runs as keyed tasks.

mod changed_paths;
pub mod hooks;
pub mod launch;
pub mod preparation;
mod pull_requests;
pub mod pushes;
pub mod retry;
mod schedules;
mod shared;
pub mod upstream;
mod watcher;

pub use self::watcher::watch;
