//! Reads the kernel's description of its own types, in the format of `linux/btf.h`.
//!
//! aya reads it too, but keeps the members of a struct private. Only the few kinds of type that the
//! probes ask about are decoded.

use anyhow::{Context, Result, bail, ensure};

const MAGIC: u16 = 0xeb9f;
/// The bytes of `btf_type`, which starts every type.
const TYPE_BYTES: usize = 12;

const STRUCT: u32 = 4;
const UNION: u32 = 5;
const ENUM: u32 = 6;
const TYPEDEF: u32 = 8;
const VOLATILE: u32 = 9;
const CONST: u32 = 10;

/// The types of the kernel, and of the modules that extend it.
#[derive(Default)]
pub struct Btf {
    types: Vec<u8>,
    strings: Vec<u8>,
    /// Where each type starts, by its id less 1.
    starts: Vec<usize>,
}

#[derive(Clone, Copy)]
pub struct Type<'a> {
    btf: &'a Btf,
    start: usize,
}

impl Btf {
    /// Adds the kernel's file, and then that of a module. After an error, what it has stays valid.
    pub fn extend(&mut self, file: &[u8]) -> Result<()> {
        ensure!(file.starts_with(&MAGIC.to_ne_bytes()), "it does not start as BTF does");
        let field = |at: usize| word(file, at).map(|value| value as usize);
        let section = |at: usize| file.get(field(4)?..)?.get(field(at)?..)?.get(..field(at + 4)?);
        let (types, strings) = section(8).zip(section(16)).context("it is cut short")?;
        let (mut starts, mut at) = (Vec::new(), 0);
        while at < types.len() {
            starts.push(self.types.len() + at);
            at += length(word(types, at + 4).context("it is cut short")?)?;
        }
        ensure!(at == types.len(), "it is cut short");
        self.starts.extend(starts);
        self.types.extend(types);
        self.strings.extend(strings);
        Ok(())
    }

