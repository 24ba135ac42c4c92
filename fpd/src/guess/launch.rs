//! One cold launch: tells the kinds what it does, and sends those of their offers that pay.

use std::collections::BinaryHeap;
use std::time::Duration;

use foldhash::HashMap;

use super::kinds::{KINDS, Kind, Sign};
use super::odds::{self, Stakes};
use super::offer::{Guess, Offer, Want};
use super::paths::{Path, is_library, join};
use super::seen::{Listing, Seen};
use super::{Jobs, Machine};
use crate::clock::Moment;
use crate::engine::{
    Actor, Inspection, Need, PageRange, PageSet, Request, RequestKey, SMALL_FILE, Source,
    file_id_of, pages_for,
};
use crate::prefetch::{Answer, Found, Skip};
use crate::trace::{Cause, Event, File, Flags, Op, PAGE, Touch, Wait};

/// The most offers that wait for their turn, and the most that wait for their disk to be measured.
const MAX_OFFERS: usize = 8192;
const MAX_UNPRICED: usize = 64;
/// The most that is with the workers at once. It keeps a 20 ms disk busy, and what has not been
/// sent can still be dropped if the disk's record changes.
const MAX_SENT: usize = 128;
const MAX_SENT_BYTES: u64 = 8 << 20;
/// Guessing rests once nothing has been read, and no guess has been used, for this long.
const COLD_FOR: Duration = Duration::from_millis(250);
/// The kernel's default, in pages. A launch's own reads show if it is more.
const USUAL_READAHEAD: u32 = 32;
/// The kernel reads at least so many pages at the start of a file.
const FIRST_READ: u32 = 4;

pub struct Launch {
    pub actor: Actor,
    pub stakes: Stakes,
    seen: Seen,
    kinds: Vec<Box<dyn Kind>>,
    waiting: BinaryHeap<Guess>,
    unpriced: Vec<Guess>,
    /// With the bytes that are still pending of each.
    sent: HashMap<RequestKey, (Guess, u64)>,
    offers_made: u64,
    /// About how much memory the paths of the waiting offers take.
    waiting_bytes: usize,
    cold_until: Moment,
    readahead: u32,
    /// The pages of its latest own read.
    latest_read: u32,
}

/// What becomes of the offer whose turn it is.
enum Verdict {
    Send(Need, u64),
    /// Its pages have been asked for already.
    Done,
    Drop,
    AwaitDisk,
    AwaitBudget,
}

