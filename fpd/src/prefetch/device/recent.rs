//! The requests that have just been served.
//!
//! A launch's plan takes in its children's, and each child then asks again, which moves what is
//! still queued to the front. What is done already need not be opened once per generation.

use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;

use super::backlog::Work;
use crate::engine::RequestKey;
use crate::prefetch::Requester;

/// Pages are taken to be cached still for this long, while the launch that got them goes on.
const FRESH: Duration = Duration::from_millis(500);
/// Past this many, all are forgotten.
const MAX_REQUESTS: usize = 7168;

/// A request, and the id of the mount that it is for.
type Identity = (RequestKey, u64);

fn identity(work: &Work) -> Identity {
    (work.request.key, work.route.place.mount.id)
}

#[derive(Default)]
pub struct Recent(Mutex<HashMap<Identity, (Weak<Requester>, Instant)>>);

impl Recent {
    pub fn note(&self, requester: &Arc<Requester>, work: &Work) {
        let mut served = self.0.lock();
        if served.len() >= MAX_REQUESTS {
            served.clear();
        }
        served.insert(identity(work), (Arc::downgrade(requester), Instant::now()));
    }

    pub fn covers(&self, requester: &Requester, work: &Work) -> bool {
        self.has(requester, identity(work))
    }

    fn has(&self, requester: &Requester, request: Identity) -> bool {
        let served = self.0.lock();
        let earlier = served
            .get(&request)
            .filter(|(_, at)| at.elapsed() < FRESH)
            .and_then(|(earlier, _)| earlier.upgrade());
        earlier.is_some_and(|earlier| {
            requester.ancestors.contains(&Some(earlier.launch))
                && earlier.actor.uid == requester.actor.uid
                && !earlier.has_ended()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::{Actor, LaunchId, Purpose};
    use crate::prefetch::Budget;

    #[test]
    fn only_a_live_ancestor_of_the_same_user_stands_in_for_a_launch() {
        let requester = |parent, uid| {
            let actor = Actor {
                pid: 1,
                uid,
                comm: Default::default(),
                program: Arc::default(),
                ..Actor::default()
            };
            let mut requester =
                Requester::new(LaunchId(parent + 1), Purpose::Launch, actor, Budget::new(0));
            requester.ancestors[0] = Some(LaunchId(parent));
            Arc::new(requester)
        };
        let (served, parent, request) = (Recent::default(), requester(0, 0), (RequestKey(1), 1));
        let later = Instant::now() + Duration::from_secs(60);
        served.0.lock().insert(request, (Arc::downgrade(&parent), later));
        assert!(served.has(&requester(1, 0), request));
        assert!(!served.has(&requester(1, 1000), request));
        assert!(!served.has(&requester(7, 0), request));
        parent.end();
        assert!(!served.has(&requester(1, 0), request));
    }
}
