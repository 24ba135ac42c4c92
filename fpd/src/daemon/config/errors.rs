//! Turns the TOML parser's errors into advice.

use anyhow::anyhow;
use toml::Value;

use super::keys;
use crate::text::escape;

/// One line, with the line's number and what to write there instead.
pub fn explain(text: &str, error: &toml::de::Error) -> anyhow::Error {
    let span = error.span().unwrap_or_default();
    let before = text.get(..span.start).unwrap_or_default();
    let number = before.matches('\n').count() + 1;
    let line = text.lines().nth(number - 1).unwrap_or_default().trim();
    let message = error.message().trim();
    let advice = misplaced(message)
        .or_else(|| misspelt(message))
        .or_else(|| repeated(message, line, text.get(span)?))
        .or_else(|| wrong_type(message, line, before));
    anyhow!("line {number}: {}", escape(advice.as_deref().unwrap_or(message).as_bytes()))
}

/// A real key in the wrong table.
fn misplaced(message: &str) -> Option<String> {
    let (name, _) = message.strip_prefix("unknown field `")?.split_once('`')?;
    let place = |key: &keys::Key| match key.table {
        Some(table) => format!("under [{table}]"),
        None => "above the first table".into(),
    };
    let places: Vec<String> =
        keys::all().iter().filter(|key| key.name == name).map(place).collect();
    (!places.is_empty()).then(|| format!("`{name}` belongs {}", places.join(" or ")))
}

fn misspelt(message: &str) -> Option<String> {
    [("unknown field `", "key"), ("unknown variant `", "value")].iter().find_map(|(start, what)| {
        let (wrong, known) = message.strip_prefix(start)?.rsplit_once("`, expected ")?;
        let likeness =
            |name: &&str| (strsim::jaro_winkler(&wrong.to_lowercase(), name) * 1000.0) as u32;
        let nearest = known.split('`').skip(1).step_by(2).max_by_key(likeness)?;
        Some(format!("unknown {what} `{wrong}`; did you mean `{nearest}`?"))
    })
}

fn repeated(message: &str, line: &str, name: &str) -> Option<String> {
    message.starts_with("duplicate key").then(|| {
        if line.starts_with('[') {
            format!("the table [{name}] is written twice; put all its keys under one heading")
        } else {
            format!("`{name}` is set twice; remove one of the two")
        }
    })
}

/// A value of another type than its key's default has. `before` is the text up to the value.
fn wrong_type(message: &str, line: &str, before: &str) -> Option<String> {
    let about_type = ["invalid type", "invalid boolean", "invalid float", "must be quoted"];
    about_type.iter().find(|words| message.contains(*words))?;
    let (dotted, value) = line.split_once('=')?;
    let name = dotted.trim().rsplit('.').next()?;
    let keys = keys::all();
    let in_a_table = dotted.contains('.') || before.lines().any(|it| it.trim().starts_with('['));
    if !in_a_table && keys.iter().any(|key| key.table == Some(name)) {
        return Some(format!("`{name}` is a table; write [{name}], and its keys below that"));
    }
    match keys.iter().find(|key| key.name == name)?.default {
        Value::Boolean(_) => Some(format!("`{name}` must be true or false, without quotes")),
        Value::Array(_) if !value.trim().starts_with('[') => {
            Some(format!("`{name}` must be a list in brackets, such as [\"a\", \"b\"]"))
        }
        _ => None,
    }
}