impl Launch {
    pub fn new(actor: Actor) -> Self {
        Self {
            actor,
            stakes: Stakes::default(),
            seen: Seen::default(),
            kinds: KINDS.iter().map(|kind| (kind.start)()).collect(),
            waiting: BinaryHeap::new(),
            unpriced: Vec::new(),
            sent: HashMap::default(),
            offers_made: 0,
            waiting_bytes: 0,
            cold_until: Moment::default(),
            readahead: USUAL_READAHEAD,
            latest_read: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        let kinds: usize = self.kinds.iter().map(|kind| kind.bytes()).sum();
        kinds + self.seen.bytes + self.waiting_bytes + self.waiting.len() * size_of::<Guess>()
    }

    /// Frees its memory. What has been guessed and not used so far stays waste.
    pub fn forget(&mut self) {
        let Self { seen, kinds, waiting, waiting_bytes, .. } = Self::new(Actor::default());
        (self.seen, self.kinds) = (seen, kinds);
        (self.waiting, self.waiting_bytes) = (waiting, waiting_bytes);
        self.lose_sight();
    }

    pub fn lose_sight(&mut self) {
        self.stakes.is_partly_unseen = true;
    }

    /// Takes in a file that it has opened.
    pub fn remember(&mut self, file: &File) {
        self.seen.by_inode.insert((file.dev, file.ino), file.path.clone());
        let seen = self.seen.file(&file.path);
        (seen.size, seen.device, seen.is_opened) = (Some(pages_for(file.size)), file.dev, true);
    }

    pub fn observe(
        &mut self,
        event: &Event,
        is_planned: bool,
        machine: &Machine,
        jobs: &impl Jobs,
    ) {
        let now = event.at();
        match &event.op {
            Op::Touch(touch) => self.note_touch(*touch, machine, now),
            Op::Wait(wait) => self.note_wait(wait, is_planned, machine, now),
            _ if is_planned => {}
            Op::Open(folder) if folder.flags.contains(Flags::DIRECTORY) => {
                let sign = Sign::Listed { folder: &folder.path, device: folder.dev };
                self.tell_of_name(&folder.path, &sign, machine, now);
            }
            Op::Open(file) => self.note_open(file, false, machine, jobs, now),
            Op::Exec(file) | Op::Load(file) => self.note_open(file, true, machine, jobs, now),
            Op::Lookup(file) if now < self.cold_until => {
                if let Some(path) = join(b"/", &file.path) {
                    self.tell_of_name(&path, &Sign::Sought { path: &path }, machine, now);
                }
            }
            _ => {}
        }
    }

    fn note_open(
        &mut self,
        file: &File,
        is_program: bool,
        machine: &Machine,
        jobs: &impl Jobs,
        now: Moment,
    ) {
        let path = &file.path;
        let known = self.seen.files.get(path);
        let is_cold = file.flags.contains(Flags::COLD) || known.is_some_and(|it| it.is_cold);
        if known.is_some_and(|it| it.is_opened) || !is_cold && now >= self.cold_until {
            return;
        }
        self.remember(file);
        let is_code = is_program || is_library(path);
        let seen = self.seen.file(path);
        (seen.is_cold, seen.is_mapped) = (is_cold, is_code);
        if !file.flags.contains(Flags::TOUCHES) {
            self.note_use(path, PageRange::ALL, now);
        }
        if is_cold {
            self.cold_until = now + COLD_FOR;
            if !is_program {
                self.seen.count_type(path);
            }
        }
        let size = pages_for(file.size);
        self.tell(&Sign::Opened { path, device: file.dev, size, is_cold, is_program }, machine);
        if is_cold
            && size > SMALL_FILE
            && let Some(pages) = jobs.pages_used_of(file, self.actor.uid)
        {
            self.tell(&Sign::Recognised { path, device: file.dev, pages: &pages }, machine);
        }
    }

    fn note_touch(&mut self, touch: Touch, machine: &Machine, now: Moment) {
        let Some(path) = self.seen.by_inode.get(&(touch.dev, touch.ino)).cloned() else { return };
        let pages = PageRange { start: touch.first, end: touch.first.saturating_add(touch.count) };
        let file = self.seen.file(&path);
        file.latest_touch = Some(pages);
        // It has also used what the kernel would have read along with these.
        let (before, after) = match file.is_mapped {
            true => (USUAL_READAHEAD / 4, USUAL_READAHEAD / 4),
            false => (0, touch.count.clamp(FIRST_READ, USUAL_READAHEAD)),
        };
        let is_cold = file.is_cold;
        let (start, end) = (pages.start.saturating_sub(before), pages.end.saturating_add(after));
        self.note_use(&path, PageRange { start, end }, now);
        if is_cold && now < self.cold_until {
            self.tell(&Sign::Touched { path: &path, pages }, machine);
        }
    }

    fn note_use(&mut self, path: &Path, pages: PageRange, now: Moment) {
        self.seen.file(path).unused.retain_mut(|(kind, unused)| {
            if let used @ 1.. = unused.remove(pages) {
                self.stakes.note_use(*kind, u64::from(used) * PAGE);
                self.cold_until = now + COLD_FOR;
            }
            !unused.is_empty()
        });
    }

    fn note_wait(&mut self, wait: &Wait, is_planned: bool, machine: &Machine, now: Moment) {
        let File { path, dev: device, ino, .. } = &wait.file;
        self.stakes.note_own_read(u64::from(wait.missed_pages) * PAGE);
        self.cold_until = now + COLD_FOR;
        std::mem::take(&mut self.unpriced).into_iter().for_each(|guess| self.queue(guess));
        match wait.cause {
            Cause::Lookup | Cause::List if is_planned || !path.starts_with(b"/") => {}
            Cause::Lookup => {
                self.tell_of_name(path, &Sign::Awaited { path, device: *device }, machine, now)
            }
            Cause::List => self.tell_of_name(
                path,
                &Sign::Listed { folder: path, device: *device },
                machine,
                now,
            ),
            _ => {
                let Some(path) = self.seen.by_inode.get(&(*device, *ino)).cloned() else { return };
                let file = self.seen.file(&path);
                file.is_cold |= wait.missed_pages > 0;
                file.is_mapped |= wait.cause == Cause::Fault;
                if let Some(pages) = file.latest_touch.filter(|_| file.is_cold) {
                    self.tell(&Sign::Touched { path: &path, pages }, machine);
                }
                // A thread's count also has the reads that it did not wait for, so one proves nothing.
                let before = std::mem::replace(&mut self.latest_read, wait.missed_pages);
                if before.min(wait.missed_pages) >= 8 * USUAL_READAHEAD {
                    self.readahead = self.readahead.max(before.min(wait.missed_pages));
                }
            }
        }
    }

    fn tell_of_name(&mut self, path: &[u8], sign: &Sign<'_>, machine: &Machine, now: Moment) {
        if now < self.cold_until {
            self.seen.note_name(path);
            self.tell(sign, machine);
        }
    }

    fn tell(&mut self, sign: &Sign<'_>, machine: &Machine) {
        let mut offers = Vec::new();
        for kind in 0..self.kinds.len() {
            self.kinds[kind].notice(sign, &self.seen, &mut offers);
            offers.drain(..).for_each(|offer| self.take(offer, kind, machine));
        }
    }

    fn take(&mut self, offer: Offer, kind: usize, machine: &Machine) {
        self.offers_made += 1;
        let chance = machine.odds.chance(kind) * offer.weight;
        self.queue(Guess { offer, kind, chance, worth: chance, number: self.offers_made });
    }

    fn queue(&mut self, mut guess: Guess) {
        let pages = match guess.offer.want {
            Want::Inspect(_) => None,
            Want::File { .. } => self.seen.files.get(&guess.offer.path).and_then(|file| file.size),
            Want::Pages(pages) => Some(pages.count()),
        };
        guess.worth = odds::worth(guess.chance, pages.unwrap_or(1));
        if self.waiting.len() >= MAX_OFFERS {
            let mut sorted = std::mem::take(&mut self.waiting).into_sorted_vec();
            self.waiting = sorted.split_off(MAX_OFFERS / 2).into();
            self.waiting_bytes -= sorted.iter().map(|it| it.offer.path.len()).sum::<usize>();
        }
        self.waiting_bytes += guess.offer.path.len();
        self.waiting.push(guess);
    }

    pub fn note_read(&mut self, read: Option<(&[u8], &PageSet)>, now: Moment) {
        self.cold_until = self.cold_until.max(now + COLD_FOR);
        let Some((path, pages)) = read else { return };
        let asked_for_them = |(guess, _): &&mut (Guess, u64)| match guess.offer.want {
            Want::Pages(asked) if *guess.offer.path == *path => {
                pages.ranges().iter().any(|range| range.within(asked).count() > 0)
            }
            _ => false,
        };
        let Some((guess, pending)) = self.sent.values_mut().find(asked_for_them) else { return };
        let arrived = pages.bytes().min(*pending);
        *pending -= arrived;
        self.stakes.pending -= arrived;
        self.stakes.note_read(guess.kind, guess.offer.weight, pages.bytes());
        let file = self.seen.file(&guess.offer.path);
        file.is_cold = true;
        match file.unused.iter_mut().find(|(kind, _)| *kind == guess.kind) {
            Some((_, unused)) => unused.add(pages),
            None => file.unused.push((guess.kind, pages.clone())),
        }
    }

    pub fn note_answer(&mut self, answer: Answer, machine: &Machine) {
        let Some((mut guess, pending)) = self.sent.remove(&answer.key) else { return };
        self.stakes.pending -= pending;
        let device = answer.disk.map_or(guess.offer.device, |(device, _)| device);
        guess.offer.device = device;
        let path = &guess.offer.path.clone();
        if let Ok(Found::File { size } | Found::Lacks { size, .. } | Found::Linking { size, .. }) =
            answer.found
        {
            self.seen.file(path).size = Some(size);
        }
        match answer.found {
            Ok(Found::Names(names)) => {
                self.seen.set_listing(path, Some(Listing { device, names }));
                self.tell(&Sign::Names { folder: path }, machine);
            }
            Ok(Found::File { .. }) if matches!(guess.offer.want, Want::File { .. }) => {
                self.queue(guess)
            }
            found => self.answer_kind(&guess, found, machine),
        }
    }

    fn answer_kind(&mut self, guess: &Guess, found: Result<Found, Skip>, machine: &Machine) {
        let mut offers = Vec::new();
        self.kinds[guess.kind].hear(&guess.offer, found, &mut offers);
        offers.into_iter().for_each(|offer| self.take(offer, guess.kind, machine));
    }

    /// `room` is what the hour's budget has for this launch.
    pub fn requests(
        &mut self,
        machine: &Machine,
        room: u64,
        is_planned: impl Fn(&[u8]) -> bool,
        now: Moment,
    ) -> Vec<Request> {
        let mut requests = Vec::new();
        if now >= self.cold_until {
            return requests;
        }
        self.tell(&Sign::Pause, machine);
        while self.sent.len() < MAX_SENT
            && self.stakes.pending < MAX_SENT_BYTES
            && let Some(mut guess) = self.waiting.pop()
        {
            let path = &guess.offer.path;
            self.waiting_bytes -= path.len();
            let is_listing = guess.offer.want == Want::Inspect(Inspection::Names);
            if !machine.settings.covers_path(path) || !is_listing && is_planned(path) {
                continue;
            }
            match self.judge(&mut guess, machine, room) {
                Verdict::Send(need, bytes) => requests.push(self.send(guess, need, bytes)),
                Verdict::AwaitDisk if self.unpriced.len() < MAX_UNPRICED => {
                    self.unpriced.push(guess)
                }
                Verdict::Done => self.answer_kind(&guess, Ok(Found::Nothing), machine),
                Verdict::Drop | Verdict::AwaitDisk => {}
                Verdict::AwaitBudget => {
                    self.queue(guess);
                    break;
                }
            }
        }
        requests
    }

    fn judge(&self, guess: &mut Guess, machine: &Machine, room: u64) -> Verdict {
        let Some((need, pages)) = self.need_of(&mut guess.offer, machine) else {
            return Verdict::Drop;
        };
        if pages == 0 {
            return Verdict::Done;
        }
        let disk = machine.disk(guess.offer.device);
        let Some((disk, is_slow)) = disk.and_then(|disk| Some((disk, odds::is_slow(&disk)?)))
        else {
            return Verdict::AwaitDisk;
        };
        let bytes = match &need {
            // Sixteen inodes share a page.
            Need::Inspect(Inspection::Inode) => PAGE / 16,
            _ => u64::from(pages) * PAGE,
        };
        if !is_slow || !odds::pays(&disk, guess.chance, pages, self.round_trips(guess, pages)) {
            Verdict::Drop
        } else if self.stakes.allows(bytes, guess.worth, room) {
            Verdict::Send(need, bytes)
        } else {
            Verdict::AwaitBudget
        }
    }

    /// How many of the launch's own reads so many guessed pages stand for. With a large readahead,
    /// one such read takes in many guesses of a large file.
    fn round_trips(&self, guess: &Guess, pages: u32) -> f64 {
        let size = self.seen.files.get(&guess.offer.path).and_then(|file| file.size);
        let read = match (&guess.offer.want, size) {
            (Want::Pages(_), Some(size)) => size.clamp(USUAL_READAHEAD, self.readahead),
            _ => USUAL_READAHEAD,
        };
        f64::from(pages.max(USUAL_READAHEAD)) / f64::from(read)
    }

    /// The next request for the offer and about how many pages it reads, unless there is no need.
    fn need_of(&self, offer: &mut Offer, machine: &Machine) -> Option<(Need, u32)> {
        let file = self.seen.files.get(&offer.path);
        let is_new = file.is_none_or(|it| !it.is_opened && !it.is_looked_up);
        let inspect = |inspection| Some((Need::Inspect(inspection), 1));
        let size = file.and_then(|file| file.size);
        let range = match (&offer.want, size) {
            (Want::Inspect(Inspection::Names), _) if self.seen.has_asked_for_names(&offer.path) => {
                return None;
            }
            (Want::Inspect(Inspection::Inode), _) | (Want::File { .. }, None) => {
                return inspect(Inspection::Inode).filter(|_| is_new);
            }
            (Want::Inspect(inspection), _) => return inspect(inspection.clone()),
            (Want::File { .. }, _) if file?.is_opened => return None,
            (&Want::File { whole_up_to }, Some(size)) => {
                PageRange::head(if size <= whole_up_to { size } else { USUAL_READAHEAD })
            }
            (&Want::Pages(range), _) => range,
        };
        // A job holds no page map of a small file, so there a guess hides nothing from it.
        let size = size.filter(|&size| size <= SMALL_FILE || machine.sees_uses())?;
        let range = range.within(PageRange::head(size));
        let pages = file?.requested.lacks(range);
        let count = pages.count();
        offer.want = Want::Pages(range);
        Some((Need::pages_as_they_are(pages), count))
    }

    fn send(&mut self, guess: Guess, need: Need, bytes: u64) -> Request {
        let path = guess.offer.path.clone();
        let mut pending = 0;
        match &need {
            Need::Pages { pages, .. } => {
                self.seen.file(&path).requested.add(pages);
                pending = bytes;
            }
            Need::Inspect(Inspection::Names) => self.seen.set_listing(&path, None),
            _ => self.seen.file(&path).is_looked_up = true,
        }
        self.stakes.pending += pending;
        if !KINDS[guess.kind].keeps_pace {
            self.stakes.note_metadata(bytes - pending);
        }
        // Sure and small guesses go first.
        let rank = ((bytes / PAGE + u64::from(USUAL_READAHEAD)) as f32 / guess.chance) as u32;
        self.offers_made += 1;
        let key = RequestKey(self.offers_made);
        self.sent.insert(key, (guess, pending));
        let file = file_id_of(&path, self.actor.foreign);
        Request { key, rank, file, path, need, source: Source::Guess }
    }
}
