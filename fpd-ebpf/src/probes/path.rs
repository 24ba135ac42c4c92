//! Walks from a dentry up to the process's root, across mounts.
//!
//! `bpf_d_path` is not offered to tracepoints, and would not tell who may read each folder.

use core::arch::asm;
use core::ffi::c_void;
use core::hint::black_box;

use aya_ebpf::helpers::generated as helpers;
use fpd_common::record::{MAX_PATH, flag};
use fpd_common::settings::Field;

use super::kernel::{Address, Typed, can_cast, offset, setting};

const NAME_MAX: u64 = 255;
/// This much can be read of any name: a shorter one lies in a longer buffer inside its dentry.
const SHORT_NAME: u64 = 24;
/// A component takes at least two bytes. The rest is for crossing mounts.
const MAX_CLIMBS: u32 = MAX_PATH as u32 / 2 + 256;
/// Where the kernel guards its returns, a call costs more than a climb. So most paths take one.
const CLIMBS_PER_CALL: u32 = 8;

const OTHERS_READ: u32 = 0o004;
const OTHERS_READ_AND_ENTER: u32 = 0o005;

/// Lives in a map value, where the verifier does not track what each step changes.
#[repr(C)]
pub struct Walk {
    /// Comes first, to follow the record that it belongs to. The slack takes one more name.
    pub text: [u8; MAX_PATH + 1 + 264],
    pub len: u64,
    /// `PARTIAL`, `PRIVATE` and `OTHER_MOUNTS`.
    pub flags: u32,
    needed_mode: u32,
    dentry: Address,
    mount: Address,
    mount_root: Address,
    root_dentry: Address,
    root_mount: Address,
}

impl Walk {
    /// Spells out the `struct path` at `path`, last component first.
    #[inline(always)]
    pub fn resolve(&mut self, task: Typed, path: Address) {
        self.len = 0;
        self.append(task, path);
    }

    /// The same for the `name` of `len` bytes in that folder. With no bytes, it is the folder itself.
    #[inline(always)]
    pub fn resolve_below(&mut self, task: Typed, folder: Address, name: Address, len: u64) {
        // SAFETY: a reference is valid to read. Volatile keeps the mask where the verifier sees it.
        let len = unsafe { core::ptr::read_volatile(&len) } & NAME_MAX;
        // SAFETY: the helper checks the source, and `text` is longer than `len`.
        let failed = unsafe {
            let text = self.text.as_mut_ptr();
            *text.add(len as usize) = b'/';
            helpers::bpf_probe_read_kernel(text.cast(), len as u32, name.0 as *const _)
        };
        self.len = if len == 0 || failed != 0 { 0 } else { len + 1 };
        self.append(task, folder);
    }

    #[inline(always)]
    fn append(&mut self, task: Typed, path: Address) {
        let [mount, dentry] = path.words();
        self.root_mount = Address(task.get_through(Field::TaskFs, Field::FsRootMnt));
        self.root_dentry = Address(task.get_through(Field::TaskFs, Field::FsRootDentry));
        self.enter(Address(mount), Address(dentry));
        self.flags = flag::PARTIAL | self.mounts_flag();
        self.needed_mode = OTHERS_READ;
        // SAFETY: the pointer comes from a reference.
        unsafe { climb_to_root(self) };
    }

    /// Asked for each path, since a process can change its namespace without an exec. A root that
    /// has been detached has no namespace, whose inode then reads as 0.
    #[inline(always)]
    fn mounts_flag(&self) -> u32 {
        let namespace = self.root_mount.container(Field::MountMnt).follow(Field::MountNs);
        let inode = namespace.get::<u32>(Field::MountNsInum);
        let is_hosts =
            inode == setting!(own_mounts) as u32 || inode == setting!(init_mounts) as u32;
        if is_hosts { 0 } else { flag::OTHER_MOUNTS }
    }

    #[inline(always)]
    fn enter(&mut self, mount: Address, dentry: Address) {
        self.mount = mount;
        self.dentry = dentry;
        self.mount_root = mount.follow(Field::VfsmountRoot);
    }

    #[inline(always)]
    fn check_mode(&mut self, inode: Address) {
        if u32::from(inode.get::<u16>(Field::InodeMode)) & self.needed_mode != self.needed_mode {
            self.flags |= flag::PRIVATE;
        }
        self.needed_mode = OTHERS_READ_AND_ENTER;
    }

