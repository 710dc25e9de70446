//! `provision` and `destroy`: making hosts, apart from configuring them.

mod life;
mod plan;
mod providers;
mod recipe;
mod records;
mod ssh;

pub(crate) use life::{bring_up, if_ready};
pub use life::{destroy, destroy_abandoned, provision, ready};
pub use plan::{Plan, PlannedHost, plan};
pub(crate) use recipe::Record;
pub use recipe::{Group, Options, Puppet, Recipe};
pub use records::{LocalFleet, forget_local, local_fleets};
pub use ssh::Ssh;
