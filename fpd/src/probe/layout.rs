//! Where the running kernel keeps the fields that the probes read.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use foldhash::HashMap;
use fpd_common::settings::{ABSENT, BTRFS_SOURCES, FIELDS, Field, SOURCES, Source};

use super::btf::{Btf, Type};
use super::link::Cast;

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
            *slot = locate(&structs, source).unwrap_or(ABSENT);
            ensure!(
                *slot != ABSENT || !source.required,
                "this kernel's struct {} lacks {}; boot Linux 6.1 or later",
                source.structure,
                source.members.join(" or ")
            );
        }
        let iowait = locate_bit(&structs, &SOURCES[Field::TaskIowait as usize]);
        let iowait_bit = iowait.map_or(0, |bit| 1 << (bit % 8));
        let head = btf.constant("pageflags", "PG_head");
        let large_folio = head.and_then(|bit| 1u32.checked_shl(bit)).unwrap_or(0);
        let opener = if btf.id("do_file_open").is_some() { "do_file_open" } else { "do_filp_open" };
        let btrfs = locate_btrfs(&structs);
        Ok(Self { offsets, large_folio, iowait_bit, cast: Cast::find(&btf), opener, btrfs })
    }

    pub(super) fn has(&self, field: Field) -> bool {
        self.offsets[field as usize] != ABSENT
    }
}

fn read_btf() -> Result<Btf> {
    let mut btf = Btf::default();
    let mut add = |path: &str| btf.extend(&std::fs::read(path)?);
    add(VMLINUX)
        .with_context(|| format!("cannot read the BTF at {VMLINUX}; boot another kernel"))?;
    // It is there only while btrfs is loaded as a module.
    let _ = add(BTRFS);
    Ok(btf)
}

pub(super) fn has_btrfs_module() -> bool {
    Path::new(BTRFS).exists()
}

/// The offsets of [`BTRFS_SOURCES`], if btrfs is loaded. This reads all of the kernel's BTF.
pub(super) fn btrfs_offsets() -> Option<[u32; 3]> {
    let btf = read_btf().ok()?;
    locate_btrfs(&structs_named_by(&btf, BTRFS_SOURCES.iter()))
}

fn locate_btrfs(structs: &Structs) -> Option<[u32; 3]> {
    let [inode, root, device] = BTRFS_SOURCES.map(|source| locate(structs, &source));
    Some([inode?, root?, device?])
}

/// By name. Several structs may have the same.
type Structs<'a> = HashMap<&'a [u8], Vec<Type<'a>>>;

/// Goes through the types once. A search by name would do so for each name.
fn structs_named_by<'a>(btf: &'a Btf, sources: impl Iterator<Item = &'a Source>) -> Structs<'a> {
    let mut structs: Structs =
        sources.map(|source| (source.structure.as_bytes(), Vec::new())).collect();
    for found in btf.types().filter(|found| found.is_struct()) {
        if let Some(namesakes) = structs.get_mut(found.name()) {
            namesakes.push(found);
        }
    }
    structs
}

fn locate(structs: &Structs, source: &Source) -> Option<u32> {
    locate_bit(structs, source).map(|bits| bits / 8)
}

/// The same in bits, since a member can be a bit field.
fn locate_bit(structs: &Structs, source: &Source) -> Option<u32> {
    structs.get(source.structure.as_bytes())?.iter().find_map(|outer| {
        if source.members.is_empty() {
            return outer.bytes().checked_mul(8);
        }
        source.members.iter().find_map(|path| {
            let start = (0, Some(*outer));
            let (offset, _) = path.split('.').try_fold(start, |(offset, within), name| {
                let (name, index) = name.split_once('[').unwrap_or((name, "0"));
                let index: u32 = index.trim_end_matches(']').parse().ok()?;
                let (more, inner) = within?.member(name)?;
                Some((offset + more + 64 * index, inner))
            })?;
            Some(offset)
        })
    })
}
