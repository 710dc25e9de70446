//! What is told about many runs at once.

pub mod insights;
pub mod queue;
pub mod streams;
pub mod summaries;
