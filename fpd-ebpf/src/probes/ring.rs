//! Sending records, counting those that do not fit, and waking the reader only when it pays.

use aya_ebpf::bindings::{BPF_RB_AVAIL_DATA, BPF_RB_FORCE_WAKEUP, BPF_RB_NO_WAKEUP};
use aya_ebpf::macros::map;
use aya_ebpf::maps::{Array, PerCpuArray, RingBuf};
use fpd_common::record::{Header, Shared};
use fpd_common::settings::{BATCH_NANOS, Field, RING_BYTES};

use super::kernel::Typed;

#[map]
static EVENTS: RingBuf = RingBuf::with_byte_size(RING_BYTES, 0);

#[map]
static SHARED: Array<Shared> = Array::with_max_entries(1, 0);

#[map]
static LOST: PerCpuArray<u64> = PerCpuArray::with_max_entries(1, 0);

pub const NO_HEADER: Header = Header { ts: 0, pid: 0, uid: 0, comm: [0; 2], gaps: 0, kind: 0 };

/// How long after the last wake-up a record may cause another. One costs several opens.
pub mod wake {
    pub const AT_ONCE: u64 = 0;
    pub const SOON: u64 = 500_000;
    pub const BATCHED: u64 = super::BATCH_NANOS;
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
    header.uid = task.follow(Field::TaskCred).get(Field::CredFsuid);
    header.comm = task.address().at(Field::TaskComm).words();
}

/// Sends the record of `len` bytes that starts with `header`.
///
/// # Safety
/// `header` must point to at least `len` initialised bytes.
#[inline(always)]
pub unsafe fn send(header: *mut Header, len: usize, patience: u64) {
    let Some(shared) = shared() else { return };
    // SAFETY: the caller vouches for the record.
    let (ts, bytes) = unsafe {
        (*header).gaps = shared.gaps;
        ((*header).ts, core::slice::from_raw_parts(header.cast::<u8>(), len))
    };
    let waited = ts.saturating_sub(shared.woken);
    let urgent = waited >= patience
        || waited >= wake::SOON
            && EVENTS.query(BPF_RB_AVAIL_DATA.into()) > u64::from(RING_BYTES / 8);
    let flags = if urgent {
        shared.woken = ts;
        BPF_RB_FORCE_WAKEUP
    } else {
        BPF_RB_NO_WAKEUP
    };
    if EVENTS.output::<[u8]>(bytes, flags.into()).is_err() {
        lose();
    }
}

#[inline(always)]
pub fn lose() {
    if let (Some(lost), Some(shared)) = (LOST.get_ptr_mut(0), shared()) {
        // SAFETY: the value belongs to this CPU and lives as long as the map.
        unsafe { *lost += 1 };
        shared.gaps = shared.gaps.wrapping_add(1);
    }
}
