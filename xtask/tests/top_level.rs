//! The top level of the repository holds the project and nothing else.

use std::collections::BTreeSet;
use std::fs;

const PROJECT: &[&str] = &[
    ".cargo",
    ".ci",
    ".gitignore",
    "Cargo.lock",
    "Cargo.toml",
    "LICENSE-APACHE",
    "LICENSE-MIT",
    "README.md",
    "deny.toml",
    "docs",
    "fpd",
    "fpd-common",
    "fpd-ebpf",
    "rustfmt.toml",
    "systemd",
    "xtask",
];

/// What git tracks. A source tarball has no git, so there it is what the folder holds.
fn top_level() -> BTreeSet<String> {
    let root = xtask::workspace_root();
    let mut git = std::process::Command::new("git");
    git.args(["ls-files", "-z", "--cached"]).current_dir(root);
    match git.output().ok().filter(|listed| listed.status.success()) {
        Some(listed) => String::from_utf8_lossy(&listed.stdout)
            .split_terminator('\0')
            .map(|path| path.split('/').next().unwrap().to_owned())
            .collect(),
        None => fs::read_dir(root)
            .unwrap()
            .map(|entry| entry.unwrap().file_name().to_string_lossy().into_owned())
            .filter(|name| name != "target" && name != ".git")
            .collect(),
    }
}

#[test]
fn the_top_level_holds_only_what_belongs_to_the_project() {
    assert_eq!(top_level(), PROJECT.iter().map(|name| name.to_string()).collect());
}
