//! The control socket.

pub mod client;
pub mod protocol;
