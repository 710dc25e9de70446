//! Formats that other programs write or read, and the format of our logs. Each module knows one.
pub mod access_log;
pub mod crontab;
pub mod junit;
pub mod log;
pub mod outputs;
pub mod properties;
pub mod shebang;
pub mod webhooks;
