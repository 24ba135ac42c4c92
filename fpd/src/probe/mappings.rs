//! Finds what a launch mapped and touched before the sleeping hooks were attached.
//!
//! A warm program loads its first libraries in less time than the daemon needs to react to its exec.
//! An iterator in the kernel reports those files through the ring, as if they had just been opened.
//! The process's page table then tells which of their pages it has used.
//!
//! Both need the lock on the process's memory, which the process can hold for as long as a
//! filesystem hangs. So this runs on a thread of its own, and nothing waits for it.

use std::fs::File;
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{self, Receiver, SyncSender};

use anyhow::{Context, Result};
use aya::programs::Iter;
use aya::{Btf, Ebpf};
use fpd_common::record::{Header, Mapping, TouchRecord};

use super::attach::refusal;

/// The most launches that wait for their turn. Further ones are passed over.
const WAITING: usize = 16;
/// For one launch, so many memory areas are looked at, and so many pages of each.
const AREAS: usize = 2048;
const AREA_PAGES: u64 = 1 << 17;
/// The most page ranges that are reported for one launch.
const RANGES: usize = 4096;

/// In an entry of `/proc/PID/pagemap`.
const PRESENT: u64 = 1 << 63;

pub struct MappingReader {
    launches: SyncSender<Header>,
    touches: Receiver<Vec<TouchRecord>>,
}

impl MappingReader {
    pub fn start(programs: &mut Ebpf, btf: &Btf) -> Result<Self> {
        let program = programs.program_mut("area_mapped").context("a probe is missing")?;
        let program: &mut Iter = program.try_into()?;
        program.load("task_vma", btf).map_err(|error| refusal("task_vma", error.into()))?;
        let program = program.fd()?.as_fd().try_clone_to_owned()?;
        let (launches, queue) = mpsc::sync_channel::<Header>(WAITING);
        let (results, touches) = mpsc::sync_channel(WAITING);
        let serve = move || {
            for exec in queue {
                match touched_pages(program.as_fd(), exec) {
                    Ok(touches) => drop(results.try_send(touches)),
                    // Most often the process has ended.
                    Err(error) => {
                        tracing::debug!("cannot read the mappings of {}: {error}", exec.pid)
                    }
                }
            }
        };
        std::thread::Builder::new().name("fpd-mappings".into()).spawn(serve)?;
        Ok(Self { launches, touches })
    }

    /// `exec` is the header of the launch's exec record.
    pub fn request(&self, exec: Header) {
        let _ = self.launches.try_send(exec);
    }

    /// The touches found so far. The opens of their files are in the ring already.
    pub fn finished(&self) -> impl Iterator<Item = TouchRecord> {
        self.touches.try_iter().flatten()
    }
}

fn touched_pages(program: BorrowedFd<'_>, exec: Header) -> io::Result<Vec<TouchRecord>> {
    // Opened first, so that it cannot be of a later program than the areas are.
    let page_table = File::open(format!("/proc/{}/pagemap", exec.pid))?;
    let mut areas = Vec::new();
    let most = (AREAS * size_of::<Mapping>()) as u64;
    iterate(program, exec.pid)?.take(most).read_to_end(&mut areas)?;

    let page = rustix::param::page_size() as u64;
    let mut touches = Vec::new();
    for area in areas.chunks_exact(size_of::<Mapping>()) {
        let Mapping { cache, start, end, first_page } = bytemuck::pod_read_unaligned(area);
        let mut entries = vec![0u64; (end.saturating_sub(start) / page).min(AREA_PAGES) as usize];
        page_table.read_exact_at(bytemuck::cast_slice_mut(&mut entries), start / page * 8)?;
        let mut first = first_page;
        for alike in entries.chunk_by(|a, b| a & PRESENT == b & PRESENT) {
            let next = first.saturating_add(alike.len() as u64);
            if alike[0] & PRESENT != 0 && touches.len() < RANGES {
                touches.push(TouchRecord { header: exec, cache, first, last: next - 1 });
            }
            first = next;
        }
    }
    Ok(touches)
}

/// The output of the iterator over one process. aya can only iterate over all of them.
fn iterate(program: BorrowedFd<'_>, pid: u32) -> io::Result<File> {
    const BPF_LINK_CREATE: u32 = 28;
    const BPF_ITER_CREATE: u32 = 33;
    const BPF_TRACE_ITER: u32 = 28;

    /// The start of `link_create` in `union bpf_attr`.
    #[repr(C)]
    #[derive(Default)]
    struct LinkCreate {
        program: u32,
        target: u32,
        attach_type: u32,
        flags: u32,
        iter_info: u64,
        iter_info_length: u32,
        padding: u32,
    }

    // `union bpf_iter_link_info`, which for tasks starts with a thread's id.
    let task = [pid, 0, 0, 0];
    let create = LinkCreate {
        program: program.as_raw_fd().cast_unsigned(),
        attach_type: BPF_TRACE_ITER,
        iter_info: task.as_ptr().expose_provenance() as u64,
        iter_info_length: size_of_val(&task) as u32,
        ..LinkCreate::default()
    };
    // SAFETY: the attributes are this command's, and `task` outlives the call.
    let link = unsafe { create_descriptor(BPF_LINK_CREATE, &create) }?;
    // SAFETY: this command takes a link and flags.
    unsafe { create_descriptor(BPF_ITER_CREATE, &[link.as_raw_fd(), 0]) }.map(File::from)
}

/// # Safety
/// `command` must be one that returns a new descriptor, and `attributes` must be valid for it.
unsafe fn create_descriptor<T>(command: u32, attributes: &T) -> io::Result<OwnedFd> {
    // SAFETY: the caller vouches for the command, and the size is that of its attributes.
    match unsafe { libc::syscall(libc::SYS_bpf, command, attributes, size_of::<T>()) } {
        ..0 => Err(io::Error::last_os_error()),
        // SAFETY: the descriptor is new, so nothing else owns it.
        descriptor => Ok(unsafe { OwnedFd::from_raw_fd(descriptor as i32) }),
    }
}
