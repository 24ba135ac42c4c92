//! Finds the launch that a touch belongs to.
//!
//! A touch names only an inode. The process may have been handed its descriptor, or have mapped the
//! file in a launch that is long over. So the latest open of each file is remembered, whoever made it.

use hashlink::LruCache;

use super::launch::Launch;
use super::{Context, Live};
use crate::engine::model::{Entry, EntryKind, Model, RootId, pages_for};
use crate::engine::plan::LaunchId;
use crate::engine::tuning::learning::LARGE;
use crate::engine::tuning::memory::INDEX_SHARE;
use crate::engine::tuning::profile::SMALL_FILE;
use crate::trace::{Event, File, Flags, Touch};

#[derive(Clone)]
struct Open {
    file: File,
    kind: EntryKind,
    /// The user whose rights it was opened with. A privileged program has none.
    uid: Option<u32>,
    root: RootId,
    launch: LaunchId,
}

impl Open {
    /// About how much memory it takes, with the slack of its table.
    fn bytes(&self) -> usize {
        2 * size_of::<Self>() + self.file.path.len()
    }
}

/// The latest opens by device and inode, and their memory.
struct Table(LruCache<(u64, u64), Open>, usize);

pub struct OpenedFiles {
    /// Large files are kept apart, so that the many others do not push them out.
    tables: [Table; 2],
    /// This kernel reports the use of cached pages, and not only misses.
    has_touches: bool,
}

impl Default for OpenedFiles {
    fn default() -> Self {
        Self { tables: [0, 0].map(|it| Table(LruCache::new_unbounded(), it)), has_touches: false }
    }
}

impl OpenedFiles {
    pub fn note(&mut self, file: &File, kind: EntryKind, by: &Launch, model: &Model) {
        if file.flags.is_watched() && kind == EntryKind::Program {
            self.has_touches = file.flags.contains(Flags::TOUCHES);
        }
        self.remove(file);
        let pages = pages_for(file.size);
        // The first miss reads all of a small file.
        if pages <= SMALL_FILE || !kind.has_pages() || file.flags.contains(Flags::PARTIAL) {
            return;
        }
        let Table(opens, bytes) = &mut self.tables[usize::from(pages >= LARGE)];
        let uid = (!by.identity().privileged).then_some(by.identity().runs_as());
        let open = Open { file: file.clone(), kind, uid, root: by.identity().root, launch: by.id };
        *bytes += open.bytes();
        opens.insert((file.dev, file.ino), open);
        while *bytes > model.memory(INDEX_SHARE)
            && let Some((_, oldest)) = opens.remove_lru()
        {
            *bytes -= oldest.bytes();
        }
    }

    /// An open that is not learned may show that an inode is another file by now.
    pub fn note_ignored(&mut self, file: &File) {
        let is_other = |open: &Open| open.file.path != file.path;
        if file.flags.contains(Flags::CREATED) || self.get(file.dev, file.ino).is_some_and(is_other)
        {
            self.remove(file);
        }
    }

    fn remove(&mut self, file: &File) {
        for Table(opens, bytes) in &mut self.tables {
            *bytes -= opens.remove(&(file.dev, file.ino)).map_or(0, |open| open.bytes());
        }
    }

    fn get(&self, dev: u64, ino: u64) -> Option<&Open> {
        self.tables.iter().find_map(|Table(opens, _)| opens.peek(&(dev, ino)))
    }
}

impl Live {
    pub fn touch(&mut self, event: &Event, touch: Touch, context: &mut Context<'_>) {
        let own = self.processes.get(&event.pid).and_then(|process| process.launch);
        // With `cat < file` it is the parent that knows which file is meant, and so plans for it.
        let parent = self.launches.get(own).and_then(|launch| launch.ancestors[0]);
        if !self.credit(own, event, touch, context)
            && !self.credit(parent, event, touch, context)
            && let Some(open) = self.opened.get(touch.dev, touch.ino).cloned()
        {
            let launch = self.take_over(&open, event, context);
            self.credit(launch, event, touch, context);
        }
        if let Some(boot) = &mut self.boot {
            boot.touch(event.uid, touch);
        }
    }

    /// Returns whether the launch knows the file.
    fn credit(
        &mut self,
        id: Option<LaunchId>,
        event: &Event,
        touch: Touch,
        context: &mut Context<'_>,
    ) -> bool {
        let sees_uses = self.opened.has_touches && !self.asleep;
        let credit = |launch: &mut Launch| {
            let knows_file = launch.touch(touch, sees_uses, event.at(), context.out);
            if knows_file && launch.planner.has_more() {
                let trigger = launch.actor.program.clone();
                launch.plan(event.pid, &trigger, context.model, context.out);
            }
            knows_file
        };
        self.launches.update(id, credit) == Some(true)
    }

    /// Records an open as if the process of `event` had made it. Returns the launch that has the file.
    fn take_over(
        &mut self,
        open: &Open,
        event: &Event,
        context: &mut Context<'_>,
    ) -> Option<LaunchId> {
        let process = self.processes.get(&event.pid)?;
        let own = self.launches.get(process.launch);
        let Open { file, kind, .. } = open;
        // An exec reads the next program's first pages before it shows.
        let is_next_program = *kind == EntryKind::Program && file.path != process.identity.program;
        let settings = &context.model.settings;
        if is_next_program
            || own.is_some_and(|launch| launch.abandoned)
            || !self.is_covered(event, settings)
            || !settings.covers_path(&file.path)
        {
            return None;
        }
        // The opener keeps a path that this user may not know, or that means nothing under its root.
        let may_know = open.uid == Some(event.uid) || !file.flags.contains(Flags::PRIVATE);
        if !may_know || open.root != self.roots.of(event.pid) {
            return Some(open.launch);
        }
        let sees_all =
            self.opened.has_touches && !self.asleep && own.is_none_or(|it| it.coverage.start);
        let mut flags = file.flags & (Flags::PRIVATE | Flags::FOREIGN);
        flags |= if sees_all { Flags::TOUCHES } else { Flags::MISSES };
        // The opener's arguments are not this process's.
        let file = File { flags, argument: None, ..file.clone() };
        let id = self.launch_for(event, &file, context)?;
        self.launches.start_planning(id, context);
        self.record(Some(id), event, &Entry::new(EntryKind::File, &file), &file, context);
        Some(id)
    }

    pub fn discard(&mut self, event: &Event, dev: u64, ino: u64) {
        let launch = self.processes.get(&event.pid).and_then(|process| process.launch);
        self.launches.update(launch, |launch| launch.recording.discard(dev, ino));
        if let Some(boot) = &mut self.boot {
            boot.discard(event.uid, dev, ino);
        }
    }
}
