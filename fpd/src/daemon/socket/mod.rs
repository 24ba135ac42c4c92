//! The control socket.

pub mod client;
mod client_limits;
pub mod protocol;
pub(super) mod server;
