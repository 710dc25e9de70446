//! Formats that other programs write or read, and the format of our logs. Each module knows one.
pub mod access_log;
pub mod bash_syntax;
pub mod crontab;
pub mod git_index;
pub mod git_refs;
pub mod junit;
pub mod lfs_pointer;
pub mod log;
pub mod markdown;
pub mod merge_queue;
pub mod outputs;
pub mod postgres_url;
pub mod properties;
pub mod seekable_zstd;
pub mod shebang;
pub mod stack_traces;
pub mod webhooks;
