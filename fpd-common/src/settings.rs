//! What the daemon tells the probes before it loads them, and while they run.

use bytemuck::{Pod, Zeroable};

/// The size of the ring buffer.
pub const RING_BYTES: u32 = 8 << 20;

/// The reader looks again this long after it was woken or found a watched process's open, and this
/// long after it found any record. So a record that follows its like more closely need not wake it.
pub const BRISK_NANOS: u64 = 4_000_000;
pub const LAZY_NANOS: u64 = 100_000_000;

/// The most pages, names and files that are reported in one watch of one process.
pub const WATCH_RECORDS: u32 = 1 << 21;

/// A process that has not missed the cache for this long turns cold with its next miss. One that
/// misses all day does so only once.
pub const MISS_QUIET_SECONDS: u32 = 30;

/// `O_DSYNC`. The daemon's own opens are dropped unless they carry it, as its self-test does.
pub const SELF_TEST_FLAG: u32 = 0o10000;

/// The number of no helper. The loader turns calls of it into calls of `bpf_rdonly_cast`.
pub const CAST_PLACEHOLDER: u32 = 0x0fbd_ca57;

/// Plus the index of a word of [`Settings`], this is an operand that the loader replaces by that word.
pub const SETTING_PLACEHOLDER: u32 = 0x0fbe_5000;

/// The room in [`Settings::offsets`].
pub const FIELDS: usize = 128;

/// Values of [`Settings::scope`].
pub mod scope {
    pub const SYSTEM: u32 = 0;
    pub const CGROUP: u32 = 1;
    /// What the daemon's main thread starts, and all that descends from it.
    pub const TREE: u32 = 2;
}

/// What a system call does: bits of the probes' table `CALLS`, which is by number.
pub mod call {
    pub const OPENS: u8 = 1;
    /// The first argument is a path.
    pub const PATH_FIRST: u8 = 1 << 1;
    /// The second argument is a path.
    pub const PATH_SECOND: u8 = 1 << 2;
    /// For a 32-bit process, this number is an open.
    pub const OPENS_32: u8 = 1 << 3;
    /// A failure tells nothing.
    pub const ONLY_SUCCESS: u8 = 1 << 4;
}

/// What a thread waits for if it sleeps in a system call: values of the probes' table `SLEEPS`,
/// which is by number. A sleep in a path walk is known without it.
pub mod sleeps {
    /// The file or folder whose descriptor is the first argument.
    pub const DESCRIPTOR: u8 = 1;
    /// The attributes of a file that it has just looked up.
    pub const ATTRIBUTES: u8 = 2;
    /// The headers of a program.
    pub const EXEC: u8 = 3;
    /// Pages of a file, if the kernel marks the sleep as one for I/O. The call can also wait for
    /// other things, such as a socket.
    pub const MAPPED_PAGES: u8 = 4;
    /// A page, outside any system call.
    pub const FAULT: u8 = 5;
}

#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Settings {
    pub scope: u32,
    /// The daemon, in its own pid namespace.
    pub own_pid: u32,
    /// The inode of that namespace, or 0 for the initial one.
    pub pid_namespace: u32,
    /// The inodes of the host's mount namespaces: the daemon's own, and that of pid 1.
    pub own_mounts: u32,
    pub init_mounts: u32,
    /// `PG_head` as a mask: the folio has several pages.
    pub large_folio: u32,
    /// Not 0 if a fault maps the whole of a large folio, as it does since Linux 6.18.
    pub maps_whole_folios: u32,
    /// The BTF id of a struct of four 64-bit integers, or 0 if the probes cannot cast.
    pub cast_type: u32,
    /// The machine's page size, as a power of two.
    pub page_shift: u32,
    /// The bit of [`Field::TaskStatus`] that marks a system call of a 32-bit program.
    pub compat_flag: u32,
    /// The number of the system call `fadvise64`.
    pub fadvise_call: u32,
    /// The bit of the byte at [`Field::TaskIowait`] that marks a sleep for I/O.
    pub iowait_bit: u32,
    /// In bytes, by [`Field`]. [`ABSENT`] where this kernel has no such field.
    pub offsets: [u32; FIELDS],
}

/// The settings that change while the probes run. They lie in a map, which only the daemon writes.
#[repr(C)]
#[derive(Clone, Copy, Pod, Zeroable)]
pub struct Controls {
    /// Not 0 while the hooks on opens, lookups and touches are detached.
    pub asleep: u32,
    /// Not 0 once the offsets of [`BTRFS_SOURCES`] are known. Its module can load at any time.
    pub has_btrfs: u32,
    pub btrfs: [u32; 3],
}

/// The way from an inode to its subvolume's device.
pub const BTRFS_SOURCES: [Source; 3] = [
    Source { structure: "btrfs_inode", members: &["vfs_inode"], required: false },
    Source { structure: "btrfs_inode", members: &["root"], required: false },
    Source { structure: "btrfs_root", members: &["anon_dev"], required: false },
];

pub const ABSENT: u32 = u32::MAX;

/// Where BTF describes a [`Field`].
pub struct Source {
    pub structure: &'static str,
    /// The member's names over kernel versions and architectures. A dot enters a nested struct,
    /// and `[N]` an array of 64-bit words. None at all asks for the size of the struct.
    pub members: &'static [&'static str],
    pub required: bool,
}

macro_rules! fields {
    ($($name:ident: $required:literal $structure:literal [$($member:literal),*],)*) => {
        /// The kernel's fields that the probes read. Rust emits no CO-RE relocations, so the
        /// daemon looks each one up in the running kernel's BTF.
        #[derive(Clone, Copy)]
        pub enum Field { $($name),* }

        /// In the order of [`Field`].
        pub const SOURCES: &[Source] = &[
            $(Source { structure: $structure, members: &[$($member),*], required: $required }),*
        ];
    };
}

