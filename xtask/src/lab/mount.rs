//! Mounts in a private namespace.

use std::ffi::{CString, OsStr};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::mount::{MountFlags, MountPropagationFlags, UnmountFlags};
use rustix::thread::UnshareFlags;

/// A mounted filesystem. Make a [`Scratch`] first, so that the machine never sees it.
pub struct Mount {
    path: PathBuf,
    mounted: bool,
}

impl Mount {
    /// `options` as for `mount -o`, but only `ro` and the filesystem's own.
    pub fn new(kind: &str, source: impl AsRef<OsStr>, path: &Path, options: &str) -> Result<Self> {
        let read_only = options.split(',').any(|option| option == "ro");
        let flags = if read_only { MountFlags::RDONLY } else { MountFlags::empty() };
        let options = CString::new(options)?;
        Self::at(path, || rustix::mount::mount(source.as_ref(), path, kind, flags, &*options))
    }

    pub fn tmpfs(path: &Path) -> Result<Self> {
        Self::new("tmpfs", "tmpfs", path, "")
    }

    /// Shows the folder or file `source` at `path`, without the mounts below it.
    pub fn bind(source: &Path, path: &Path) -> Result<Self> {
        Self::at(path, || rustix::mount::mount_bind(source, path))
    }

    fn at(path: &Path, mount: impl FnOnce() -> rustix::io::Result<()>) -> Result<Self> {
        if !path.exists() {
            fs::create_dir_all(path)?;
        }
        mount().with_context(|| format!("cannot mount {}", path.display()))?;
        Ok(Self { path: path.into(), mounted: true })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Unmounts at once, which fails if anything still uses the filesystem.
    pub fn unmount(mut self) -> Result<()> {
        rustix::mount::unmount(&self.path, UnmountFlags::empty())
            .with_context(|| format!("cannot unmount {}", self.path.display()))?;
        self.mounted = false;
        Ok(())
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.mounted {
            let _ = rustix::mount::unmount(&self.path, UnmountFlags::DETACH);
        }
    }
}

/// A tmpfs for images, mount points and sockets. It is unmounted and never emptied, so nothing
/// that is bound below it can come to harm.
pub struct Scratch {
    mount: Option<Mount>,
    path: PathBuf,
}

impl Scratch {
    /// Moves this thread, and all that it starts from now on, to a private mount namespace.
    ///
    /// The thread also gets its own descriptor table: another test's fork would otherwise hold our
    /// open files for a moment, and keep their mount busy. So call this before opening anything.
    pub fn new() -> Result<Self> {
        // SAFETY: no descriptor passes between this thread and one that it did not start.
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::NEWNS | UnshareFlags::FILES) }
            .context("cannot make a mount namespace: this needs root")?;
        let private = MountPropagationFlags::PRIVATE | MountPropagationFlags::REC;
        rustix::mount::mount_change("/", private)?;
        let path = tempfile::Builder::new().prefix("fpd-lab-").tempdir_in("/tmp")?.keep();
        let mut scratch = Self { mount: None, path };
        scratch.mount = Some(Mount::tmpfs(&scratch.path)?);
        Ok(scratch)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path.join(name)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.mount = None;
        let _ = fs::remove_dir(&self.path);
    }
}

/// A system's tree, ready to be the root of a process: it has `/proc`, `/sys`, `/dev`, an empty
/// `/tmp`, and the scratch folder at the same path as outside.
pub struct Root {
    extras: Vec<Mount>,
    tree: Mount,
}

impl Root {
    pub fn new(tree: Mount, scratch: &Scratch) -> Result<Self> {
        let inside = |path: &Path| tree.path().join(path.strip_prefix("/").unwrap_or(path));
        let mut extras = Vec::new();
        for shared in ["/proc", "/sys", "/dev"].map(Path::new) {
            let path = inside(shared);
            extras.push(Mount::at(&path, || rustix::mount::mount_bind_recursive(shared, &path))?);
        }
        extras.push(Mount::tmpfs(&inside(Path::new("/tmp")))?);
        extras.push(Mount::bind(scratch.path(), &inside(scratch.path()))?);
        Ok(Self { extras, tree })
    }

    pub fn path(&self) -> &Path {
        self.tree.path()
    }

    /// Fails if the tree is still in use, since its cache would then live on.
    pub fn unmount(self) -> Result<()> {
        self.extras.into_iter().rev().for_each(drop);
        self.tree.unmount()
    }
}
