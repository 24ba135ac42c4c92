//! Where the running kernel keeps the fields that the probes read.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use btf_rs::{Backend, Btf, Struct, Type};
use foldhash::HashMap;
use fpd_common::settings::{ABSENT, BTRFS_SOURCES, FIELDS, Field, SOURCES, Source};
use rustix::fs::{MemfdFlags, memfd_create};

use super::link::{Cast, id};

const VMLINUX: &str = "/sys/kernel/btf/vmlinux";
const BTRFS: &str = "/sys/kernel/btf/btrfs";

pub struct Layout {
    pub(super) offsets: [u32; FIELDS],
    pub(super) large_folio: u32,
    pub(super) iowait_bit: u32,
    pub(super) cast: Option<Cast>,
    /// The function that opens a file by name. Linux 7.0 renamed it.
    pub(super) opener: &'static str,
    /// As [`btrfs_offsets`] gives them.
    pub(super) btrfs: Option<[u32; 3]>,
}

impl Layout {
    pub fn of_running_kernel() -> Result<Self> {
        ensure!(
            Path::new(VMLINUX).exists(),
            "this kernel has no BTF at {VMLINUX}; mount /sys, or boot a kernel built with CONFIG_DEBUG_INFO_BTF=y"
        );
        let btf = read_btf()?;
        let mut offsets = [ABSENT; FIELDS];
        let structs = structs_named_by(&btf, SOURCES.iter().chain(&BTRFS_SOURCES));
        for (slot, source) in offsets.iter_mut().zip(SOURCES) {
            *slot = locate(&btf, &structs, source).unwrap_or(ABSENT);
            ensure!(
                *slot != ABSENT || !source.required,
                "this kernel's struct {} lacks {}; boot Linux 6.1 or later",
                source.structure,
                source.members.join(" or ")
            );
        }
        let iowait = locate_bit(&btf, &structs, &SOURCES[Field::TaskIowait as usize]);
        let iowait_bit = iowait.map_or(0, |bit| 1 << (bit % 8));
        let head = constant(&btf, "pageflags", "PG_head");
        let large_folio = head.and_then(|bit| 1u32.checked_shl(bit)).unwrap_or(0);
        let opener =
            if id(&btf, "do_file_open").is_some() { "do_file_open" } else { "do_filp_open" };
        let btrfs = locate_btrfs(&btf, &structs);
        Ok(Self { offsets, large_folio, iowait_bit, cast: Cast::find(&btf), opener, btrfs })
    }

    pub(super) fn has(&self, field: Field) -> bool {
        self.offsets[field as usize] != ABSENT
    }
}

fn read_btf() -> Result<Btf> {
    // Few of its 100,000 types are needed, so it is mapped and not parsed. Before Linux 6.16, only
    // a copy can be mapped.
    let parse = || {
        let mut copy = File::from(memfd_create("btf", MemfdFlags::CLOEXEC)?);
        copy.write_all(&std::fs::read(VMLINUX)?)?;
        let path = format!("/proc/self/fd/{}", copy.as_raw_fd());
        anyhow::Ok(Btf::from_file_with_backend(path, Backend::Mmap)?)
    };
    let kernel = parse()
        .with_context(|| format!("cannot read the BTF at {VMLINUX}; boot another kernel"))?;
    // A module's BTF extends the kernel's.
    Ok(Btf::from_split_file(BTRFS, &kernel).unwrap_or(kernel))
}

pub(super) fn has_btrfs_module() -> bool {
    Path::new(BTRFS).exists()
}

/// The offsets of [`BTRFS_SOURCES`], if btrfs is loaded. This reads all of the kernel's BTF.
pub(super) fn btrfs_offsets() -> Option<[u32; 3]> {
    let btf = read_btf().ok()?;
    locate_btrfs(&btf, &structs_named_by(&btf, BTRFS_SOURCES.iter()))
}

fn locate_btrfs(btf: &Btf, structs: &Structs) -> Option<[u32; 3]> {
    let [inode, root, device] = BTRFS_SOURCES.map(|source| locate(btf, structs, &source));
    Some([inode?, root?, device?])
}

/// By name. Several structs may have the same.
type Structs = HashMap<&'static str, Vec<Struct>>;

/// Goes through the types once. A search by name would do so for each name.
fn structs_named_by<'a>(btf: &Btf, sources: impl Iterator<Item = &'a Source>) -> Structs {
    let mut structs: Structs = sources.map(|source| (source.structure, Vec::new())).collect();
    for found in (1..).map_while(|id| btf.resolve_type_by_id(id).ok()) {
        if let Type::Struct(found) = found
            && let Some(namesakes) = structs.get_mut(&*btf.resolve_name(&found).unwrap_or_default())
        {
            namesakes.push(found);
        }
    }
    structs
}

fn locate(btf: &Btf, structs: &Structs, source: &Source) -> Option<u32> {
    locate_bit(btf, structs, source).map(|bits| bits / 8)
}

/// The same in bits, since a member can be a bit field.
fn locate_bit(btf: &Btf, structs: &Structs, source: &Source) -> Option<u32> {
    structs.get(source.structure)?.iter().find_map(|outer| {
        if source.members.is_empty() {
            return u32::try_from(8 * outer.size()).ok();
        }
        source.members.iter().find_map(|path| {
            let start = (0, Some(outer.clone()));
            let (offset, _) = path.split('.').try_fold(start, |(offset, within), name| {
                let (name, index) = name.split_once('[').unwrap_or((name, "0"));
                let index: u32 = index.trim_end_matches(']').parse().ok()?;
                let (more, inner) = member(btf, &within?, name)?;
                Some((offset + more + 64 * index, inner))
            })?;
            Some(offset)
        })
    })
}

/// A member's offset in bits, and its type if that has members. Looks through anonymous structs and unions.
fn member(btf: &Btf, within: &Struct, name: &str) -> Option<(u32, Option<Struct>)> {
    within.members.iter().find_map(|candidate| {
        let offset = candidate.bit_offset();
        match btf.resolve_name(candidate).unwrap_or_default().as_str() {
            "" => {
                let (more, inner) =
                    member(btf, &compound(btf, btf.resolve_chained_type(candidate).ok()?)?, name)?;
                Some((offset + more, inner))
            }
            found if found == name => {
                Some((offset, compound(btf, btf.resolve_chained_type(candidate).ok()?)))
            }
            _ => None,
        }
    })
}

fn compound(btf: &Btf, found: Type) -> Option<Struct> {
    match found {
        Type::Struct(inner) | Type::Union(inner) => Some(inner),
        Type::Const(_) | Type::Volatile(_) | Type::Typedef(_) => {
            compound(btf, btf.resolve_chained_type(found.as_btf_type()?).ok()?)
        }
        _ => None,
    }
}

fn constant(btf: &Btf, enumeration: &str, name: &str) -> Option<u32> {
    btf.resolve_types_by_name(enumeration).ok()?.into_iter().find_map(|found| {
        let Type::Enum(values) = found else { return None };
        let wanted = values
            .members
            .iter()
            .find(|value| btf.resolve_name(*value).is_ok_and(|found| found == name));
        wanted.map(|value| value.val())
    })
}
