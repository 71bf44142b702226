//! The two ways in which an operation fails.

use crate::node::{BadNode, NodeNumber};

/// Why an operation failed. `E` is the store's error type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error<E> {
    /// An error of the store, unchanged, or damage as its [`BadNode`]. Drop the transaction.
    #[error(transparent)]
    Store(E),
    /// The request cannot be met. Nothing has changed.
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// Why a request cannot be met.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    /// No format knows the root node.
    #[error("the file is not a container of any known format")]
    UnknownFormat,
    /// A container is created in an empty file only.
    #[error("the file for a new container is not empty")]
    NotEmpty,
    /// A node must hold two records, and the root three index entries.
    #[error("the key, record and pointer sizes do not suit the node size")]
    Sizes,
    /// The key is longer or shorter than the container's keys.
    #[error("the key has the wrong size for this container")]
    Key,
    /// The record has the wrong size, or does not belong under its key.
    #[error("the record does not suit this container")]
    Record,
    /// The key does not sort between the cursor's record and the next.
    #[error("the key does not belong at the cursor")]
    Order,
    /// The tree is at its greatest height, or its pointers cannot reach another node.
    #[error("the container is full")]
    Full,
    /// Only keys of up to 8 bytes fit in a stored position.
    #[error("the keys are too long for a stored position")]
    Position,
}

impl<E: From<BadNode>> Error<E> {
    /// The store's error, with a refusal as damage to the root: for a caller whose requests suit any sound container.
    pub fn into_store_error(self) -> E {
        match self {
            Self::Store(error) => error,
            Self::Refused(refusal) => BadNode::new(super::ROOT, refusal.to_string()).into(),
        }
    }

    pub(super) fn damage(node: NodeNumber, problem: &'static str) -> Self {
        Self::Store(BadNode::new(node, problem).into())
    }
}

/// The result of an operation on a store `S`.
pub(super) type Outcome<T, S> = Result<T, Error<<S as crate::node::NodeRead>::Error>>;
