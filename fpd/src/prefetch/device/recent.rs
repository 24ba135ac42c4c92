//! The requests that have just been served.
//!
//! A launch's plan takes in its children's, and each child then asks again, which moves what is
//! still queued to the front. What is done already need not be opened once per generation.

#![forbid(unsafe_code, clippy::disallowed_methods, clippy::disallowed_types)]

use std::sync::{Arc, Weak};
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::backlog::Work;
use crate::clock::Moment;
use crate::engine::RequestKey;
use crate::prefetch::Requester;

/// Past this many, all are forgotten.
const MAX_REQUESTS: usize = 7168;

/// A request, and the id of the mount that it is for.
type RequestOnMount = (RequestKey, u64);

fn request_on_mount(work: &Work) -> RequestOnMount {
    (work.request.key, work.route.context.mount.id)
}

pub struct Recent {
    served: Mutex<HashMap<RequestOnMount, (Weak<Requester>, Moment)>>,
    /// Pages are taken to be cached still for this long, while the launch that got them goes on.
    life: Duration,
}

impl Recent {
    pub fn new(life: Duration) -> Self {
        Self { served: Mutex::default(), life }
    }

    pub fn note(&self, requester: &Arc<Requester>, work: &Work, now: Moment) {
        let mut served = self.served.lock();
        if served.len() >= MAX_REQUESTS {
            served.clear();
        }
        served.insert(request_on_mount(work), (Arc::downgrade(requester), now));
    }

    pub fn covers(&self, requester: &Requester, work: &Work, now: Moment) -> bool {
        self.has(requester, request_on_mount(work), now)
    }

    fn has(&self, requester: &Requester, request: RequestOnMount, now: Moment) -> bool {
        let served = self.served.lock();
        let earlier = served
            .get(&request)
            .filter(|(_, at)| now - *at < self.life)
            .and_then(|(earlier, _)| earlier.upgrade());
        earlier.is_some_and(|earlier| {
            requester.launchers.iter().any(|launcher| launcher.as_ptr() == Arc::as_ptr(&earlier))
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
    use crate::prefetch::CommandId;

    #[test]
    fn only_a_live_ancestor_of_the_same_user_stands_in_for_a_launch() {
        let launch = |parent: Option<&Arc<Requester>>, uid| {
            let actor = Actor { uid, ..Actor::default() };
            let mut requester =
                Requester::new(LaunchId(1), CommandId(1), Purpose::Launch, actor, Budget::new(0));
            requester.launchers.extend(parent.map(Arc::downgrade));
            Arc::new(requester)
        };
        let recent = Recent::new(Duration::from_secs(1));
        let parent = launch(None, 0);
        let request = (RequestKey(1), 1);
        let now = Moment::default();
        recent.served.lock().insert(request, (Arc::downgrade(&parent), now));
        assert!(recent.has(&launch(Some(&parent), 0), request, now));
        assert!(!recent.has(&launch(Some(&parent), 1000), request, now));
        assert!(!recent.has(&launch(Some(&launch(None, 0)), 0), request, now));
        assert!(!recent.has(&launch(Some(&parent), 0), request, now + recent.life));
        parent.end();
        assert!(!recent.has(&launch(Some(&parent), 0), request, now));
    }
}
