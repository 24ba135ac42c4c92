//! A FUSE filesystem with one file, for disks whose timing is simulated.

use std::ffi::OsStr;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io, thread};

use anyhow::{Context, Result};
use fuser::{
    BackgroundSession, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, Generation,
    INodeNo, InitFlags, KernelConfig, LockOwner, MountOption, OpenFlags, ReplyAttr, ReplyData,
    ReplyEntry, ReplyOpen, ReplyWrite, Request, SessionACL, WriteFlags,
};

const NAME: &str = "file";
const FILE: INodeNo = INodeNo(2);
const FOREVER: Duration = Duration::from_secs(1 << 30);
const REQUESTS_AT_ONCE: u16 = 4096;

/// What is behind the file.
pub trait Content: Send + Sync + 'static {
    const READ_ONLY: bool;

    fn size(&self) -> u64;

    fn open(&self) {}

    /// The reply may be sent later, from any thread. One that is dropped reports an I/O error.
    fn read(&self, offset: u64, size: u32, reply: ReplyData);

    fn write(&self, _offset: u64, _data: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }
}

/// The mounted filesystem.
pub struct FuseFile {
    path: PathBuf,
    _session: BackgroundSession,
}

impl FuseFile {
    pub fn mount<C: Content>(content: C, folder: &Path) -> Result<Self> {
        Self::mount_as(content, folder, None)
    }

    /// `names` are the source and the subtype that mountinfo shows.
    pub fn mount_as<C: Content>(
        content: C,
        folder: &Path,
        names: Option<(&str, &str)>,
    ) -> Result<Self> {
        let mut config = fuser::Config::default();
        config.mount_options = vec![MountOption::DefaultPermissions];
        config.mount_options.extend(C::READ_ONLY.then_some(MountOption::RO));
        if let Some((source, subtype)) = names {
            config.mount_options.push(MountOption::FSName(source.into()));
            config.mount_options.push(MountOption::CUSTOM(format!("subtype={subtype}")));
        }
        config.acl = SessionACL::All;
        fs::create_dir_all(folder)?;
        let mount = || {
            // The server's threads inherit this from ours.
            raise_priority();
            fuser::spawn_mount(Server(content), folder, &config)
        };
        let session = thread::scope(|scope| scope.spawn(mount).join().expect("mounting panicked"));
        let session = session.context("cannot mount a FUSE filesystem")?;
        Ok(Self { path: folder.join(NAME), _session: session })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// For a thread that plays a disk, which waits neither for a processor nor for a lazy timer.
pub fn raise_priority() {
    let _ = rustix::process::setpriority_process(Some(rustix::thread::gettid()), -20);
    let _ = rustix::thread::set_current_timer_slack(NonZeroU64::new(1));
}

struct Server<C>(C);

impl<C: Content> Server<C> {
    fn attributes(&self, ino: INodeNo) -> FileAttr {
        let (kind, size) = match ino {
            FILE => (FileType::RegularFile, self.0.size()),
            _ => (FileType::Directory, 0),
        };
        FileAttr {
            ino,
            size,
            blocks: size.div_ceil(512),
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind,
            perm: if C::READ_ONLY { 0o555 } else { 0o700 },
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            blksize: 4096,
            flags: 0,
        }
    }
}

impl<C: Content> Filesystem for Server<C> {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Without these, the kernel sends direct reads one by one, or a dozen at a time.
        let concurrent = config.add_capabilities(InitFlags::FUSE_ASYNC_DIO).is_ok()
            && config.set_max_background(REQUESTS_AT_ONCE).is_ok()
            && config.set_congestion_threshold(REQUESTS_AT_ONCE).is_ok();
        concurrent.then_some(()).ok_or_else(|| io::Error::other("no asynchronous direct I/O"))
    }

    fn lookup(&self, _: &Request, _: INodeNo, name: &OsStr, reply: ReplyEntry) {
        if name == NAME {
            reply.entry(&FOREVER, &self.attributes(FILE), Generation(0));
        } else {
            reply.error(Errno::ENOENT);
        }
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&FOREVER, &self.attributes(ino));
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        self.0.open();
        reply.opened(FileHandle(0), FopenFlags::FOPEN_KEEP_CACHE | FopenFlags::FOPEN_NOFLUSH);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.0.read(offset, size, reply);
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        match self.0.write(offset, data) {
            Ok(()) => reply.written(data.len() as u32),
            Err(_) => reply.error(Errno::EIO),
        }
    }
}
