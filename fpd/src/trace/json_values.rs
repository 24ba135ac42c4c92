//! Values in JSON that a script or another tool has written with another type than fpd would.

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer};
use serde_json::Value;

/// jq, JavaScript and pandas write whole numbers as floating point, or as text to keep them exact.
/// A list may also come as one text, with commas, bars or blanks between its items.
pub fn lenient<'de, D: Deserializer<'de>, T: DeserializeOwned>(
    value: D,
) -> Result<Option<T>, D::Error> {
    let value = Value::deserialize(value)?;
    if value.is_null() {
        return Ok(None);
    }
    let read = |value: &Value| T::deserialize(value).ok();
    let as_list = || {
        let items = value.as_str()?.split([',', '|', ' ']).filter(|item| !item.is_empty());
        let items: Value = items.collect();
        read(&items).or_else(|| read(&with_whole_numbers(&items)?))
    };
    let found = read(&value).or_else(|| read(&with_whole_numbers(&value)?)).or_else(as_list);
    found.map(Some).ok_or_else(|| D::Error::custom("a value has the wrong type"))
}

/// A fraction is cut off, as that of a file's time must be.
fn with_whole_numbers(value: &Value) -> Option<Value> {
    let whole = |number: f64| match number {
        0.0..1.8e19 => Some(Value::from(number as u64)),
        -9e18..0.0 => Some(Value::from(number.floor() as i64)),
        _ => None,
    };
    match value {
        Value::Number(number) if number.is_f64() => whole(number.as_f64()?),
        Value::Number(_) => Some(value.clone()),
        Value::String(text) => {
            let text = text.trim();
            let exact = text.parse::<u64>().ok().map(Value::from);
            exact.or_else(|| whole(text.parse().ok()?))
        }
        Value::Array(items) => items.iter().map(with_whole_numbers).collect(),
        _ => None,
    }
}
