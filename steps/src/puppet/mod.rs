//! The Puppet steps. All but `check` work on a [`deployment`], and run the programs in `ruby/` on it.

pub mod apply;
pub mod check;
pub mod compile;
mod deployment;
pub mod diff;
mod fleet_facts;
mod git;
mod hiera;
pub mod modules;
mod puppetfile;
mod ruby;
mod secrets;
mod working_tree;

pub use self::deployment::Code;

/// Defines `install_puppet` and `install_package`, for a script that runs as root on a host.
pub(crate) const INSTALL: &str = include_str!("install.sh");
