//! The server in the test's own process: the real router, services and database. Runners are scripted.
//!
//! Tests that need git, a shell or a crash are in `cli/tests/binary`.

mod api;
mod effects;
mod harness;
mod runner_protocol;
mod scheduling;
mod store;
