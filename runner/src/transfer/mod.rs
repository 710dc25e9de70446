//! Moves archives between the network and the threads that read or write files, in one pass.

mod local_copies;
mod receive;
mod send;

pub use self::local_copies::Draft;
pub(crate) use self::local_copies::LocalCopies;
pub use self::receive::{Received, receive};
pub(crate) use self::send::Sending;

/// How many chunks may wait between the network and a thread.
const IN_FLIGHT: usize = 4;
