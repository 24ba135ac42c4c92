//! The manual's links lead somewhere, and each of its pages can be found.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

#[derive(Default)]
struct Page {
    anchors: BTreeSet<String>,
    /// Those without a scheme.
    links: Vec<String>,
}

impl Page {
    fn parse(text: &str) -> Self {
        let mut page = Self::default();
        let mut heading = None;
        for event in Parser::new_ext(text, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Heading { .. }) => heading = Some(String::new()),
                Event::Text(text) | Event::Code(text) => {
                    heading.iter_mut().for_each(|heading| heading.push_str(&text));
                }
                Event::End(TagEnd::Heading(_)) => page.anchors.extend(heading.take().map(anchor)),
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. })
                    if !dest_url.contains("://") =>
                {
                    page.links.push(dest_url.into_string());
                }
                _ => {}
            }
        }
        page
    }
}

/// As GitHub makes it of a heading.
fn anchor(heading: String) -> String {
    let kept = |letter: &char| letter.is_alphanumeric() || " -_".contains(*letter);
    heading.to_lowercase().chars().filter(kept).collect::<String>().replace(' ', "-")
}

fn pages_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| pages_under(&entry.unwrap().path())).collect(),
        Err(_) if path.extension().is_some_and(|it| it == "md") => vec![path.into()],
        Err(_) => Vec::new(),
    }
}

fn readme() -> PathBuf {
    xtask::workspace_root().join("README.md").canonicalize().unwrap()
}

fn manual() -> BTreeMap<PathBuf, Page> {
    let paths = pages_under(&readme().with_file_name("docs")).into_iter().chain([readme()]);
    paths.map(|path| (path.clone(), Page::parse(&fs::read_to_string(path).unwrap()))).collect()
}

/// The file that a link on this page leads to, if both it and the anchor exist.
fn follow(manual: &BTreeMap<PathBuf, Page>, page: &Path, link: &str) -> Option<PathBuf> {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let file = if file.is_empty() { page.into() } else { page.with_file_name(file) };
    let file = file.canonicalize().ok()?;
    (anchor.is_empty() || manual.get(&file)?.anchors.contains(anchor)).then_some(file)
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let manual = manual();
    let links = manual.iter().flat_map(|(path, page)| page.links.iter().map(move |it| (path, it)));
    let (sound, broken): (Vec<_>, Vec<_>) =
        links.partition(|(page, link)| follow(&manual, page, link).is_some());
    assert!(broken.is_empty(), "{broken:#?}");
    assert!(sound.len() > manual.len(), "only {} links were found", sound.len());
    for wrong in ["absent.md", "#absent", "Cargo.toml#workspace"] {
        assert_eq!(follow(&manual, &readme(), wrong), None);
    }
}

#[test]
fn every_page_is_linked_from_another() {
    let manual = manual();
    let is_linked = |page: &PathBuf| {
        manual.iter().filter(|(other, _)| *other != page).any(|(other, Page { links, .. })| {
            links.iter().any(|link| follow(&manual, other, link).as_ref() == Some(page))
        })
    };
    let lost: Vec<_> = manual.keys().filter(|&it| *it != readme() && !is_linked(it)).collect();
    assert!(lost.is_empty(), "{lost:#?}");
}
