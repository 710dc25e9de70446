//! What a pipeline means, with no I/O, clock or async: the language, the DAG, the decisions that
//! move a run forward, and the types that cross the wire.

pub mod access;
pub mod access_log;
pub mod api;
pub mod breaks;
pub mod built_in;
pub mod container;
pub mod dag;
pub mod definition;
pub mod desk;
pub mod diagnostic;
pub mod environments;
pub mod filters;
pub mod fleet;
pub mod git;
pub mod hooks;
pub mod ids;
pub mod insights;
pub mod junit;
pub mod language;
pub mod layout;
pub mod lease;
pub mod log;
pub mod mask;
pub mod matrix;
pub mod migrations;
pub mod names;
pub mod outputs;
pub mod paths;
pub mod patterns;
pub mod people;
pub mod placeholders;
pub mod properties;
pub mod protocol;
pub mod provenance;
pub mod quoting;
pub mod reports;
pub mod retention;
pub mod reuse;
pub mod run;
pub mod schedule;
pub mod secret;
pub mod settings;
pub mod shebang;
pub mod text;
pub mod time;
pub mod topology;
pub mod upstream;
pub mod wording;

/// Names and values that reach a step as environment variables.
pub type Variables = std::collections::BTreeMap<String, String>;
