//! The lines of `/proc/PID/mountinfo`. The procfs crate wants UTF-8 and leaves the escapes in.

use rustix::fs::makedev;

pub struct Line<'a> {
    pub id: u64,
    pub parent: u64,
    pub dev: u64,
    /// The folder of the filesystem that is mounted.
    pub root: Vec<u8>,
    pub point: Vec<u8>,
    pub kind: String,
    pub source: Vec<u8>,
    options: &'a [u8],
}

impl Line<'_> {
    /// The filesystem's own options, still escaped.
    pub fn options(&self) -> impl Iterator<Item = &[u8]> {
        self.options.split(|&byte| byte == b',')
    }

    /// An overlay's folders, as its mounter named them, the lower ones first.
    pub fn layers(&self) -> Vec<Vec<u8>> {
        let listed = self.overlay_option("lowerdir=").flat_map(|list| split_folders(&list));
        let added = ["lowerdir+=", "datadir+="].into_iter().flat_map(|it| self.overlay_option(it));
        listed.chain(added).chain(self.upper()).collect()
    }

    pub fn upper(&self) -> Option<Vec<u8>> {
        self.overlay_option("upperdir=").next()
    }

    fn overlay_option(&self, key: &'static str) -> impl Iterator<Item = Vec<u8>> {
        let options = self.options().filter(|_| self.kind == "overlay");
        options.filter_map(move |option| option.strip_prefix(key.as_bytes())).map(unescape_octal)
    }
}

/// Splits at each colon that has no backslash before it.
fn split_folders(list: &[u8]) -> Vec<Vec<u8>> {
    let mut folders = Vec::new();
    let mut folder = Vec::new();
    let mut bytes = list.iter();
    while let Some(&byte) = bytes.next() {
        match byte {
            b':' => folders.push(std::mem::take(&mut folder)),
            b'\\' => folder.extend(bytes.next()),
            _ => folder.push(byte),
        }
    }
    folders.push(folder);
    // Two colons come before the layers that hold only data.
    folders.retain(|folder| !folder.is_empty());
    folders
}

pub fn lines(mountinfo: &[u8]) -> impl Iterator<Item = Line<'_>> {
    mountinfo.split(|&byte| byte == b'\n').filter_map(line)
}

fn line(line: &[u8]) -> Option<Line<'_>> {
    let mut fields = line.split(|&byte| byte == b' ');
    let mut text = || std::str::from_utf8(fields.next()?).ok();
    let id = text()?.parse().ok()?;
    let parent = text()?.parse().ok()?;
    let (major, minor) = text()?.split_once(':')?;
    let dev = makedev(major.parse().ok()?, minor.parse().ok()?);
    let root = unescape_octal(fields.next()?);
    let point = unescape_octal(fields.next()?);
    let mut tail = fields.skip_while(|&field| field != b"-").skip(1);
    let kind = String::from_utf8_lossy(tail.next()?).into_owned();
    let source = unescape_octal(tail.next()?);
    let options = tail.next().unwrap_or_default();
    Some(Line { id, parent, dev, root, point, kind, source, options })
}

fn unescape_octal(mut field: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(field.len());
    loop {
        let (byte, rest) = match field {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return out,
        };
        out.push(byte);
        field = rest;
    }
}
