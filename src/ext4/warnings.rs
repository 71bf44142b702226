//! What the user should hear about a tar that was read all the same.

use std::collections::BTreeMap;

use super::error::one_line;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Warning {
    NoEndMark,
    MoreArchives,
    ContainerImage,
    Whiteout,
    UnknownType,
    LinkWithData,
    BadField,
    NoOwner,
    ForeignXattr,
    LargeXattr,
    BadAcl,
    UnknownAccount,
}

impl Warning {
    fn text(self) -> &'static str {
        match self {
            Self::NoEndMark => "the tar has no end mark: if its writer was cut off, the last files are missing",
            Self::MoreArchives => "another tar follows the end mark, and was left out",
            Self::ContainerImage => {
                "the tar is a saved container image, whose layers stay packed: to apply them, use docker-archive:FILE or oci:DIR"
            }
            Self::Whiteout => "kept a container layer's whiteout as a plain file",
            Self::UnknownType => "made a plain file of a member of unknown type",
            Self::LinkWithData => "left out the data that came with a hard link",
            Self::BadField => "passed over a malformed field",
            Self::NoOwner => "gave root a file whose owner or group cannot exist, without that set-id bit",
            Self::ForeignXattr => "left out an attribute that Linux does not have for such a file",
            Self::LargeXattr => "left out an extended attribute that ext4 has no room for",
            Self::BadAcl => "left out an ACL that Linux cannot apply",
            Self::UnknownAccount => {
                "left out an ACL entry for a name that the tar has no number for (tar --xattrs stores numbers)"
            }
        }
    }
}

/// For each kind, its first case and how many more there were.
#[derive(Default)]
pub(super) struct Warnings(BTreeMap<Warning, (String, u64)>);

impl Warnings {
    /// `subject` is a path and any detail, or nothing if it is about the whole tar.
    pub fn add(&mut self, warning: Warning, subject: &[&[u8]]) {
        let first = || subject.iter().map(|part| format!("{:.300}", one_line(part))).collect::<Vec<_>>().join(": ");
        self.0.entry(warning).and_modify(|(_, more)| *more += 1).or_insert_with(|| (first(), 0));
    }

    pub fn lines(&self) -> Vec<String> {
        let line = |(warning, (first, more)): (&Warning, &(String, u64))| match more {
            _ if first.is_empty() => warning.text().to_owned(),
            0 => format!("{}: {first}", warning.text()),
            _ => format!("{}: {first} (and {more} more)", warning.text()),
        };
        self.0.iter().map(line).collect()
    }
}
