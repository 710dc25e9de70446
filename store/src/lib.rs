//! The database: the only truth, and the queue. One set of queries serves SQLite and PostgreSQL.
//!
//! The store reads and writes rows, and makes no decisions.
//! Reads are methods of [`Db`], and writes are methods of [`Tx`].
//!
//! On PostgreSQL a transaction locks rows in this order: attempt, fleet, environments, pipeline, runner, runs by
//! rising id, shares by name, breaks. A claim takes further runs only if they are free.
//! SQLite has one writer at a time.

#[macro_use]
mod database;
mod error;
mod tables;

pub use database::{Db, OpenError, Store, Subscription, Topic, Tx, url_of};
pub use error::Error;
pub use tables::*;
