//! What the daemon changes while the probes run.

use aya_ebpf::macros::map;
use aya_ebpf::maps::Array;
use fpd_common::settings::Controls;

#[map]
static CONTROLS: Array<Controls> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn get() -> Option<&'static Controls> {
    CONTROLS.get(0)
}

#[inline(always)]
pub fn asleep() -> bool {
    get().is_some_and(|controls| controls.asleep != 0)
}
