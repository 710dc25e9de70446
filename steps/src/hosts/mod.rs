//! `provision` and `destroy`: making hosts, apart from configuring them.

mod lifecycle;
mod plan;
mod providers;
mod records;
mod ssh;

pub(crate) use self::lifecycle::{bring_up, if_ready};
pub use self::lifecycle::{destroy, destroy_abandoned, provision, ready};
pub use self::plan::{Plan, PlannedHost, plan};
pub use self::records::{LocalFleet, forget_local, local_fleets};
pub use self::ssh::Ssh;
