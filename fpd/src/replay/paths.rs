//! Numbers the distinct paths of a trace, in little memory: each folder is stored once.

use std::hash::BuildHasher;

use anyhow::{Context, Result, ensure};
use foldhash::fast::RandomState;
use hashbrown::HashTable;

use crate::predict::FileId;

/// The most distinct paths in a trace.
const MAX_PATHS: usize = 1 << 25;

/// Ids are dense, so that tables can be indexed by them.
#[derive(Default)]
pub struct Paths {
    folders: Strings,
    /// Each is a folder's number in four bytes, and then a name in that folder.
    files: Strings,
    key: Vec<u8>,
}

impl Paths {
    pub fn len(&self) -> usize {
        self.files.ends.len()
    }

    #[inline]
    pub fn intern(&mut self, path: &[u8]) -> Result<FileId> {
        let (folder, name) = path.split_at(memchr::memrchr(b'/', path).map_or(0, |at| at + 1));
        self.key.clear();
        self.key.extend(self.folders.intern(folder)?.to_le_bytes());
        self.key.extend(name);
        self.files.intern(&self.key).map(FileId)
    }

    pub fn get(&self, FileId(id): FileId) -> Vec<u8> {
        let key = string(&self.files.bytes, &self.files.ends, id);
        let (folder, name) = key.split_first_chunk().expect("a key starts with its folder");
        let folder = string(&self.folders.bytes, &self.folders.ends, u32::from_le_bytes(*folder));
        [folder, name].concat()
    }
}

/// Distinct strings, end to end.
#[derive(Default)]
struct Strings {
    bytes: Vec<u8>,
    ends: Vec<u32>,
    numbers: HashTable<u32>,
    hasher: RandomState,
}

impl Strings {
    #[inline]
    fn intern(&mut self, text: &[u8]) -> Result<u32> {
        let Self { bytes, ends, numbers, hasher } = self;
        let hash = hasher.hash_one(text);
        if let Some(&number) = numbers.find(hash, |&number| string(bytes, ends, number) == text) {
            return Ok(number);
        }
        ensure!(
            ends.len() < MAX_PATHS,
            "the trace has more than {MAX_PATHS} distinct paths; replay a part of it"
        );
        let end = u32::try_from(bytes.len() + text.len())
            .ok()
            .context("the trace has more than 4 GiB of distinct names; replay a part of it")?;
        let number = ends.len() as u32;
        if bytes.capacity() < end as usize {
            // Doubling could overshoot the limit on memory at one stroke.
            bytes.reserve_exact(text.len() + bytes.len() / 8);
        }
        bytes.extend(text);
        ends.push(end);
        numbers.insert_unique(hash, number, |&number| hasher.hash_one(string(bytes, ends, number)));
        Ok(number)
    }
}

#[inline]
fn string<'a>(bytes: &'a [u8], ends: &[u32], number: u32) -> &'a [u8] {
    let start = number.checked_sub(1).map_or(0, |before| ends[before as usize]);
    &bytes[start as usize..ends[number as usize] as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_has_one_dense_id_that_leads_back_to_it() {
        let spellings = ["", "/", "a", "a/", "/a", "/a/b", "/ab", "/b/b", "//a"];
        let mut paths = Paths::default();
        for (index, path) in spellings.iter().enumerate().cycle().take(2 * spellings.len()) {
            let id = paths.intern(path.as_bytes()).unwrap();
            assert_eq!((id.0 as usize, paths.get(id)), (index, path.as_bytes().to_vec()));
        }
    }
}
