//! Saying what is wrong with an image.

use std::fmt::Display;
use std::io::{self, Read};

use serde::de::DeserializeOwned;

use crate::size::shown;

pub(super) fn refusal(why: impl Into<String>) -> io::Error {
    io::Error::other(why.into())
}

/// Names the part that an error is about.
pub(super) fn about(part: impl Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{part}: {error}"))
}

/// A stranger's text, short enough for a message.
pub(super) fn excerpt(text: impl Display) -> String {
    let text = text.to_string();
    text.char_indices().nth(300).map_or_else(|| text.clone(), |(end, _)| format!("{}…", &text[..end]))
}

pub(super) fn read_at_most(source: impl Read, most: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if source.take(most + 1).read_to_end(&mut bytes)? as u64 > most {
        return Err(refusal(format!("it is larger than {}", shown(most))));
    }
    Ok(bytes)
}

pub(super) fn parse<T: DeserializeOwned>(json: &[u8]) -> io::Result<T> {
    serde_json::from_slice(json).map_err(|error| refusal(format!("it is malformed ({})", excerpt(error))))
}
