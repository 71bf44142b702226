//! What a device is told to remember of its volume. The kernel is the only record of what is attached.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use serde::{Deserialize, Serialize};

use crate::Location;
use crate::export::Notice;

const PREFIX: &str = "softpool:";
/// With these, a tag fits the page that sysfs shows.
const MOST_CHARACTERS_OF_A_NAME: usize = 400;
const LONGEST_PATH: usize = 1000;

/// Commands of other versions read these fields.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Tag {
    /// The pool's whole path, and its identity on this host, which outlasts a move. A copy has the same UUID.
    pool: String,
    place: String,
    #[serde(flatten)]
    pub notice: Notice,
    /// It goes when it is unmounted.
    pub is_for_a_mount: bool,
    /// The inodes of the kernel's end of a connection, and of the server's.
    pub(super) ends: [u64; 2],
}

fn path_of(pool: &Location) -> String {
    match pool {
        Location::Path(path) => {
            path.canonicalize().or_else(|_| std::path::absolute(path)).unwrap_or_default().display().to_string()
        }
        _ => pool.to_string(),
    }
}

/// The same for every spelling of one pool.
pub(super) fn place_of(pool: &Location) -> String {
    let Location::Path(path) = pool else { return pool.to_string() };
    match fs::metadata(path) {
        Ok(found) if found.file_type().is_block_device() => format!("{:x}", found.rdev()),
        Ok(found) => format!("{:x}:{:x}", found.dev(), found.ino()),
        Err(_) => path_of(pool),
    }
}

impl Tag {
    pub(super) fn new(pool: &Location, notice: &Notice, is_for_a_mount: bool, ends: [u64; 2]) -> Self {
        let name = notice.name.chars().take(MOST_CHARACTERS_OF_A_NAME).collect();
        let path = Some(path_of(pool)).filter(|path| serde_json::json!(path).to_string().len() <= LONGEST_PATH);
        Self {
            pool: path.unwrap_or_default(),
            place: place_of(pool).chars().take(100).collect(),
            notice: Notice { name, ..notice.clone() },
            is_for_a_mount,
            ends,
        }
    }

    pub(super) fn parse(backend: &str) -> Option<Self> {
        serde_json::from_str(backend.strip_prefix(PREFIX)?).ok()
    }

    pub(super) fn text(&self) -> String {
        format!("{PREFIX}{}", serde_json::json!(self))
    }

    /// Where its pool was when it was attached.
    pub(crate) fn pool(&self) -> Location {
        Location::parse(&self.pool)
    }

    /// Tells the tags of `pool`, and those of an earlier pool at its path.
    pub(crate) fn of_pool(pool: &Location) -> impl Fn(&Self) -> bool + use<> {
        let (place, path) = (place_of(pool), path_of(pool));
        move |tag| tag.place == place || tag.pool == path
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_and_path_fit_one_page_and_one_line() {
        for (name, path) in [("\u{10ffff}".repeat(960), "/p".repeat(498)), ("\"".repeat(3840), "/\n\"".repeat(1300))] {
            let notice = Notice {
                ticket: u64::MAX,
                name,
                id: "f".repeat(34),
                read_only: false,
                scratch: false,
                socket: None,
                is_from_settings: false,
            };
            let tag = Tag::new(&Location::from(path), &notice, false, [u64::MAX; 2]);
            assert!(tag.text().len() < 4095 && !tag.text().contains('\n'), "{}", tag.text().len());
            assert_eq!(Tag::parse(&tag.text()), Some(tag));
        }
    }
}