    /// In the order of their ids.
    pub fn types(&self) -> impl Iterator<Item = Type<'_>> {
        self.starts.iter().map(|&start| Type { btf: self, start })
    }

    /// The id of the first type or function that has this name.
    pub fn id(&self, name: &str) -> Option<u32> {
        self.types().zip(1..).find(|(found, _)| found.name() == name.as_bytes()).map(|(_, id)| id)
    }

    /// The value that `name` has in the enum `enumeration`.
    pub fn constant(&self, enumeration: &str, name: &str) -> Option<u32> {
        let is_wanted =
            |found: &Type<'_>| found.kind() == ENUM && found.name() == enumeration.as_bytes();
        self.types().filter(is_wanted).find_map(|found| {
            let mut values = (0..count(found.word(1))).map(|index| 3 + 2 * index);
            let at = values.find(|&at| self.string(found.word(at)) == name.as_bytes())?;
            Some(found.word(at + 1))
        })
    }

    fn by_id(&self, id: u32) -> Option<Type<'_>> {
        let &start = self.starts.get((id as usize).checked_sub(1)?)?;
        Some(Type { btf: self, start })
    }

    /// The struct or union that the id stands for, through any typedefs and qualifiers.
    fn compound(&self, id: u32) -> Option<Type<'_>> {
        let found = self.by_id(id)?;
        match found.kind() {
            STRUCT | UNION => Some(found),
            TYPEDEF | VOLATILE | CONST => self.compound(found.word(2)),
            _ => None,
        }
    }

    fn string(&self, offset: u32) -> &[u8] {
        let rest = self.strings.get(offset as usize..).unwrap_or_default();
        rest.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl<'a> Type<'a> {
    pub fn name(self) -> &'a [u8] {
        self.btf.string(self.word(0))
    }

    pub fn is_struct(self) -> bool {
        self.kind() == STRUCT
    }

    /// The size of a struct.
    pub fn bytes(self) -> u32 {
        self.word(2)
    }

    /// A member's offset in bits, and its type if that has members too. It looks through anonymous
    /// structs and unions.
    pub fn member(self, name: &str) -> Option<(u32, Option<Self>)> {
        // With this flag, the highest byte of an offset holds the width of a bit field.
        let offset_mask = if self.word(1) >> 31 == 1 { 0xff_ffff } else { u32::MAX };
        (0..count(self.word(1))).map(|index| 3 + 3 * index).find_map(|at| {
            let offset = self.word(at + 2) & offset_mask;
            let inner = || self.btf.compound(self.word(at + 1));
            match self.btf.string(self.word(at)) {
                b"" => inner()?.member(name).map(|(more, inner)| (offset + more, inner)),
                found if found == name.as_bytes() => Some((offset, inner())),
                _ => None,
            }
        })
    }

    fn kind(self) -> u32 {
        kind(self.word(1))
    }

    /// A type is a row of 32-bit words: its name, its `info`, its size or target, and then its items.
    fn word(self, index: usize) -> u32 {
        word(&self.btf.types, self.start + 4 * index).unwrap_or(0)
    }
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn kind(info: u32) -> u32 {
    info >> 24 & 0x7f
}

/// How many members, values or parameters a type has.
fn count(info: u32) -> usize {
    (info & 0xff_ffff) as usize
}

/// The bytes of a type with its items.
fn length(info: u32) -> Result<usize> {
    let items = match kind(info) {
        // Pointers, declarations, typedefs, qualifiers, functions, floats and type tags.
        2 | 7..=12 | 16 | 18 => 0,
        // Integers, variables and declaration tags.
        1 | 14 | 17 => 4,
        // Arrays.
        3 => 12,
        // Also sections and 64-bit enums.
        STRUCT | UNION | 15 | 19 => 12 * count(info),
        // Also function prototypes.
        ENUM | 13 => 8 * count(info),
        unknown => bail!("it has a type of the unknown kind {unknown}"),
    };
    Ok(TYPE_BYTES + items)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file(types: &[u32], strings: &str) -> Vec<u8> {
        let length = 4 * types.len() as u32;
        let header = [24, 0, length, length, strings.len() as u32];
        let words = header.iter().chain(types).flat_map(|word| word.to_ne_bytes());
        MAGIC.to_ne_bytes().into_iter().chain([1, 0]).chain(words).chain(strings.bytes()).collect()
    }

    /// `struct outer { enum flags a; const union { enum flags b: 3; }; }`, and `enum flags { a = 7 }`.
    fn kernel() -> Vec<u8> {
        let types = [
            &[7, ENUM << 24 | 1, 4, 13, 7][..],
            &[0, 1 << 31 | UNION << 24 | 1, 4, 15, 1, 3 << 24 | 5],
            &[0, CONST << 24, 2],
            &[1, STRUCT << 24 | 2, 8, 13, 1, 0, 0, 3, 32],
        ];
        file(&types.concat(), "\0outer\0flags\0a\0b\0")
    }

    #[test]
    fn members_are_found_through_unions_bit_fields_and_modules() {
        let mut btf = Btf::default();
        btf.extend(&kernel()).unwrap();
        btf.extend(&file(&[17, STRUCT << 24 | 1, 16, 1, 4, 64], "module\0")).unwrap();

        assert_eq!((btf.id("outer"), btf.id("module"), btf.id("a")), (Some(4), Some(5), None));
        assert_eq!((btf.constant("flags", "a"), btf.constant("flags", "b")), (Some(7), None));
        let (offset, outer) = btf.by_id(5).unwrap().member("outer").unwrap();
        let outer = outer.unwrap();
        assert_eq!((offset, outer.bytes()), (64, 8));
        let offsets = ["a", "b", "c"].map(|name| outer.member(name).map(|(offset, _)| offset));
        assert_eq!(offsets, [Some(0), Some(37), None]);
    }

    #[test]
    fn a_file_that_is_cut_short_anywhere_is_refused_and_adds_nothing() {
        let (whole, mut btf) = (kernel(), Btf::default());
        for length in 0..whole.len() {
            assert!(btf.extend(&whole[..length]).is_err(), "{length}");
        }
        assert!(btf.extend(&file(&[0, STRUCT << 24 | 1, 4], "")).is_err());
        assert_eq!(btf.types().count(), 0);
    }
}
