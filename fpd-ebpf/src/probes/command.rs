//! What a program was started with: its working folder, its cgroup, its arguments and its rights.
//!
//! These records come just before the `EXEC` that they belong to, so that its plan need not wait.

use aya_ebpf::helpers::generated as helpers;
use fpd_common::record::{CGROUP_LEVELS, CGROUP_NAME, MAX_PATH, flag, kind};
use fpd_common::settings::Field;

use super::file::Draft;
use super::kernel::{Address, Typed, has};
use super::ring::Urgency;

/// The capabilities that lead to closed files: `CHOWN`, `DAC_OVERRIDE`, `DAC_READ_SEARCH`, `FOWNER`,
/// `SETGID`, `SETUID`, `SYS_PTRACE` and `SYS_ADMIN`.
const OPENS_CLOSED_FILES: u32 = 0b1100_1111 | 1 << 19 | 1 << 21;

/// The kernel nests user namespaces no deeper than this.
const USER_NAMESPACE_LEVELS: u32 = 33;

/// Sends `FOLDER`, `CGROUP` and `ARGUMENTS`. The draft's header must be filled in.
#[inline(always)]
pub fn report(draft: &mut Draft, task: Typed) {
    draft.record.header.kind = kind::FOLDER;
    draft.record.flags = 0;
    draft.walk.resolve(task, task.address().follow(Field::TaskFs).at(Field::FsFolder));
    draft.send(Urgency::Lazy);

    if has(Field::TaskCgroups) {
        name_cgroups(draft, task);
        draft.send(Urgency::Lazy);
    }

    let memory = task.address().follow(Field::TaskMm);
    let start: u64 = memory.get(Field::MmArgStart);
    let whole = memory.get::<u64>(Field::MmArgEnd).wrapping_sub(start).min(MAX_PATH as u64);
    // Linux 6.1's verifier loses a bound that was tested on a copy, so it gets a mask too.
    // SAFETY: a reference is valid to read. Volatile keeps the mask from being optimised away.
    let len = unsafe { core::ptr::read_volatile(&whole) } & MAX_PATH as u64;
    let text = draft.walk.text.as_mut_ptr().cast();
    // SAFETY: the helper checks the source, and `text` is longer than `MAX_PATH`.
    let failed = unsafe { helpers::bpf_probe_read_user(text, len as u32, start as *const _) } != 0;
    draft.walk.len = if failed { 0 } else { len };
    draft.walk.flags = 0;
    draft.record.header.kind = kind::ARGUMENTS;
    describe_rights(draft, task);
    draft.send(Urgency::Lazy);
}

/// The daemon could not ask `/proc` instead: the process may be gone by then, and the answer can
/// wait for the lock that a starting container holds.
#[inline(always)]
fn name_cgroups(draft: &mut Draft, task: Typed) {
    let mut cgroup = task.address().follow(Field::TaskCgroups).follow(Field::SetCgroup);
    for level in 0..CGROUP_LEVELS {
        let name = cgroup.follow(Field::CgroupNode).follow(Field::KernfsName);
        // SAFETY: every slot lies within `text`. The helper checks the source, and where that is
        // none, as above the topmost cgroup, it fills the slot with zeros.
        unsafe {
            let slot = draft.walk.text.as_mut_ptr().add(level * CGROUP_NAME).cast();
            helpers::bpf_probe_read_kernel_str(slot, CGROUP_NAME as u32, name.0 as *const _);
        }
        // The parent is named by its member `self`, which comes first in it.
        cgroup = cgroup.follow(Field::CgroupParent);
    }
    draft.record.header.kind = kind::CGROUP;
    draft.walk.len = (CGROUP_LEVELS * CGROUP_NAME) as u64;
}

/// `AT_SECURE` would say much the same, but a security module also sets it for whole sessions.
#[inline(always)]
fn describe_rights(draft: &mut Draft, task: Typed) {
    let credentials = task.address().follow(Field::TaskCred);
    let uid: u32 = credentials.get(Field::CredUid);
    let group: u32 = credentials.get(Field::CredFsgid);
    let namespace = credentials.follow(Field::CredUserNs);
    let level: u32 = namespace.get(Field::UserNsLevel);
    // In a user namespace, capabilities reach only that user's own files.
    let capable = uid != 0
        && credentials.get::<u32>(Field::CredPermitted) & OPENS_CLOSED_FILES != 0
        && level == 0;
    draft.record.dev = group;
    draft.record.flags = 0;
    if capable || uid != draft.record.header.uid {
        draft.record.flags |= flag::PRIVILEGED;
    }
    if group != credentials.get::<u32>(Field::CredGid) {
        draft.record.flags |= flag::SETGID;
    }
    if level > 0 {
        draft.record.flags |= flag::USER_NAMESPACE;
        draft.record.ino = owner(namespace, level).into();
    }
}

/// The host's user who made the outermost of these nested namespaces.
#[inline(always)]
fn owner(mut namespace: Address, level: u32) -> u32 {
    for _ in 1..level.min(USER_NAMESPACE_LEVELS) {
        namespace = namespace.follow(Field::UserNsParent);
    }
    let owner: u32 = namespace.get(Field::UserNsOwner);
    // Newer releases of containerd make a pod's namespace as the first uid of the pod's own range.
    // Users can map their own uid only as a range of one, so this was set up by root.
    let range = namespace.at(Field::UserNsFirstRange);
    let is_a_pods = namespace.get::<u32>(Field::UserNsRanges) == 1
        && range.get::<u32>(Field::RangeHostUid) == owner
        && range.get::<u32>(Field::RangeLength) > 1;
    if is_a_pods { 0 } else { owner }
}
