//! Values as people write them. Each is checked where it is read, so that an error has a line.

use std::os::unix::ffi::OsStringExt;
use std::path::{Component, Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use serde::de::Error as _;
use serde::{Deserialize, Deserializer};
use toml::Value;

use crate::predict::Spec;
use crate::text::size;

const MAX_PREDICTORS: usize = 16;
const SHORTEST: Duration = Duration::from_millis(10);
const LONGEST: Duration = Duration::from_secs(365 * 86_400);

/// Bytes, as a number or as text with a unit.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Value")]
pub struct Size<const MIN: u64 = 0, const MAX: u64 = { 1 << 60 }>(pub u64);

impl<const MIN: u64, const MAX: u64> TryFrom<Value> for Size<MIN, MAX> {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let bytes = match &value {
            Value::Integer(bytes) => u64::try_from(*bytes).ok(),
            Value::String(text) => {
                text.trim().parse::<bytesize::ByteSize>().ok().map(|size| size.0)
            }
            _ => None,
        };
        match bytes {
            Some(bytes) if (MIN..=MAX).contains(&bytes) => Ok(Self(bytes)),
            Some(bytes) => {
                // The binary unit is at most 7.4% larger.
                let advice =
                    decimal_unit(&value).filter(|_| (MIN - MIN / 14..MIN).contains(&bytes));
                let range = format!("between {} and {}", size(MIN), size(MAX));
                Err(format!("{value} is not {range}{}", advice.unwrap_or_default()))
            }
            None => Err(format!("{value} is not a size; write one like \"512 MiB\"")),
        }
    }
}

/// What to add to an error if the size is in powers of 1,000, which the limits are not.
fn decimal_unit(value: &Value) -> Option<String> {
    let text = value.as_str()?.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic)?);
    let (bytes, binary) = match unit.to_ascii_uppercase().trim_end_matches('B') {
        "K" => ("1,000", "KiB"),
        "M" => ("1,000,000", "MiB"),
        "G" => ("1,000,000,000", "GiB"),
        _ => return None,
    };
    Some(format!(": {unit} is {bytes} bytes; write \"{}{binary}\"", number.trim()))
}

/// A number, or text that may end in `%`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(try_from = "Value")]
pub struct Percent(pub f64);

impl TryFrom<Value> for Percent {
    type Error = String;

    fn try_from(value: Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), String::from);
        match text.trim().trim_end_matches('%').trim().parse() {
            Ok(percent) if (0.0..=100.0).contains(&percent) => Ok(Self(percent)),
            Ok(_) => Err(format!("{value} is not between 0 and 100")),
            Err(_) => Err(format!("{value} is not a percentage; write a number from 0 to 100")),
        }
    }
}

/// A path as the probes spell it, with no doubled or trailing slash.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Absolute(pub Vec<u8>);

impl TryFrom<String> for Absolute {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.starts_with(['~', '$']) {
            return Err(format!("`{text}` must start with /; fpd does not expand `~` or `$NAME`"));
        }
        let parts = Path::new(&text).components();
        if !text.starts_with('/') || parts.clone().any(|part| part == Component::ParentDir) {
            return Err(format!("`{text}` must start with / and hold no .."));
        }
        if text.contains('*') {
            return Err(format!(
                "`{text}` looks like a pattern; name a folder, which covers all below it"
            ));
        }
        Ok(Self(parts.collect::<PathBuf>().into_os_string().into_vec()))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(pub String);

impl TryFrom<String> for Name {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        if text.is_empty() { Err("a name is empty") } else { Ok(Self(text)) }
    }
}

/// Network and FUSE mounts that may be read.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub enum OptIn {
    /// The mounts at or below this folder.
    Folder(Absolute),
    /// The mounts of this filesystem type.
    Type(Name),
}

impl OptIn {
    pub fn text(&self) -> &[u8] {
        match self {
            Self::Folder(Absolute(path)) => path,
            Self::Type(Name(name)) => name.as_bytes(),
        }
    }
}

impl TryFrom<String> for OptIn {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        if text.starts_with(|first: char| first.is_ascii_alphanumeric()) && !text.contains('/') {
            return Ok(Self::Type(Name(text)));
        }
        text.try_into().map(Self::Folder)
    }
}

/// A uid, given as such or by name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct User(pub u32);

impl FromStr for User {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named =
            || nix::unistd::User::from_name(text).ok().flatten().map(|user| user.uid.as_raw());
        text.parse().ok().or_else(named).map(Self).ok_or(format!("there is no user `{text}`"))
    }
}

/// A size, or `None` for the word `auto`.
pub fn size_or_auto<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Size>, D::Error> {
    match Value::deserialize(input)? {
        Value::String(word) if word.trim().eq_ignore_ascii_case("auto") => Ok(None),
        value => Size::try_from(value).map(Some).map_err(D::Error::custom),
    }
}

/// Seconds as a number, or text with a unit.
pub fn time<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    let value = Value::deserialize(input)?;
    let time = match &value {
        Value::Integer(seconds) => u64::try_from(*seconds).ok().map(Duration::from_secs),
        Value::String(text) => humantime::parse_duration(text).ok(),
        _ => None,
    };
    match time {
        Some(time) if (SHORTEST..=LONGEST).contains(&time) => Ok(time),
        Some(_) => Err(D::Error::custom(format!("{value} is not between 10 ms and a year"))),
        None => Err(D::Error::custom(format!(
            "{value} is not a time; write one like \"30s\" or \"5m\""
        ))),
    }
}

pub fn predictors<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Spec>, D::Error> {
    let texts = Vec::<String>::deserialize(input)?;
    if texts.len() > MAX_PREDICTORS {
        return Err(D::Error::custom(format!("name at most {MAX_PREDICTORS} predictors")));
    }
    let mut specs: Vec<Spec> = Vec::new();
    for text in texts {
        let spec = text.parse().map_err(D::Error::custom)?;
        if !specs.contains(&spec) {
            specs.push(spec);
        }
    }
    Ok(specs)
}
