//! What a pipeline means, with no I/O, clock or async: the language, the DAG, the decisions that
//! move a run forward, and the types that cross the wire.
//!
//! Imports run one way: `text` and `formats`, then `definition`, then `language`, `run`, `breaks` and `environments`,
//! then `api` and `protocol`.

pub mod access;
pub mod api;
pub mod breaks;
pub mod charts;
pub mod commit_status;
pub mod dag;
pub mod definition;
pub mod diagnostic;
pub mod effects;
pub mod environments;
pub mod fleet;
pub mod formats;
pub mod git;
pub mod ids;
pub mod language;
pub mod mask;
pub mod migrations;
pub mod names;
pub mod people;
pub mod protocol;
pub mod provenance;
pub mod reports;
pub mod retention;
pub mod run;
pub mod secret;
pub mod settings;
mod status;
pub mod text;
pub mod time;
pub mod variables;

/// Names and values that reach a step as environment variables.
pub type Variables = std::collections::BTreeMap<String, String>;
