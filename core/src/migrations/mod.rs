//! SQL scripts as their tools lay them out, what is in them, and how a database stands against them.

mod destructive;
mod dialect;
mod error;
mod folder;
mod hazards;
mod id;
pub mod lexer;
pub mod listing;
mod locks;
mod markers;
mod order;
mod reader;
mod schema;
mod script;
mod statement;
mod substitution;
pub mod tools;

pub use self::destructive::harm;
pub use self::dialect::Dialect;
pub use self::error::{FolderError, PlaceholderError, ScriptError};
pub use self::folder::{Folder, Reading};
pub use self::hazards::{Blocking, Destructive, Hazards};
pub use self::id::{ScriptId, Version};
pub use self::lexer::Delimiter;
pub use self::listing::Listing;
pub use self::reader::read;
pub use self::schema::{Schema, ScriptState, ScriptStatus};
pub use self::script::{Script, Sql};
pub use self::statement::Statement;

/// Line endings and a byte-order mark are gone from decoded text, so they are no edit.
pub fn checksum(text: &str) -> String {
    crate::ids::Digest::of(text.trim_end()).to_string()
}

/// The CRC-32 of the lines without their endings.
pub fn flyway_checksum(text: &str) -> i32 {
    let mut crc = flate2::Crc::new();
    text.lines().for_each(|line| crc.update(line.as_bytes()));
    crc.sum().cast_signed()
}
