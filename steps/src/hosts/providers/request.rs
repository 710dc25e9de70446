use pipeline_core::fleet::Fleet;

use crate::context::Context;
use crate::recipe::Record;

/// The fleet that a provider is working on.
pub struct FleetRequest<'a> {
    pub context: &'a Context,
    pub fleet: &'a Fleet,
    pub record: &'a Record,
    /// For `authorized_keys`.
    pub public_key: &'a str,
}
