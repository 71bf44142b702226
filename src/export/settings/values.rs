//! Values that are checked as they are read, so that a bad one is named with its line or its flag.

use std::str::FromStr;

use serde::de::{DeserializeOwned, Error as _};
use serde::{Deserialize, Deserializer, Serialize};

use crate::size::parse_size;
use crate::{Error, ErrorKind};

/// A setting is refused.
pub(crate) fn invalid(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, message)
}

/// Reads a choice, whatever the case of its letters.
pub(crate) fn in_any_case<'a, D: Deserializer<'a>, T: DeserializeOwned>(input: D) -> Result<T, D::Error> {
    let word = toml::Value::String(String::deserialize(input)?.to_ascii_lowercase());
    T::deserialize(word).map_err(|error| D::Error::custom(error.message()))
}

/// A number of bytes: above zero, unless `MAY_BE_ZERO`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "WrittenSize")]
pub(crate) struct Size<const MAY_BE_ZERO: bool = false>(pub u64);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a size: a number of bytes, or text such as \"10G\"")]
enum WrittenSize {
    Bytes(u64),
    Text(String),
}

impl<const MAY_BE_ZERO: bool> TryFrom<WrittenSize> for Size<MAY_BE_ZERO> {
    type Error = String;

    fn try_from(written: WrittenSize) -> Result<Self, String> {
        let bytes = match written {
            WrittenSize::Bytes(bytes) => bytes,
            WrittenSize::Text(text) => parse_size(&text)?,
        };
        if bytes == 0 && !MAY_BE_ZERO { Err("a size must be above zero".into()) } else { Ok(Self(bytes)) }
    }
}

impl<const MAY_BE_ZERO: bool> FromStr for Size<MAY_BE_ZERO> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        WrittenSize::Text(text.into()).try_into()
    }
}

/// A number from 1 to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "toml::Value")]
pub(crate) struct Count<const MAX: usize>(usize);

impl<const MAX: usize> Count<MAX> {
    pub(crate) fn get(self) -> usize {
        self.0
    }
}

impl<const MAX: usize> TryFrom<toml::Value> for Count<MAX> {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        value.as_str().map_or_else(|| value.to_string().parse(), str::parse)
    }
}

impl<const MAX: usize> FromStr for Count<MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let count = text.parse().ok().filter(|count| (1..=MAX).contains(count));
        count.map(Self).ok_or_else(|| format!("expected a whole number from 1 to {MAX}"))
    }
}

/// A folder with all that is under it, or one volume; with their snapshots. Empty for the whole pool.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct Folder(String);

impl TryFrom<String> for Folder {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let path = text.trim_matches('/');
        // A template's unset variable must not open the whole pool.
        if text.is_empty() || path.contains(['*', '@']) || path.starts_with("id:") {
            return Err(format!("{text:?} is not a folder; name a folder or a volume, or \"/\" for the whole pool"));
        }
        if !path.is_empty() {
            crate::volume::check_path(path).map_err(|error| error.to_string())?;
        }
        Ok(Self(path.into()))
    }
}

impl From<Folder> for String {
    fn from(folder: Folder) -> Self {
        if folder.0.is_empty() { "/".into() } else { folder.0 }
    }
}

impl Folder {
    pub(crate) fn holds(&self, name: &str) -> bool {
        let is_inside = |rest: &str| rest.is_empty() || rest.starts_with(['/', '@']);
        self.0.is_empty()
            || name.strip_prefix(&self.0).is_some_and(is_inside) && !name.split('/').any(|part| part == "..")
    }

    /// Orders the folders that hold one name.
    pub(crate) fn depth(&self) -> usize {
        self.0.len()
    }
}
