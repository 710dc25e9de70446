//! What a `topology` step asks of its runner, over the step socket.

use serde::{Deserialize, Serialize};

use crate::commands::Mail;
use crate::state::{Topology, Wanted};

/// Each variant names the type of its answer.
#[derive(Debug, Serialize, Deserialize)]
pub enum Request {
    /// `Option<Found>`: `None` while another stage is changing the topology.
    Get(Wanted),
    /// `()`
    Put(Box<Topology>),
    /// `()`. A mail is sent once for each key.
    Mail { key: String, mail: Mail },
}

impl Request {
    pub fn for_socket(&self) -> serde_json::Result<pipeline_core::protocol::step_socket::Request> {
        serde_json::to_value(self).map(pipeline_core::protocol::step_socket::Request::Topology)
    }
}
