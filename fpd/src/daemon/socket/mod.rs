//! The control socket.

pub mod client;
mod client_limits;
mod model_requests;
pub mod protocol;
pub(super) mod server;
