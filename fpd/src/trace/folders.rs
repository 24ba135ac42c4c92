//! Each process's working folder, for formats whose paths are as the program typed them.

use std::sync::Arc;

use hashlink::LruCache;

use super::File;
use super::formats::{self, MAX_PROCESSES, Skip};
use super::scan::resolve;

pub struct Folders(LruCache<u32, Arc<[u8]>>);

impl Default for Folders {
    fn default() -> Self {
        Self(LruCache::new(MAX_PROCESSES))
    }
}

impl Folders {
    pub fn file(&mut self, pid: u32, path: &[u8]) -> Result<File, Skip> {
        formats::file(&resolve(self.0.get(&pid).map_or(&[], |folder| folder), path))
    }

    pub fn change(&mut self, pid: u32, path: &[u8]) -> Result<(), Skip> {
        let folder = self.file(pid, path)?.path;
        self.0.insert(pid, folder);
        Ok(())
    }

    pub fn fork(&mut self, parent: u32, child: u32) {
        let folder = self.0.get(&parent).cloned().unwrap_or_default();
        self.0.insert(child, folder);
    }

    pub fn exit(&mut self, pid: u32) {
        self.0.remove(&pid);
    }
}
