//! Paths that a tracer prints with no quotes around them.
//!
//! Nothing marks the end of such a path, so whatever a later release of the tracer adds after it
//! would pass for part of it. The parsers take off what is known. This notices what may be left.

use super::lines::excerpt;

#[derive(Default)]
pub struct BarePaths {
    suspects: u64,
    first: Option<String>,
}

impl BarePaths {
    pub fn check(&mut self, path: &[u8]) {
        if let Some(end) = possible_end(path) {
            self.suspects += 1;
            self.first.get_or_insert_with(|| excerpt(&path[end.saturating_sub(20)..]));
        }
    }

    pub fn warning(&self) -> Option<String> {
        let first = self.first.as_ref()?;
        Some(format!(
            "other text seems to have joined {} of the paths, as in `{first}`; they were read as \
             they stand, so remove that text unless the files have such names",
            self.suspects
        ))
    }
}

/// The first blank after which the text looks more like another field than like a file's name.
fn possible_end(path: &[u8]) -> Option<usize> {
    memchr::memchr2_iter(b' ', b'\t', path).find(|&at| {
        let rest = &path[at + 1..];
        let key = rest.iter().take_while(|it| it.is_ascii_lowercase() || **it == b'_').count();
        let is_field = key > 0 && matches!(rest[key..], [b'=', ..] | [b':', b' ', ..]);
        let is_note = matches!(rest, [b'[', .., b']'] | [b'<', .., b'>'] | [b'-', b'>', ..]);
        path[at] == b'\t' || matches!(rest, [b' ' | b'/', ..]) || is_field || is_note
    })
}