    /// Returns whether to go on.
    #[inline(always)]
    fn climb(&mut self) -> bool {
        if self.dentry == self.root_dentry && self.mount == self.root_mount {
            self.flags &= !flag::PARTIAL;
            return false;
        }
        if self.dentry == self.mount_root {
            self.check_mode(self.dentry.follow(Field::DentryInode));
            let mount = self.mount.container(Field::MountMnt);
            let parent = mount.follow(Field::MountParent);
            self.enter(parent.at(Field::MountMnt), mount.follow(Field::MountPoint));
            // The mount point is covered, so its own mode does not count.
            self.needed_mode = 0;
            return parent != mount;
        }
        let [parent, hash_len, name, inode] = dentry_fields(self.dentry);
        let at = self.len;
        let len = hash_len >> 32;
        if parent == self.dentry.0 || len > NAME_MAX || at >= MAX_PATH as u64 {
            return false;
        }
        // Linux 6.1's verifier loses a bound that was tested on a copy, so it gets a mask too.
        // SAFETY: a reference is valid to read. Volatile keeps the mask from being optimised away.
        let len = unsafe { core::ptr::read_volatile(&len) } & NAME_MAX;
        // SAFETY: `at` and `len` are bounded above, so both writes end within `text`.
        unsafe {
            let slot = self.text.as_mut_ptr().add(at as usize);
            if can_cast() && len <= SHORT_NAME {
                store_words(slot, Address(name).words());
            } else if helpers::bpf_probe_read_kernel(slot.cast(), len as u32, name as *const _) != 0
            {
                return false;
            }
            *slot.add(len as usize) = b'/';
        }
        if at + len + 1 > MAX_PATH as u64 {
            return false;
        }
        self.len = at + len + 1;
        self.check_mode(Address(inode));
        self.dentry = Address(parent);
        true
    }
}

/// A global function, which the verifier checks once for each program. Inlined, it would be checked
/// again for each way of reaching it, which took most of the daemon's start.
///
/// # Safety
/// `walk` must be valid, or null. The verifier insists that null is allowed for.
#[unsafe(no_mangle)]
#[inline(never)]
unsafe extern "C" fn climb_to_root(walk: *mut Walk) -> u32 {
    // SAFETY: the caller vouches for the pointer.
    let Some(mut context) = (unsafe { black_box(walk).as_mut() }) else { return 0 };
    let calls = MAX_CLIMBS.div_ceil(CLIMBS_PER_CALL);
    // SAFETY: `step` takes this context, which outlives the call.
    unsafe { helpers::bpf_loop(calls, step as *mut c_void, (&raw mut context).cast(), 0) as u32 }
}

extern "C" fn step(_index: u64, walk: &mut &mut Walk) -> u64 {
    // Were the walk kept in registers, the verifier would follow every mix of branches.
    u64::from(!(0..CLIMBS_PER_CALL).all(|_| black_box(&mut **walk).climb()))
}

/// `write_unaligned` would store them byte by byte.
///
/// # Safety
/// The 24 bytes at `to` must be valid to write.
#[inline(always)]
unsafe fn store_words(to: *mut u8, [first, second, third]: [u64; 3]) {
    // SAFETY: the caller vouches for the place, and the verifier checks what alignment it needs.
    unsafe {
        asm!(
            "*(u64 *)({to} + 0) = {first}",
            "*(u64 *)({to} + 8) = {second}",
            "*(u64 *)({to} + 16) = {third}",
            to = in(reg) to,
            first = in(reg) first,
            second = in(reg) second,
            third = in(reg) third,
            options(nostack),
        );
    }
}

/// One read where the four fields are adjacent, as they are in every kernel so far.
#[inline(always)]
fn dentry_fields(dentry: Address) -> [u64; 4] {
    let first = offset(Field::DentryParent);
    if offset(Field::DentryHashLen) == first + 8
        && offset(Field::DentryName) == first + 16
        && offset(Field::DentryInode) == first + 24
    {
        return dentry.at(Field::DentryParent).words();
    }
    [
        dentry.get(Field::DentryParent),
        dentry.get(Field::DentryHashLen),
        dentry.get(Field::DentryName),
        dentry.get(Field::DentryInode),
    ]
}
