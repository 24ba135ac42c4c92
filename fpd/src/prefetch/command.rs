//! What accounts are kept for, and what shares a disk.

/// A *command* is a program with all that it starts at once, such as a service's script and its server.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct CommandId(pub u64);
