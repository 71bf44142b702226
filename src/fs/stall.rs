//! Why an operation cannot run yet.

use super::error::{Error, ErrorKind};
use crate::iam;
use crate::node::BadNode;
use crate::softdep::{Dep, PageId};

pub(crate) type Try<T> = Result<T, Stall>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Need {
    /// This many more than are spoken for.
    Fragments(u64),
    Blocks,
    Inode,
}

#[derive(Debug)]
pub(crate) enum Stall {
    /// The first page is needed. The others are read beside it, since they are likely to be.
    Load(Vec<PageId>),
    Durable(Dep),
    Space(Need),
    /// Unwritten changes fill their share of the cache.
    Pressure,
    /// Another task is in the way, and will signal progress.
    Busy,
    Failed(Error),
}

impl Stall {
    pub(crate) fn refuse(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self::Failed(Error::new(kind, message))
    }

    pub(crate) fn damaged(what: impl std::fmt::Display) -> Self {
        Self::Failed(Error::damaged(what))
    }

    /// Runs `check` on every item, and asks for all the missing pages at once.
    pub(crate) fn gather<T>(items: impl IntoIterator<Item = T>, mut check: impl FnMut(T) -> Try<()>) -> Try<()> {
        let mut missing = Vec::new();
        for item in items {
            match check(item) {
                Err(Self::Load(pages)) => missing.extend(pages),
                other => other?,
            }
        }
        if missing.is_empty() { Ok(()) } else { Err(Self::Load(missing)) }
    }
}

impl From<Error> for Stall {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

impl From<BadNode> for Stall {
    fn from(fault: BadNode) -> Self {
        Self::damaged(format_args!("a tree's {fault}"))
    }
}

impl From<iam::Error<Self>> for Stall {
    fn from(error: iam::Error<Self>) -> Self {
        match error {
            iam::Error::Store(stall) => stall,
            iam::Error::Refused(refusal) => Self::damaged(format_args!("the object index: {refusal}")),
        }
    }
}
