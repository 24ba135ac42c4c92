//! Keeps looking up the configured user names that have not resolved yet.

use std::time::Duration;

use super::service::Service;

pub const RETRY_EVERY: Duration = Duration::from_secs(5);

pub fn exist(service: &Service) -> bool {
    !service.event_loop.lock().core.config.unresolved_users().is_empty()
}

/// May wait for a directory service, so it holds no lock meanwhile.
pub fn retry(service: &Service) {
    let before = service.event_loop.lock().core.config.clone();
    let mut after = before.clone();
    after.resolve_users();
    let core = &mut service.event_loop.lock().core;
    // A reload in the meantime wins.
    if after != before && core.config == before {
        tracing::info!("a user name in the configuration now resolves");
        core.configure(after);
    }
}
