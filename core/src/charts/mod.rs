//! The calculations behind the dashboard's drawings.
pub mod insights;
pub mod layout;
