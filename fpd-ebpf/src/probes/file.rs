//! Turns a `struct file` into a record.

use aya_ebpf::macros::map;
use aya_ebpf::maps::PerCpuArray;
use fpd_common::record::{Cache, FileRecord, MAX_PATH, flag};
use fpd_common::settings::Field;

use super::controls;
use super::kernel::{Address, Typed, has};
use super::path::Walk;
use super::ring::{self, Urgency};

const S_IFMT: u16 = 0o170000;
const S_IFDIR: u16 = 0o040000;
const S_IFREG: u16 = 0o100000;

const TMPFS: u64 = 0x0102_1994;
const RAMFS: u64 = 0x8584_58f6;
const OVERLAYFS: u64 = 0x794c_7630;
const BTRFS: u64 = 0x9123_683e;
/// Its reads bypass the page cache, so an empty cache says nothing.
const ZFS: u64 = 0x2fc1_2fc1;

/// A record and its path: too large for the stack.
#[repr(C)]
pub struct Draft {
    pub record: FileRecord,
    pub walk: Walk,
    /// When an uncached file was last opened on this CPU.
    pub last_cold: u64,
}

/// One per hook, since an fexit program can be preempted by another hook on its CPU.
#[derive(Clone, Copy)]
pub enum Slot {
    Open,
    Lookup,
    Exec,
    Miss,
    Mapping,
    Wait,
}

#[map]
static DRAFTS: PerCpuArray<Draft> = PerCpuArray::with_max_entries(6, 0);

impl Draft {
    #[inline(always)]
    pub fn take(slot: Slot, task: Typed) -> Option<&'static mut Self> {
        // SAFETY: the slot belongs to one hook on this CPU, and a hook does not nest in itself.
        let draft = unsafe { &mut *DRAFTS.get_ptr_mut(slot as u32)? };
        draft.record.root = task.get_through(Field::TaskFs, Field::FsRootDentry);
        Some(draft)
    }

    /// Fills in all but the header. Returns false for what holds no stored data.
    #[inline(always)]
    pub fn describe(&mut self, task: Typed, file: Address) -> bool {
        let inode = file.follow(Field::FileInode);
        let kind = inode.get::<u16>(Field::InodeMode) & S_IFMT;
        let sb = inode.follow(Field::InodeSb);
        let magic = sb.get::<u64>(Field::SbMagic);
        if kind != S_IFREG && kind != S_IFDIR || is_pseudo(magic) {
            return false;
        }
        let record = &mut self.record;
        record.ino = inode.get(Field::InodeIno);
        record.dev = sb.get(Field::SbDev);
        if magic == BTRFS
            && let Some(controls) = controls::get().filter(|controls| controls.has_btrfs != 0)
        {
            // Each subvolume shows `stat` a device of its own.
            let [vfs_inode, root, device] = controls.btrfs.map(u64::from);
            let subvolume = Address(inode.0.wrapping_sub(vfs_inode)).plus(root).read();
            record.dev = Address(subvolume).plus(device).read();
        }
        record.flags = 0;
        if magic == TMPFS || magic == RAMFS || inode.get::<u32>(Field::InodeLinks) == 0 {
            record.flags = flag::TEMPORARY;
        }
        let mut data = file;
        let mut data_inode = inode;
        let mut data_ino = record.ino;
        if magic == OVERLAYFS && kind == S_IFREG {
            data = real_file(file);
            data_inode = data.follow(Field::FileInode);
            data_ino = data_inode.get(Field::InodeIno);
        }
        let mapping = data.follow(Field::FileMapping);
        record.cache = Cache { mapping: mapping.0, ino: data_ino };
        record.size = data_inode.get(Field::InodeSize);
        record.mtime = data_inode.get::<u64>(Field::InodeMtime) as i64;
        if kind == S_IFDIR {
            record.flags |= flag::DIRECTORY;
        } else if magic_of(data) == ZFS {
            record.flags |= flag::UNSEEN_PAGES;
        } else if record.flags == 0
            && record.size > 0
            && mapping.get::<u64>(Field::MappingPages) == 0
        {
            record.flags = flag::COLD;
        }
        self.walk.resolve(task, file.at(Field::FilePath));
        true
    }

    /// Names what the path walk `nameidata` is looking up or opening. Returns false for what holds no
    /// stored data, such as a FIFO.
    #[inline(always)]
    pub fn describe_lookup(&mut self, task: Typed, nameidata: Address) -> bool {
        let path = nameidata.at(Field::WalkPath);
        let [_, dentry] = path.words().map(Address);
        let inode = dentry.follow(Field::DentryInode);
        let kind = inode.get::<u16>(Field::InodeMode) & S_IFMT;
        let sb = inode.follow(Field::InodeSb);
        if kind != S_IFREG && kind != S_IFDIR || is_pseudo(sb.get(Field::SbMagic)) {
            return false;
        }
        self.describe_none(0);
        self.record.dev = sb.get(Field::SbDev);
        // The walk stands in a folder and seeks a name there, unless it has reached that name.
        let hash_len: u64 = nameidata.get(Field::WalkHashLen);
        let has_arrived = kind == S_IFREG || hash_len == dentry.get(Field::DentryHashLen);
        let len = if has_arrived { 0 } else { hash_len >> 32 };
        self.walk.resolve_below(task, path, nameidata.follow(Field::WalkName), len);
        true
    }

    /// Empties the record, for a wait whose file has no known path. Returns `cause`.
    #[inline(always)]
    pub fn describe_none(&mut self, cause: u32) -> u32 {
        self.record.cache = Cache { mapping: 0, ino: 0 };
        (self.record.dev, self.record.ino, self.record.flags) = (0, 0, 0);
        (self.walk.len, self.walk.flags) = (0, 0);
        cause
    }

    /// Since Linux 6.7 a mapping of an overlayfs file holds the real file, which has no path under
    /// the process's root. The path that the process knows is kept beside it.
    #[inline(always)]
    pub fn find_mapped_path(&mut self, task: Typed, file: Address) {
        if self.walk.flags & flag::PARTIAL != 0 && has(Field::BackingUserPath) {
            self.walk.resolve(task, file.at(Field::BackingUserPath));
        }
    }

    #[inline(always)]
    pub fn send(&mut self, urgency: Urgency) {
        self.record.flags |= self.walk.flags;
        let len = size_of::<FileRecord>() + (self.walk.len as usize & MAX_PATH);
        // SAFETY: the walk's text follows the record, and is longer than `MAX_PATH`.
        unsafe { ring::send((&raw mut *self).cast(), len, urgency) };
    }
}

