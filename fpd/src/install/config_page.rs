//! `fpd.toml(5)`, made from the commented configuration file so that the two cannot differ.

use roff::{Roff, bold, roman};

use crate::daemon::config::keys::{self, Line};

const SYNTAX: &str = "The file is TOML, in UTF-8 or UTF-16. A size is bytes, or text such as \
    \"512 MiB\". A time is seconds, or text such as \"30s\" and \"1h 30m\". Neither ~ nor variables \
    nor patterns are expanded. Flags of fpd run override the file.";

const EXAMPLE: &str = "[include]
mounts = [\"/srv/toolchains\"]

[exclude]
paths = [\"/var/lib/postgresql\"]
programs = [\"restic\"]";

/// `source` is the program with its version.
pub fn render(source: &str) -> String {
    let mut page = Roff::new();
    page.control("TH", ["fpd.toml", "5", "\"\"", source]);
    page.control("SH", ["NAME"]).text([roman("fpd.toml - settings of the file prefetch daemon")]);
    page.control("SH", ["SYNOPSIS"]).text([bold(super::CONFIG)]);
    page.control("SH", ["DESCRIPTION"]).text([roman(SYNTAX)]);
    add_keys(&mut page);
    page.control("SH", ["EXAMPLES"]).control("nf", []);
    for line in EXAMPLE.lines() {
        page.text([roman(line)]);
    }
    page.control("fi", []).control("SH", ["SEE ALSO"]);
    page.text([bold("fpd"), roman("(1), "), bold("fpd-config-check"), roman("(1)")]);
    page.render()
}

/// As in the file, a comment is about the keys that follow it.
fn add_keys(page: &mut Roff) {
    let mut comment: Vec<&str> = Vec::new();
    let mut in_keys = false;
    let paragraph = |page: &mut Roff, comment: &mut Vec<&str>| {
        if !comment.is_empty() {
            page.control("PP", []).text([roman(std::mem::take(comment).join(" "))]);
        }
    };
    for line in keys::lines() {
        match line {
            Line::Comment(text) => comment.push(text),
            Line::Blank => paragraph(page, &mut comment),
            Line::Table(name) => {
                page.control("SS", [format!("[{name}]").as_str()]);
            }
            Line::Key { name, default } => {
                if !std::mem::replace(&mut in_keys, true) {
                    page.control("SH", ["KEYS"]);
                }
                paragraph(page, &mut comment);
                page.control("RS", []).text([bold(name), roman(format!(" = {default}"))]);
                page.control("RE", []);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_has_every_table_key_default_and_comment() {
        let page = render("fpd 1").replace("\\fB", "").replace("\\fR", "");
        let page = page.replace("\\-", "-").replace("\\*(Aq", "'");
        for line in keys::SHIPPED.lines() {
            assert!(page.contains(line.trim_start_matches(['#', ' '])), "{line}\n{page}");
        }
    }
}
