//! `provision` and `destroy`: making hosts, apart from configuring them.

mod keeper;
mod life;
mod plan;
mod providers;
mod recipe;
mod ssh;

pub use keeper::{LocalFleet, forget_local, local_fleets};
pub(crate) use life::{bring_up, if_ready};
pub use life::{destroy, destroy_abandoned, provision, ready};
pub use plan::{Plan, PlannedHost, plan};
pub(crate) use recipe::Record;
pub use recipe::{Group, Options, Puppet, Recipe};
pub use ssh::Ssh;
pub(crate) use ssh::quoted;
