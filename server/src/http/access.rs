//! Who may call a route.

use pipeline_core::access::Role;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Access {
    Public,
    /// As `Person`, and also a wall's token, which may be in the query. Basic authentication works too.
    Wall,
    /// Anyone whom the server knows, except a runner or a wall. The handler shows only what they may see.
    Person,
    /// Needs the role on the `{pipeline}` of the path.
    Pipeline(Role),
    /// Needs the role on the whole server.
    Server(Role),
}
