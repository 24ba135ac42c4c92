//! One run of a script: each process has a clock of its own, and stalls on what is not cached.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Duration;

use foldhash::HashMap;

use super::daemon::Daemon;
use super::files::NodeId;
use super::kernel::Kernel;
use super::readahead::Readahead;
use super::script::{Access, Script};
use crate::clock::{Moment, nanos};
use crate::engine::{PageRange, PageSet};
use crate::prefetch::{Load, Stall};
use crate::trace::{Cause, Event, File, Flags, Op, PAGE, Wait};

/// What a run came to.
pub struct Outcome {
    /// From the first event to the last.
    pub time: Duration,
    pub load: Load,
    /// The files of which the processes had to read pages themselves.
    pub misses: HashMap<NodeId, Miss>,
}

#[derive(Default)]
pub struct Miss {
    /// The first page of each of its waits.
    pub pages: PageSet,
    pub waited: Duration,
}

/// How far a step has got. A step that waits is tried again afterwards.
#[derive(Default)]
struct Attempt {
    /// Its file had nothing cached when it began.
    was_cold: bool,
    has_missed: bool,
    pages_left: Option<PageRange>,
    wait: Option<Wait>,
}

pub struct Run<'a> {
    script: &'a Script,
    /// None where everything is cached.
    kernel: Option<(Kernel<'a>, Readahead)>,
    daemon: Option<&'a mut Daemon>,
    /// The steps that go on at a known time.
    due: BinaryHeap<Reverse<(Moment, usize)>>,
    attempts: HashMap<usize, Attempt>,
    /// For each step, how many others it still has to come after.
    awaited: Vec<u8>,
    /// By step, those of other processes that come after it.
    followers: HashMap<usize, Vec<usize>>,
    misses: HashMap<NodeId, Miss>,
}

impl<'a> Run<'a> {
    pub fn new(
        script: &'a Script,
        kernel: Option<(Kernel<'a>, Readahead)>,
        daemon: Option<&'a mut Daemon>,
    ) -> Self {
        let mut run = Self {
            script,
            kernel,
            daemon,
            due: BinaryHeap::new(),
            attempts: HashMap::default(),
            awaited: Vec::with_capacity(script.steps.len()),
            followers: HashMap::default(),
            misses: HashMap::default(),
        };
        for (index, step) in script.steps.iter().enumerate() {
            run.awaited.push(u8::from(!step.is_first) + u8::from(step.after.is_some()));
            match step.after {
                Some(earlier) => run.followers.entry(earlier).or_default().push(index),
                None if step.is_first => run.due.push(Reverse((script.start + step.gap, index))),
                None => {}
            }
        }
        run
    }

    pub fn finish(mut self) -> Outcome {
        let mut end = self.script.start;
        while let Some(Reverse((now, index))) = self.due.pop() {
            if let Some((daemon, (kernel, _))) = self.daemon.as_mut().zip(self.kernel.as_mut()) {
                daemon.run_until(now, kernel);
            }
            self.try_step(index, now);
            end = now;
        }
        let load = self.kernel.map(|(kernel, _)| kernel.disk.totals).unwrap_or_default();
        Outcome { time: end - self.script.start, load, misses: self.misses }
    }

    fn try_step(&mut self, index: usize, now: Moment) {
        let step = &self.script.steps[index];
        let mut attempt = self.attempts.remove(&index).unwrap_or_else(|| {
            let kernel = self.kernel.as_ref().zip(step.access);
            let was_cold =
                kernel.is_some_and(|((kernel, _), access)| kernel.is_cold(access.node()));
            Attempt { was_cold, ..Attempt::default() }
        });
        if let Some((daemon, wait)) = self.daemon.as_mut().zip(attempt.wait.take()) {
            let Event { pid, uid, comm, .. } = step.event;
            let wait = Op::Wait(Box::new(Wait { thread: pid, ..wait }));
            daemon.report(Event { ts: now.as_nanos(), pid, uid, comm, op: wait }, false);
        }
        if let Some(access) = step.access
            && let Err((stall, cause)) = self.access(access, &mut attempt, now)
        {
            self.note_wait(&step.event.op, access.node(), (stall, cause), &mut attempt, now);
            self.attempts.insert(index, attempt);
            return self.due.push(Reverse((stall.until, index)));
        }
        if let Some(daemon) = self.daemon.as_mut().filter(|_| step.is_recorded) {
            let mut event = Event { ts: now.as_nanos(), ..step.event.clone() };
            if let Op::Open(file) | Op::Exec(file) | Op::Load(file) = &mut event.op {
                let is_read = !file.flags.intersects(Flags::WRITE_ONLY | Flags::HANDLE);
                file.flags.set(Flags::COLD, attempt.was_cold && is_read);
            }
            daemon.report(event, attempt.has_missed);
        }
        for next in step.next.into_iter().chain(self.followers.remove(&index).unwrap_or_default()) {
            self.awaited[next] -= 1;
            if self.awaited[next] == 0 {
                self.due.push(Reverse((now + self.script.steps[next].gap, next)));
            }
        }
    }

    fn access(
        &mut self,
        access: Access,
        attempt: &mut Attempt,
        now: Moment,
    ) -> Result<(), (Stall, Cause)> {
        let Some((kernel, readahead)) = &mut self.kernel else { return Ok(()) };
        let lists = matches!(access, Access::Entries(_));
        kernel.look_up(access.node(), lists, now).map_err(|stall| (stall, Cause::Lookup))?;
        match access {
            Access::Name(_) | Access::Entries(_) => {}
            Access::Discard(id) => kernel.discard(id),
            Access::Pages(id, pages) => {
                let cause =
                    if kernel.files.nodes[id].is_mapped { Cause::Fault } else { Cause::Read };
                let pages = attempt.pages_left.get_or_insert(pages);
                readahead.use_pages(kernel, id, pages, now).map_err(|stall| (stall, cause))?;
            }
        }
        Ok(())
    }

    /// Keeps the wait for the probes to report at its end.
    fn note_wait(
        &mut self,
        op: &Op,
        id: NodeId,
        (stall, cause): (Stall, Cause),
        attempt: &mut Attempt,
        now: Moment,
    ) {
        let length = stall.until - now;
        if let Some(pages) = attempt.pages_left {
            attempt.has_missed |= stall.load.bytes > 0;
            if stall.load.bytes > 0 || self.misses.contains_key(&id) {
                let miss = self.misses.entry(id).or_default();
                miss.waited += length;
                miss.pages.insert(PageRange { end: pages.start + 1, ..pages });
            }
        }
        let node = &self.script.files.nodes[id];
        attempt.wait = Some(Wait {
            nanos: nanos(length),
            thread: 0,
            cause: if matches!(op, Op::Exec(_) | Op::Load(_)) { Cause::Exec } else { cause },
            missed_pages: u32::try_from(stall.load.bytes / PAGE).unwrap_or(u32::MAX),
            // Device 0 stands for one that is not known.
            file: File {
                path: node.path.clone(),
                dev: node.dev.max(1),
                ino: node.ino,
                ..File::default()
            },
        });
    }
}
