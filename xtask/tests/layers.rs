//! No folder of fpd's source is part of a circle of modules that use each other.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Module = Vec<String>;
/// Which of its siblings each module uses.
type Graph = BTreeMap<Module, BTreeSet<Module>>;

/// The table of trace formats names each format, and each implements the table's trait.
const TABLE: [&str; 2] = ["trace", "formats"];

/// The paths that a tree such as `a::{b, c::{d, e}}` stands for, up to where it ends.
fn expand(prefix: &[String], text: &mut &str, paths: &mut Vec<Module>) {
    let mut path = prefix.to_vec();
    loop {
        *text = text.trim_start();
        if let Some(rest) = text.strip_prefix('{') {
            *text = rest;
            loop {
                expand(&path, text, paths);
                let end = text.find([',', '}']).unwrap();
                let is_last = text[end..].starts_with('}');
                *text = &text[end + 1..];
                if is_last {
                    return;
                }
            }
        }
        let end = text.find(|c: char| !c.is_alphanumeric() && c != '_').unwrap_or(text.len());
        path.push(text[..end].into());
        *text = &text[end..];
        match text.strip_prefix("::") {
            Some(rest) => *text = rest,
            None => return paths.push(path),
        }
    }
}

fn add_file(module: &[String], source: &str, graph: &mut Graph) {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap();
    let code = Vec::from_iter(code.lines().map(|line| line.split("//").next().unwrap())).join("\n");
    let mut paths = Vec::new();
    for (at, _) in code.match_indices("crate::").chain(code.match_indices("super::")) {
        if !code[..at].ends_with("::") {
            expand(&[], &mut &code[at..], &mut paths);
        }
    }
    for path in paths {
        let up = path.iter().take_while(|name| *name == "super").count();
        let target = match up {
            0 => path[1..].to_vec(),
            _ => [&module[..module.len() - up], &path[up..]].concat(),
        };
        let shared = module.iter().zip(&target).take_while(|(a, b)| a == b).count();
        if let Some((from, to)) = module.get(..=shared).zip(target.get(..=shared))
            && to != TABLE
        {
            graph.entry(from.to_vec()).or_default().insert(to.to_vec());
        }
    }
}

/// Returns the folders that hold more than tests.
fn add_folder(folder: &Path, module: &[String], graph: &mut Graph) -> BTreeSet<Module> {
    let mut folders = BTreeSet::new();
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let is_root = ["mod", "lib"].contains(&name);
        let inner = if is_root { module.to_vec() } else { [module, &[name.into()]].concat() };
        if name == "tests" {
            continue;
        } else if path.is_dir() {
            folders.extend(add_folder(&path, &inner, graph));
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            add_file(&inner, &fs::read_to_string(&path).unwrap(), graph);
            folders.insert(module.to_vec());
        }
    }
    folders
}

fn leads_back(start: &Module, graph: &Graph) -> bool {
    let (mut seen, mut waiting) = (BTreeSet::new(), vec![start]);
    while let Some(module) = waiting.pop() {
        waiting.extend(graph.get(module).into_iter().flatten().filter(|&next| seen.insert(next)));
    }
    seen.contains(start)
}

#[test]
fn no_folder_is_part_of_a_circle() {
    let mut graph = Graph::new();
    let folders = add_folder(&xtask::workspace_root().join("fpd/src"), &[], &mut graph);

    assert!(graph[&vec!["daemon".into()]].contains(&vec!["engine".into()]), "{graph:?}");
    let in_circles = folders.iter().filter(|folder| leads_back(folder, &graph));
    let uses = Vec::from_iter(in_circles.map(|folder| (folder, &graph[folder])));
    assert!(uses.is_empty(), "{uses:?}");
}

#[test]
fn a_circle_is_seen_through_nested_imports_and_a_third_module() {
    let module = |path: &str| Module::from_iter(path.split('/').map(String::from));
    let mut graph = Graph::new();
    add_file(&module("top/a/inner"), "use crate::{text, top::{b::X as Y, d}};", &mut graph);
    add_file(&module("top/b"), "fn f() { super::c::g() }", &mut graph);
    assert!(!leads_back(&module("top/a"), &graph));
    add_file(&module("top/c/deep"), "use super::super::a::Z;", &mut graph);
    assert!(leads_back(&module("top/a"), &graph));
}
