mod checks;
mod database;
#[expect(dead_code, reason = "only the tests of the binary send forms and read cookies")]
mod http;
mod runner;
mod server;

pub use checks::{assert_has, assert_lacks, wait_for, wait_until};
pub use database::{Database, execute};
pub use server::{ADMIN_TOKEN, TestServer};
