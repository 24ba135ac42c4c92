//! Finds out for the guesser what a path is: a file's size, a folder's names, or what an ELF file needs.
//!
//! An inspection reads no data from the disk. Where it needs pages that are not cached it names them,
//! so that they are requested like any others, within the limits and on the account.

pub mod elf;

use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::sync::Arc;

use rustix::fs::{Advice, FileType, RawDir, fadvise};
use serde::{Deserialize, Serialize};

use super::sys::cache;
use super::sys::open::{LookupContext, Resolved};
use super::{DiskRecord, Skip};
use crate::engine::{Inspection, PageRange, PageSet, RequestKey, pages_for};

/// The most names that are told of one folder, and their most bytes.
const MAX_NAMES: usize = 16_384;
const MAX_NAME_BYTES: usize = 1 << 20;

/// How a request for a guess has ended.
pub struct Answer {
    pub key: RequestKey,
    /// The number of its filesystem and the record of the disk below, if it got that far.
    pub disk: Option<(u64, DiskRecord)>,
    pub found: Result<Found, Skip>,
}

/// Sizes are in pages.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Found {
    /// There is nothing to tell: it was a request for pages, or the path is no regular file.
    Nothing,
    File {
        size: u32,
    },
    /// The regular files and folders in a folder, in its own order.
    Names(Vec<Name>),
    /// The first so many bytes of the path name a symlink.
    Link {
        length: usize,
        target: Vec<u8>,
    },
    /// The ELF file cannot be understood without these pages.
    Lacks {
        size: u32,
        pages: PageRange,
    },
    Linking {
        size: u32,
        linking: elf::Linking,
    },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Name {
    pub text: Arc<[u8]>,
    pub is_folder: bool,
}

pub fn inspect(
    context: &LookupContext,
    path: &[u8],
    inspection: &Inspection,
    leased: &[u64],
) -> Result<Found, Skip> {
    match inspection {
        Inspection::Inode => {
            let found = context.find(path)?;
            let size = pages_for(found.stat.stx_size);
            Ok(if found.kind().is_file() { Found::File { size } } else { Found::Nothing })
        }
        Inspection::Names => names(&context.find(path)?.open(FileType::Directory, &[])?),
        Inspection::Linking { requested } => match context.find(path) {
            Ok(found) if !found.kind().is_symlink() => linking(context, &found, requested, leased),
            Ok(_) | Err(Skip::NotAFile) => first_link(context, path),
            Err(reason) => Err(reason),
        },
    }
}

fn names(folder: &OwnedFd) -> Result<Found, Skip> {
    let mut buffer = [MaybeUninit::uninit(); 16_384];
    let mut entries = RawDir::new(folder, &mut buffer);
    let (mut names, mut bytes) = (Vec::new(), 0);
    for _ in 0..MAX_NAMES {
        let Some(entry) = entries.next().transpose()?.filter(|_| bytes < MAX_NAME_BYTES) else {
            break;
        };
        let (text, kind) = (entry.file_name().to_bytes(), entry.file_type());
        let is_wanted = kind.is_dir() || kind.is_file() || kind == FileType::Unknown;
        if is_wanted && !matches!(text, b"." | b"..") {
            bytes += text.len();
            names.push(Name { text: text.into(), is_folder: kind.is_dir() });
        }
    }
    Ok(Found::Names(names))
}

/// Workers follow no symlink. The guesser does, and so the rules for paths and mounts hold for its target.
fn first_link(context: &LookupContext, path: &[u8]) -> Result<Found, Skip> {
    let ends = memchr::memchr_iter(b'/', path).chain([path.len()]);
    for length in ends.filter(|&end| end > context.mount.point.len()) {
        let found = context.find(&path[..length])?;
        if found.kind().is_symlink() {
            return Ok(Found::Link { length, target: found.link_target()? });
        }
    }
    Err(Skip::NotAFile)
}

/// The `requested` pages may still be on their way, and are waited for.
fn linking(
    context: &LookupContext,
    found: &Resolved,
    requested: &PageSet,
    leased: &[u64],
) -> Result<Found, Skip> {
    let file = found.open(FileType::RegularFile, leased)?;
    let (bytes, size) = (found.stat.stx_size, pages_for(found.stat.stx_size));
    // RANDOM holds for our descriptor only, and keeps these reads from starting readahead.
    fadvise(&file, 0, None, Advice::Random)?;
    let read = |offset: u64, length: u64| {
        let mut buffer = vec![0; length.min(bytes.saturating_sub(offset)) as usize];
        if buffer.is_empty() {
            return Ok(buffer);
        }
        let pages = elf::pages_of(offset, buffer.len() as u64);
        if !cache::missing(&file, &context.mount, &requested.lacks(pages)).is_empty() {
            return Err(Ok(Found::Lacks { size, pages }));
        }
        let count = rustix::io::pread(&file, &mut buffer, offset).map_err(|it| Err(it.into()))?;
        buffer.truncate(count);
        Ok(buffer)
    };
    elf::linking(read).map_or_else(|stop| stop, |linking| Ok(Found::Linking { size, linking }))
}