fields! {
    TaskPid: true "task_struct" ["pid"],
    TaskTgid: true "task_struct" ["tgid"],
    TaskComm: true "task_struct" ["comm"],
    TaskLeader: true "task_struct" ["group_leader"],
    TaskThreadPid: true "task_struct" ["thread_pid"],
    TaskCred: true "task_struct" ["cred"],
    TaskFs: true "task_struct" ["fs"],
    TaskFiles: true "task_struct" ["files"],
    TaskMm: true "task_struct" ["mm"],
    TaskSignal: true "task_struct" ["signal"],
    TaskStatus: false "task_struct" ["thread_info.status", "thread_info.flags"],
    TaskIowait: true "task_struct" ["in_iowait"],
    TaskNameidata: true "task_struct" ["nameidata"],
    WalkPath: true "nameidata" ["path"],
    WalkHashLen: true "nameidata" ["last.hash_len"],
    WalkName: true "nameidata" ["last.name"],
    SignalLive: true "signal_struct" ["live"],
    CredUid: true "cred" ["uid"],
    CredGid: true "cred" ["gid"],
    CredFsuid: true "cred" ["fsuid"],
    CredFsgid: true "cred" ["fsgid"],
    CredPermitted: true "cred" ["cap_permitted"],
    CredUserNs: true "cred" ["user_ns"],
    UserNsLevel: true "user_namespace" ["level"],
    UserNsParent: true "user_namespace" ["parent"],
    UserNsOwner: true "user_namespace" ["owner"],
    UserNsRanges: true "user_namespace" ["uid_map.nr_extents"],
    UserNsFirstRange: true "user_namespace" ["uid_map.extent"],
    RangeHostUid: true "uid_gid_extent" ["lower_first"],
    RangeLength: true "uid_gid_extent" ["count"],
    TaskCgroups: false "task_struct" ["cgroups"],
    SetCgroup: false "css_set" ["dfl_cgrp"],
    CgroupParent: false "cgroup" ["self.parent"],
    CgroupNode: false "cgroup" ["kn"],
    KernfsName: false "kernfs_node" ["name"],
    PidLevel: true "pid" ["level"],
    PidNumbers: true "pid" ["numbers"],
    UpidSize: true "upid" [],
    UpidNr: true "upid" ["nr"],
    UpidNs: true "upid" ["ns"],
    PidNsInum: true "pid_namespace" ["ns.inum"],
    FsRootMnt: true "fs_struct" ["root.mnt"],
    FsRootDentry: true "fs_struct" ["root.dentry"],
    FsFolder: true "fs_struct" ["pwd"],
    FilesTable: true "files_struct" ["fdt"],
    TableFds: true "fdtable" ["fd"],
    TableSize: true "fdtable" ["max_fds"],
    MmAuxv: true "mm_struct" ["saved_auxv"],
    MmArgStart: true "mm_struct" ["arg_start"],
    MmArgEnd: true "mm_struct" ["arg_end"],
    VmaFile: true "vm_area_struct" ["vm_file"],
    VmaStart: true "vm_area_struct" ["vm_start"],
    VmaEnd: true "vm_area_struct" ["vm_end"],
    VmaOffset: true "vm_area_struct" ["vm_pgoff"],
    BinprmFile: true "linux_binprm" ["file"],
    FilenameName: true "filename" ["name"],
    FileFlags: true "file" ["f_flags"],
    FileMode: true "file" ["f_mode"],
    FilePath: true "file" ["f_path"],
    FileInode: true "file" ["f_inode"],
    FileMapping: true "file" ["f_mapping"],
    FilePrivate: true "file" ["private_data"],
    BackingUserPath: false "backing_file" ["user_path"],
    InodeMode: true "inode" ["i_mode"],
    InodeSb: true "inode" ["i_sb"],
    InodeIno: true "inode" ["i_ino"],
    InodeLinks: true "inode" ["i_nlink"],
    InodeSize: true "inode" ["i_size"],
    InodeMtime: true "inode" ["i_mtime_sec", "__i_mtime", "i_mtime"],
    SbDev: true "super_block" ["s_dev"],
    SbMagic: true "super_block" ["s_magic"],
    MappingHost: true "address_space" ["host"],
    MappingPages: true "address_space" ["nrpages"],
    MappingTree: true "address_space" ["i_pages.xa_head"],
    NodeShift: true "xa_node" ["shift"],
    NodeSlots: true "xa_node" ["slots"],
    FolioMapping: true "folio" ["mapping"],
    FolioIndex: true "folio" ["index"],
    FolioFlags: true "folio" ["flags"],
    FolioOrder: false "folio" ["_folio_order", "_flags_1"],
    DentryParent: true "dentry" ["d_parent"],
    DentryHashLen: true "dentry" ["d_name.hash_len"],
    DentryName: true "dentry" ["d_name.name"],
    DentryInode: true "dentry" ["d_inode"],
    VfsmountRoot: true "vfsmount" ["mnt_root"],
    MountMnt: true "mount" ["mnt"],
    MountParent: true "mount" ["mnt_parent"],
    MountPoint: true "mount" ["mnt_mountpoint"],
    MountNs: true "mount" ["mnt_ns"],
    MountNsInum: true "mnt_namespace" ["ns.inum"],
    RegsCall: false "pt_regs" ["orig_ax", "syscallno"],
    RegsFirst: false "pt_regs" ["di", "orig_x0"],
    RegsSecond: false "pt_regs" ["si", "regs[1]"],
    RegsFourth: false "pt_regs" ["r10", "regs[3]"],
}

const _: () = assert!(SOURCES.len() <= FIELDS);
