//! The keys with their defaults and descriptions, as the commented `fpd.toml` shows them.

use toml::Value;

pub const SHIPPED: &str = include_str!("../../../fpd.toml");

/// One line of the shipped file.
pub enum Line {
    Blank,
    Comment(&'static str),
    Table(&'static str),
    Key { name: &'static str, default: &'static str },
}

pub fn lines() -> impl Iterator<Item = Line> {
    SHIPPED.lines().map(|line| {
        if let Some(comment) = line.strip_prefix("# ") {
            Line::Comment(comment)
        } else if let Some((name, default)) = line.trim_start_matches('#').split_once(" = ") {
            Line::Key { name, default }
        } else if let Some(table) = line.strip_prefix('[') {
            Line::Table(table.trim_end_matches(']'))
        } else {
            Line::Blank
        }
    })
}

pub struct Key {
    /// None above the first table.
    pub table: Option<&'static str>,
    pub name: &'static str,
    pub default: Value,
}

pub fn all() -> Vec<Key> {
    let mut table = None;
    let mut keys = Vec::new();
    for line in lines() {
        match line {
            Line::Table(name) => table = Some(name),
            Line::Key { name, default } => {
                let default = default.parse().expect("the shipped file is valid");
                keys.push(Key { table, name, default });
            }
            Line::Blank | Line::Comment(_) => {}
        }
    }
    keys
}

impl Key {
    /// Its value in a file, if that sets it.
    pub fn value_in<'a>(&self, file: &'a toml::Table) -> Option<&'a Value> {
        match self.table {
            Some(table) => file.get(table)?.get(self.name),
            None => file.get(self.name),
        }
    }

    /// Such as `boot.window`.
    pub fn dotted(&self) -> String {
        self.table.map_or(self.name.into(), |table| format!("{table}.{}", self.name))
    }
}
