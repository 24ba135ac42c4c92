//! Hands decisions to whoever is watching. A subscriber that falls behind loses lines, and is told.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use crate::clock::{self, Moment, by_calendar};
use crate::daemon::output::containers::Directory;
use crate::daemon::output::report::{Report, What};
use crate::engine::{Actor, Decision, Engine, Source};
use crate::prefetch::Statement;
use crate::text::{base_name, escape, unescape};
use crate::trace::{Event, Flags, Op};

/// What is left out matches all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Filter {
    /// Paths or names, escaped. One must match.
    pub programs: Vec<String>,
    pub uid: Option<u32>,
    pub pid: Option<u32>,
    /// Send only the lines of type `launch`.
    pub launches_only: bool,
    /// Leave out what was learned from other users, and the files of programs that run with rights
    /// which their user lacks. The server sets this.
    #[serde(skip)]
    pub own_files: bool,
}

/// Cheap to make: the subscriber's side turns it into text.
#[derive(Clone)]
pub enum Item {
    Decision(Decision),
    Prefetch { path: Arc<[u8]>, bytes: u64, source: Source },
    Launch(Arc<Statement>),
}

impl Item {
    /// Whether it may name a file that the actor's own user could not have seen.
    fn is_confidential(&self, actor: &Actor) -> bool {
        match self {
            Self::Decision(decision) => actor.privileged || decision.is_borrowed(),
            Self::Prefetch { .. } => actor.privileged,
            Self::Launch(_) => false,
        }
    }
}

struct Subscriber {
    filter: Filter,
    programs: Vec<Vec<u8>>,
    queue: mpsc::Sender<(u64, Actor, Item)>,
    dropped: Arc<AtomicU64>,
}

#[derive(Default)]
pub struct Subscribers(Vec<Subscriber>);

impl Subscribers {
    /// At most `room` lines wait for the new subscriber.
    pub fn subscribe(&mut self, filter: Filter, room: usize) -> Feed {
        self.0.retain(|subscriber| !subscriber.queue.is_closed());
        let ((queue, lines), dropped) = (mpsc::channel(room), Arc::default());
        let feed = Feed {
            lines,
            dropped: Arc::clone(&dropped),
            uid: filter.uid.unwrap_or(0),
            containers: Directory::default(),
        };
        let programs = filter.programs.iter().map(|name| unescape(name)).collect();
        self.0.push(Subscriber { filter, programs, queue, dropped });
        feed
    }

    /// A subscriber that is suspended, or prints to a pager that waits, comes to have a full queue.
    pub fn has_reader(&self) -> bool {
        self.0.iter().any(|Subscriber { queue, .. }| !queue.is_closed() && queue.capacity() > 0)
    }

    /// Settles whether a routine launch, or an open in a loop, is flagged as routine. That costs it
    /// its predictions, so nothing is that someone wants to see.
    pub fn mark_routine(&self, event: &mut Event, engine: &Engine) {
        let (program, file) = match &mut event.op {
            Op::Exec(file) if file.flags.contains(Flags::ROUTINE) => (file.path.clone(), file),
            Op::Open(file) => match engine.looping_program(event.pid) {
                Some(program) => (program.clone(), file),
                None => return,
            },
            _ => return,
        };
        let foreign = file.flags.contains(Flags::FOREIGN);
        let actor = Actor {
            pid: event.pid,
            uid: event.uid,
            comm: event.comm,
            program,
            foreign,
            ..Actor::default()
        };
        let wanted = self.0.iter().any(|subscriber| {
            !subscriber.queue.is_closed()
                && !subscriber.filter.launches_only
                && subscriber.wants(&actor)
        });
        file.flags.set(Flags::ROUTINE, !wanted);
    }

    pub fn publish(&mut self, at: Moment, actor: &Actor, item: &Item) {
        let confidential = item.is_confidential(actor);
        self.0.retain(|subscriber| {
            let Filter { own_files, launches_only, .. } = subscriber.filter;
            let left_out =
                own_files && confidential || launches_only && !matches!(item, Item::Launch(_));
            if subscriber.wants(actor) && !left_out {
                match subscriber.queue.try_reserve() {
                    Ok(slot) => slot.send((by_calendar(at), actor.clone(), item.clone())),
                    Err(_) => drop(subscriber.dropped.fetch_add(1, Ordering::Relaxed)),
                }
            }
            !subscriber.queue.is_closed()
        });
    }
}

impl Subscriber {
    fn wants(&self, actor: &Actor) -> bool {
        let names = [&actor.program, base_name(&actor.program), actor.comm.as_bytes()];
        self.filter.uid.is_none_or(|uid| uid == actor.uid)
            && self.filter.pid.is_none_or(|pid| pid == actor.pid)
            && (self.programs.is_empty()
                || self.programs.iter().any(|name| names.contains(&name.as_slice())))
    }
}

/// A subscriber's end.
pub struct Feed {
    lines: mpsc::Receiver<(u64, Actor, Item)>,
    dropped: Arc<AtomicU64>,
    uid: u32,
    /// Empty, unless the subscriber may be told the containers' names.
    pub containers: Directory,
}

impl Feed {
    /// Waits for the next lines. None come once the daemon is gone.
    pub async fn next(&mut self) -> Vec<Report> {
        let mut items = Vec::new();
        self.lines.recv_many(&mut items, 256).await;
        let mut reports: Vec<Report> = items
            .into_iter()
            .map(|(ts, actor, item)| match item {
                Item::Decision(decision) => Report::new(ts, &actor, decision.into()),
                Item::Launch(statement) => Report::new(ts, &actor, (&*statement).into()),
                Item::Prefetch { path, bytes, source } => {
                    let source = source.name().into();
                    Report::new(ts, &actor, What::Prefetch { path: escape(&path), bytes, source })
                }
            })
            .collect();
        for report in &mut reports {
            report.names = self.containers.names_of(report.unit.as_deref());
        }
        if let lines @ 1.. = self.dropped.swap(0, Ordering::Relaxed) {
            let (program, comm) = Default::default();
            reports.push(Report {
                unit: None,
                names: None,
                ts: by_calendar(clock::now()),
                pid: 0,
                uid: self.uid,
                program,
                comm,
                what: What::Dropped { lines },
            });
        }
        reports
    }
}
