//! The control socket.

pub mod client;
pub mod protocol;
mod seats;
pub(super) mod server;