#[inline(always)]
pub fn is_regular(inode: Address) -> bool {
    inode.get::<u16>(Field::InodeMode) & S_IFMT == S_IFREG
}

/// The `struct address_space` that holds a regular file's pages.
#[inline(always)]
pub fn cache_of(file: Address) -> Address {
    if magic_of(file) == OVERLAYFS { real_file(file) } else { file }.follow(Field::FileMapping)
}

#[inline(always)]
fn magic_of(file: Address) -> u64 {
    file.follow(Field::FileInode).follow(Field::InodeSb).get(Field::SbMagic)
}

/// The file that holds an overlayfs file's pages. The kernel stacks at most two overlays.
#[inline(always)]
fn real_file(file: Address) -> Address {
    let below = layer_file(file);
    if magic_of(below) == OVERLAYFS { layer_file(below) } else { below }
}

/// The file in an overlay's layer. `private_data` points at it until Linux 6.12, and since 6.13 at
/// a struct that starts with that pointer.
#[inline(always)]
fn layer_file(file: Address) -> Address {
    let private = file.follow(Field::FilePrivate);
    let inner = Address(private.read());
    let inode = inner.follow(Field::FileInode);
    let is_file =
        inode.0 != 0 && inner.follow(Field::FileMapping).follow(Field::MappingHost) == inode;
    if is_file { inner } else { private }
}

/// The magic numbers are those of `linux/magic.h`.
#[inline(always)]
fn is_pseudo(magic: u64) -> bool {
    matches!(
        magic,
        0x9fa0 // proc
        | 0x6265_6572 // sysfs
        | 0x1cd1 // devpts
        | 0x0027_e0eb // cgroup
        | 0x6367_7270 // cgroup2
        | 0x6462_6720 // debugfs
        | 0x7472_6163 // tracefs
        | 0x7363_6673 // securityfs
        | 0xf97c_ff8c // selinuxfs
        | 0xcafe_4a11 // bpf
        | 0x6e73_6673 // nsfs
        | 0x5049_4446 // pidfs
        | 0x0904_1934 // anon_inodefs
        | 0xde5e_81e4 // efivarfs
        | 0x6265_6570 // configfs
        | 0x6165_676c // pstore
        | 0x1980_0202 // mqueue
        | 0x4249_4e4d // binfmt_misc
        | 0x9584_58f6 // hugetlbfs
        | 0x6573_5543 // fusectl
        | 0x0187 // autofs
    )
}
