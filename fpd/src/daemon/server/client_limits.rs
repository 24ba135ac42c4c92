//! Limits on clients, so that no user can lock out another or keep the daemon busy.

use std::sync::{Arc, Weak};

use anyhow::{Result, ensure};
use foldhash::HashMap;
use tokio::sync::Mutex;
use tokio::time::Instant;

const PER_USER: usize = 8;
const ALL_USERS: usize = 64;
/// Root's are on top of those.
const ROOT: usize = 64;

/// Shared by one user's connections: when their next request may be served.
pub type Connections = Arc<Mutex<Instant>>;

#[derive(Default)]
pub struct ClientLimits(HashMap<u32, Weak<Mutex<Instant>>>);

impl ClientLimits {
    pub fn admit(&mut self, uid: u32) -> Result<Connections> {
        self.0.retain(|_, connections| connections.strong_count() > 0);
        let own = self.0.get(&uid).map_or(0, Weak::strong_count);
        let users: usize = self
            .0
            .iter()
            .filter(|&(&uid, _)| uid != 0)
            .map(|(_, connections)| connections.strong_count())
            .sum();
        let most = if uid == 0 { ROOT } else { PER_USER };
        ensure!(own < most, "too many clients: you have {most} connections open; close one");
        ensure!(uid == 0 || users < ALL_USERS, "too many clients; try again later");
        let connections = self
            .0
            .get(&uid)
            .and_then(Weak::upgrade)
            .unwrap_or_else(|| Arc::new(Mutex::new(Instant::now())));
        self.0.insert(uid, Arc::downgrade(&connections));
        Ok(connections)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn users_cannot_take_each_others_connections_or_roots() {
        let mut limits = ClientLimits::default();
        let mut taken: Vec<Connections> = (0..100).flat_map(|_| limits.admit(1)).collect();
        assert_eq!(taken.len(), PER_USER);
        taken.extend((2..1000).flat_map(|uid| limits.admit(uid)));
        assert_eq!(taken.len(), ALL_USERS);
        assert!(limits.admit(0).is_ok());
        taken.swap_remove(0);
        assert!(limits.admit(1).is_ok());
    }
}
