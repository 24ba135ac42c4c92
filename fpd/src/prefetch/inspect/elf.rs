//! What an ELF file asks of the dynamic loader. The file is untrusted, so each read has a limit.

use object::elf::{self, FileHeader32, FileHeader64};
use object::read::elf::{Dyn, FileHeader, ProgramHeader};
use object::{Endianness, ReadRef};
use serde::{Deserialize, Serialize};

use crate::engine::{PageRange, PageSet, pages_for};
use crate::trace::PAGE;

/// Linkers put the program headers in the first page.
const HEADER_BYTES: u64 = PAGE;
/// Room for 512 entries. A large program has about a hundred.
const DYNAMIC_BYTES: u64 = 8192;
const MAX_LIBRARIES: usize = 128;
const NAME_BYTES: u64 = 256;
const SEARCH_PATH_BYTES: u64 = 2048;
const MAX_FOLDERS: usize = 16;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Linking {
    /// The names of the libraries that it needs, in the loader's order.
    pub libraries: Vec<Vec<u8>>,
    /// Its `RUNPATH`, or else its `RPATH`, with `$ORIGIN` as it stands.
    pub folders: Vec<Vec<u8>>,
    /// What the loader goes through: the symbols, the relocations and the writable segments.
    pub loaded: PageSet,
}

/// `read` gives up to so many bytes from an offset. A file that is not dynamically linked, or is
/// damaged, needs nothing.
pub fn linking<E>(mut read: impl FnMut(u64, u64) -> Result<Vec<u8>, E>) -> Result<Linking, E> {
    let start = read(0, HEADER_BYTES)?;
    match start.get(4) {
        Some(&elf::ELFCLASS32) => parse::<FileHeader32<Endianness>, E>(&start, read),
        _ => parse::<FileHeader64<Endianness>, E>(&start, read),
    }
}

fn parse<Elf: FileHeader<Endian = Endianness>, E>(
    start: &[u8],
    mut read: impl FnMut(u64, u64) -> Result<Vec<u8>, E>,
) -> Result<Linking, E> {
    let mut linking = Linking::default();
    let headers = Elf::parse(start).and_then(|header| {
        let endian = header.endian()?;
        Ok((endian, header.program_headers(endian, start)?))
    });
    let Ok((endian, segments)) = headers else { return Ok(linking) };
    let of_type = |wanted| segments.iter().filter(move |it| it.p_type(endian) == wanted);
    let Some((offset, length)) = of_type(elf::PT_DYNAMIC).next().map(|it| it.file_range(endian))
    else {
        return Ok(linking);
    };
    let table = read(offset, length.min(DYNAMIC_BYTES))?;
    let count = table.len() / size_of::<Elf::Dyn>();
    let entries: &[Elf::Dyn] = table.as_slice().read_slice_at(0, count).unwrap_or_default();
    let values = |tag| {
        let entries = entries.iter().take_while(move |it| it.tag(endian) != elf::DT_NULL);
        entries.filter(move |it| it.tag(endian) == tag).map(move |it| it.val(endian))
    };
    let offset_of = |tag| {
        let address = values(tag).next()?;
        of_type(elf::PT_LOAD).find_map(|segment| {
            let (offset, length) = segment.file_range(endian);
            let inside = address.checked_sub(segment.p_vaddr(endian).into())?;
            offset.checked_add(inside).filter(|_| inside < length)
        })
    };
    let Some(strings) = offset_of(elf::DT_STRTAB) else { return Ok(linking) };
    let mut string = |at: u64, most| {
        let bytes = read(strings.saturating_add(at), most)?;
        Ok(memchr::memchr(0, &bytes).map_or(Vec::new(), |end| bytes[..end].to_vec()))
    };

    for at in values(elf::DT_NEEDED).take(MAX_LIBRARIES) {
        linking.libraries.extend(Some(string(at, NAME_BYTES)?).filter(|name| !name.is_empty()));
    }
    if let Some(at) = values(elf::DT_RUNPATH).chain(values(elf::DT_RPATH)).next() {
        let list = string(at, SEARCH_PATH_BYTES)?;
        let folders = list.split(|&byte| byte == b':').filter(|folder| !folder.is_empty());
        linking.folders = folders.take(MAX_FOLDERS).map(<[u8]>::to_vec).collect();
    }
    let tables = [
        (elf::DT_RELA, elf::DT_RELASZ),
        (elf::DT_REL, elf::DT_RELSZ),
        (elf::DT_JMPREL, elf::DT_PLTRELSZ),
        (elf::DT_STRTAB, elf::DT_STRSZ),
    ];
    let tables = tables.into_iter().filter_map(|(at, size)| offset_of(at).zip(values(size).next()));
    let symbols = offset_of(elf::DT_SYMTAB).map(|at| (at, strings.saturating_sub(at)));
    let writable = of_type(elf::PT_LOAD).filter(|it| it.p_flags(endian) & elf::PF_W != 0);
    let parts = tables.chain(symbols).chain(writable.map(|it| it.file_range(endian)));
    linking.loaded = parts.map(|(offset, length)| pages_of(offset, length)).collect();
    Ok(linking)
}

/// The pages that hold these bytes.
pub fn pages_of(offset: u64, length: u64) -> PageRange {
    let start = u32::try_from(offset / PAGE).unwrap_or(u32::MAX);
    PageRange { start, end: pages_for(offset.saturating_add(length)) }
}

/// The same for a file in memory. It also returns how many bytes were read.
#[cfg(any(test, feature = "internals"))]
pub fn linking_of(file: &[u8]) -> (Linking, usize) {
    let mut total = 0;
    let Ok(linking) = linking(|offset, length| {
        let rest = usize::try_from(offset).ok().and_then(|at| file.get(at..)).unwrap_or_default();
        let bytes = &rest[..rest.len().min(length as usize)];
        total += bytes.len();
        Ok::<_, std::convert::Infallible>(bytes.to_vec())
    });
    (linking, total)
}

/// No file makes the parser read more.
#[cfg(any(test, feature = "internals"))]
pub const MOST_BYTES_READ: usize =
    (HEADER_BYTES + DYNAMIC_BYTES + SEARCH_PATH_BYTES + MAX_LIBRARIES as u64 * NAME_BYTES) as usize;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Linked with `-lm -lc` and the run path `$ORIGIN/../lib:/opt/lib`.
    const LIBRARY: &[u8] = include_bytes!("../../../fuzz/seeds/elf/library");

    #[test]
    fn a_library_names_what_it_needs_and_where_to_look() {
        let (linking, _) = linking_of(LIBRARY);
        assert_eq!(linking.libraries, [b"libm.so.6", b"libc.so.6"]);
        assert_eq!(linking.folders, [&b"$ORIGIN/../lib"[..], b"/opt/lib"]);
        assert_eq!(linking.loaded, PageRange::head(1).into());
    }

    #[test]
    fn a_file_that_is_no_elf_file_needs_nothing() {
        for file in [&b""[..], b"#!/bin/sh\n", &LIBRARY[..40]] {
            assert_eq!(linking_of(file).0, Linking::default());
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_damage_causes_a_panic_or_much_reading(
            damage in prop::collection::vec((0..LIBRARY.len(), prop_oneof![Just(255), any::<u8>()]), 1..64)
        ) {
            let mut file = LIBRARY.to_vec();
            damage.into_iter().for_each(|(at, byte)| file[at] = byte);
            file.resize(1 << 17, b'x');
            prop_assert!(linking_of(&file).1 <= MOST_BYTES_READ);
        }
    }
}
