//! The names of volumes, snapshots and labels.

use std::fmt;

use crate::fs::format::Fid;
use crate::fs::{Error, ErrorKind, Result};
use crate::hashtree::MAX_NAME;

/// With a tag it still fits the 4096 bytes of an NBD export name.
const MAX_PATH: usize = 3840;
const MAX_FOLDERS: usize = 64;

/// A path of folders that ends in a volume or a folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Path<'a>(&'a str);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Base<'a> {
    Path(Path<'a>),
    Id(Fid),
}

/// Anything that can name a volume or a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Name<'a> {
    text: &'a str,
    pub base: Base<'a>,
    pub tag: Option<&'a str>,
}

/// A user's text, fit for one line of a message.
pub(super) fn shown(text: &str) -> String {
    let start: String = text.chars().take(300).collect();
    format!("{start:?}{}", if start.len() < text.len() { "…" } else { "" })
}

pub(super) fn invalid(text: &str, why: impl fmt::Display) -> Error {
    Error::new(ErrorKind::Invalid, format!("{} {why}", shown(text)))
}

fn fault_of(part: &str) -> Option<&'static str> {
    match part {
        "" => Some("it, or a part of it, is empty"),
        "." | ".." => Some("`.` and `..` are reserved"),
        _ if part.len() > MAX_NAME => Some("a part of it is longer than 255 bytes"),
        _ if part.chars().any(char::is_control) => Some("it holds a control character"),
        _ if part.contains('@') => Some("`@` is reserved for snapshots"),
        _ => None,
    }
}

impl<'a> Path<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self> {
        let fault = text.starts_with("id:").then_some("a leading `id:` is reserved for ids");
        let fault = fault.or_else(|| text.split('/').find_map(fault_of));
        fault.map_or(Ok(Self(text)), |fault| Err(invalid(text, format_args!("is no valid name: {fault}"))))
    }

    /// A name to be given. One that is only looked up may be longer: moving a folder can make it so.
    pub(super) fn parse_new(text: &'a str) -> Result<Self> {
        if text.len() > MAX_PATH || text.matches('/').count() > MAX_FOLDERS {
            return Err(invalid(
                text,
                format_args!("is too long: a name has {MAX_PATH} bytes and {MAX_FOLDERS} folders at most"),
            ));
        }
        Self::parse(text)
    }

    pub(super) fn text(self) -> &'a str {
        self.0
    }

    pub(super) fn folders(self) -> impl Iterator<Item = &'a str> {
        self.0.rsplit_once('/').into_iter().flat_map(|(folders, _)| folders.split('/'))
    }

    pub(super) fn leaf(self) -> &'a str {
        self.0.rsplit_once('/').map_or(self.0, |(_, leaf)| leaf)
    }
}

impl<'a> Name<'a> {
    pub(super) fn parse(text: &'a str) -> Result<Self> {
        let (base, tag) = text.split_once('@').map_or((text, None), |(base, tag)| (base, Some(tag)));
        if let Some(fault) = tag.and_then(|tag| fault_of(tag).or(tag.contains('/').then_some("it holds a `/`"))) {
            return Err(invalid(text, format_args!("has no valid tag: {fault}")));
        }
        let base = match base.strip_prefix("id:") {
            Some(id) => Base::Id(id.parse().map_err(|()| invalid(text, "is no id; `softpool list` shows the ids"))?),
            None => Base::Path(Path::parse(base)?),
        };
        Ok(Self { text, base, tag })
    }

    pub(super) fn text(self) -> &'a str {
        self.text
    }

    pub(super) fn without_tag(self) -> Self {
        Self { text: self.text.split_once('@').map_or(self.text, |(base, _)| base), tag: None, ..self }
    }

    pub(super) fn not_found(self) -> Error {
        Error::new(ErrorKind::NotFound, format!("{} does not exist; `softpool list` shows what does", shown(self.text)))
    }
}

pub(super) fn check_label_key(key: &str) -> Result<()> {
    if key.is_empty() || key.len() > MAX_NAME || key.chars().any(|letter| letter == '=' || letter.is_control()) {
        return Err(invalid(key, "is no valid label key: that has 1 to 255 bytes, and no `=` or control character"));
    }
    Ok(())
}

/// Passes if `text` could be the path of a volume or a folder.
pub(crate) fn check_path(text: &str) -> Result<()> {
    Path::parse(text).map(drop)
}
