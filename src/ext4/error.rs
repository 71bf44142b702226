//! What can go wrong.

use std::io;

use crate::node::BadNode;

/// Why an operation on an ext4 failed.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    /// The volume failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The stream of content failed, or could not be decompressed.
    #[error("cannot transfer the content: {0}")]
    Stream(io::Error),
    /// A file on the user's machine failed.
    #[error("{path}: {error}")]
    Local { path: String, error: io::Error },
    #[error("a volume of {size} bytes is too small for ext4: it needs at least 8 MiB")]
    TooSmall { size: u64 },
    #[error("a volume of {size} bytes is too large to format: the limit is 64 TiB")]
    TooLarge { size: u64 },
    #[error("this ext4 cannot grow past {}, for want of {lack}", crate::size::shown(*most))]
    CannotGrow { most: u64, lack: &'static str },
    #[error("a volume of this size holds at most {most} inodes")]
    TooManyInodes { most: u64 },
    #[error("the content needs {needed} inodes: ask for more with --inodes")]
    TooFewInodes { needed: u64 },
    #[error("a file system's label has at most 16 bytes, and no NUL")]
    BadLabel,
    #[error("cannot format ext4: {0}")]
    Format(String),
    #[error("the volume, or that partition, does not hold an ext4 file system")]
    NotExt4,
    #[error("the ext4 is damaged ({0}): run e2fsck on it")]
    Damaged(String),
    #[error("the ext4 uses {0}, which this command does not handle: mount it instead")]
    Unsupported(String),
    #[error("the ext4 cannot be changed: {0}")]
    Unchangeable(&'static str),
    #[error("the ext4's journal needs replay: mount and unmount it, or run e2fsck on it")]
    NeedsReplay,
    #[error("the ext4 was not unmounted cleanly, or has recorded errors: run e2fsck on it")]
    Unclean,
    #[error("the ext4 is full: grow it with `softpool resize --fs`")]
    Full,
    #[error("the ext4 has no free inode: remove files, or grow it with `softpool resize --fs`")]
    OutOfInodes,
    #[error("the file needs {needed} bytes and the ext4 has {free} free: grow it with `softpool resize --fs`")]
    FileDoesNotFit { needed: u64, free: u64 },
    #[error("the content does not fit: it needs a volume of about {} MiB", needed.div_ceil(1 << 20))]
    DoesNotFit { needed: u64 },
    #[error("the image does not fit in a volume of {size}: give a larger {options}")]
    ImageDoesNotFit { size: String, options: &'static str },
    #[error("cannot read the tar: {0}")]
    Archive(String),
    #[error("{path}: {problem}")]
    Path { path: String, problem: PathProblem },
    /// A problem that has yet to be given its path, with [`Error::at`].
    #[error(transparent)]
    Problem(#[from] PathProblem),
}

/// Why a path cannot be used as asked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum PathProblem {
    #[error("no such file or folder")]
    NotFound,
    #[error("part of the path is not a folder")]
    NotAFolder,
    #[error("is a folder")]
    IsAFolder,
    #[error("is not a regular file")]
    NotAFile,
    #[error("it is encrypted, or lies in an encrypted folder: mount the volume and add its key")]
    Encrypted,
    #[error("the folder ignores case, and takes only names in UTF-8")]
    NotUtf8,
    #[error("the folder is not empty: remove it recursively")]
    NotEmpty,
    #[error("the root, . and .. cannot be removed")]
    NotRemovable,
    #[error("too many symbolic links")]
    Loop,
    #[error("a name is over 255 bytes or holds a NUL, or the path is over 4095 bytes")]
    BadName,
    #[error("the path leads outside the target")]
    Escapes,
    #[error("the link's target is empty, too long or holds a NUL")]
    BadTarget,
    #[error("too many hard links")]
    TooManyLinks,
    #[error("the folder has as many entries as its index can hold")]
    FolderFull,
    #[error("the file is too large or too fragmented")]
    FileTooLarge,
    #[error("the extended attributes do not fit in the inode and one block, or are malformed")]
    BadAttributes,
    #[error("the device number is out of range")]
    BadDevice,
    #[error("it is a whiteout that names nothing, . or ..")]
    BadWhiteout,
    #[error("too many entries to hold in memory: ask for less at a time")]
    TooManyEntries,
}

impl Error {
    pub(super) fn damaged(what: impl Into<String>) -> Self {
        Self::Damaged(what.into())
    }

    pub(super) fn archive(what: impl Into<String>) -> Self {
        Self::Archive(what.into())
    }

    pub(super) fn local(path: &std::path::Path, error: impl Into<io::Error>) -> Self {
        Self::Local { path: one_line(path.as_os_str().as_encoded_bytes()), error: error.into() }
    }

    /// Names the path that a [`PathProblem`] is about. Other errors stay as they are.
    pub(super) fn at(self, path: &[u8]) -> Self {
        match self {
            Self::Problem(problem) => Self::Path { path: one_line(path), problem },
            other => other,
        }
    }
}

impl From<BadNode> for Error {
    fn from(bad: BadNode) -> Self {
        Self::Damaged(format!("block {} of a folder {}", bad.node, bad.problem))
    }
}

/// Untrusted bytes as text that cannot break a line or steer a terminal.
pub(super) fn one_line(bytes: &[u8]) -> String {
    let escaped = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
    String::from_utf8_lossy(bytes).chars().take(super::MAX_PATH).map(escaped).collect()
}
