//! Paths as text. Nothing here asks a filesystem.

use std::sync::Arc;

use crate::text::{base_name, parent};

/// No longer path is guessed. A deep folder with many names would otherwise take much memory.
const MAX_PATH: usize = 512;

pub type Path = Arc<[u8]>;

pub fn folder_of(path: &[u8]) -> &[u8] {
    Some(parent(path)).filter(|folder| !folder.is_empty()).unwrap_or(b"/")
}

/// Where `rest` leads from `folder`, without `.` and `..`. `None` if that is too long.
pub fn join(folder: &[u8], rest: &[u8]) -> Option<Path> {
    let mut path = Vec::with_capacity(folder.len() + 1 + rest.len());
    if !rest.starts_with(b"/") && folder != b"/" {
        path.extend_from_slice(folder);
    }
    for name in rest.split(|&byte| byte == b'/') {
        match name {
            b"" | b"." => {}
            b".." => path.truncate(parent(&path).len()),
            _ => {
                path.push(b'/');
                path.extend_from_slice(name);
            }
        }
    }
    if path.is_empty() {
        path.push(b'/');
    }
    (path.len() <= MAX_PATH).then(|| path.into())
}

/// What files of one type have in common. It is empty for a name that ends in a version or has no dot.
pub fn extension(path: &[u8]) -> &[u8] {
    let name = base_name(path);
    let after_dot = memchr::memrchr(b'.', name).map_or(&[][..], |at| &name[at + 1..]);
    if after_dot.first().is_some_and(u8::is_ascii_alphabetic) { after_dot } else { b"" }
}

pub fn is_library(path: &[u8]) -> bool {
    let name = base_name(path);
    name.ends_with(b".so") || memchr::memmem::find(name, b".so.").is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_joined_path_is_plain_and_cannot_leave_the_root() {
        let joined = |folder: &str, rest: &str| join(folder.as_bytes(), rest.as_bytes()).unwrap();
        assert_eq!(&*joined("/a/b", "../c/./d"), b"/a/c/d");
        assert_eq!(&*joined("/a", "/x//y/"), b"/x/y");
        assert_eq!(&*joined("/", "../../x"), b"/x");
        assert_eq!(&*joined("/a", ".."), b"/");
        assert_eq!(join(b"/a", &[b'x'; MAX_PATH]), None);
    }
}
