//! Sending records, counting those that do not fit, and waking the reader only when it pays.

use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use fpd_common::record::{Header, Shared};
use fpd_common::settings::{BRISK_NANOS, Field, LAZY_NANOS, RING_BYTES};

use super::kernel::Typed;

#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(RING_BYTES, 0);

#[map]
static SHARED: Array<Shared> = Array::with_max_entries(1, 0);

#[map]
static LOST: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

pub const NO_HEADER: Header = Header { ts: 0, pid: 0, uid: 0, comm: [0; 2], gaps: 0, kind: 0 };

/// A wake-up costs as much as a dozen opens. So it is weighed at most this often, except for
/// [`Urgency::AtOnce`].
const SOON_NANOS: u64 = 500_000;

/// How soon the reader should see a record.
#[derive(Clone, Copy, PartialEq)]
pub enum Urgency {
    AtOnce,
    /// At once, unless the reader has just been woken. Then it is brisk.
    Soon,
    /// Within [`BRISK_NANOS`]. The reader knows these as the opens and waits of watched processes.
    Brisk,
    /// Within [`LAZY_NANOS`].
    Lazy,
}

#[inline(always)]
pub fn shared() -> Option<&'static mut Shared> {
    // SAFETY: an array's value lives as long as the map. `Shared` tolerates racing writers.
    SHARED.get_ptr_mut(0).map(|shared| unsafe { &mut *shared })
}

#[inline(always)]
pub fn begin(header: &mut Header, kind: u32, task: Typed, pid: u32, now: u64) {
    header.ts = now;
    header.kind = kind;
    header.pid = pid;
    header.uid = task.get_through(Field::TaskCred, Field::CredFsuid);
    header.comm = task.address().at(Field::TaskComm).words();
}

/// Sends the record of `len` bytes that starts with `header`.
///
/// # Safety
/// `header` must point to at least `len` initialised bytes.
#[inline(always)]
pub unsafe fn send(header: *mut Header, len: usize, urgency: Urgency) {
    let Some(shared) = shared() else { return };
    // SAFETY: the caller vouches for the record.
    let (ts, bytes) = unsafe {
        (*header).gaps = shared.gaps;
        ((*header).ts, core::slice::from_raw_parts(header.cast::<u8>(), len))
    };
    let flags = if must_wake(shared, ts, urgency) {
        shared.woken = ts;
        BPF_RB_FORCE_WAKEUP
    } else {
        BPF_RB_NO_WAKEUP
    };
    if EVENTS.output::<[u8]>(bytes, flags.into()).is_err() {
        lose();
    }
}

/// The reader looks again by itself after it has found a record, so a steady stream wakes nobody.
#[inline(always)]
fn must_wake(shared: &mut Shared, ts: u64, urgency: Urgency) -> bool {
    let pause = restamp(&mut shared.sent, ts);
    let overdue = match urgency {
        Urgency::AtOnce => true,
        Urgency::Soon => ts.saturating_sub(shared.woken) >= SOON_NANOS,
        Urgency::Brisk => restamp(&mut shared.sent_brisk, ts) >= BRISK_NANOS,
        Urgency::Lazy => false,
    };
    overdue
        || pause >= LAZY_NANOS
        || pause > 0 && EVENTS.query(BPF_RB_AVAIL_DATA.into()) > u64::from(RING_BYTES / 8)
}

/// Moves the stamp to `ts` and returns how far, unless it is fresh: all CPUs share its cache line.
#[inline(always)]
fn restamp(stamp: &mut u64, ts: u64) -> u64 {
    let age = ts.saturating_sub(*stamp);
    if age < SOON_NANOS {
        return 0;
    }
    *stamp = ts;
    age
}

#[inline(always)]
pub fn lose() {
    if let (Some(lost), Some(shared)) = (LOST.get_ptr_mut(0), shared()) {
        // SAFETY: the value belongs to this CPU and lives as long as the map.
        unsafe { *lost += 1 };
        shared.gaps = shared.gaps.wrapping_add(1);
    }
}
