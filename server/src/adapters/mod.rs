//! The outside world apart from the database: git, the blob store, files, forges and mail. Adapters know no service.
mod access_tokens;
pub mod blobs;
pub mod data_folder;
pub mod delivery_error;
pub mod forges;
pub mod fragments;
pub mod http_client;
pub mod keyring;
pub mod mail;
pub mod metrics;
pub mod mirrors;
