//! Transactions on an index, for users of the library.

use std::borrow::Cow;

use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::file::File;
use crate::fs::format::{InodeKind, InodeNumber};
use crate::fs::stall::{Stall, Try};
use crate::fs::state::State;
use crate::fs::tree::{Priority, TreeView};
use crate::iam;
use crate::node::{BadNode, NodeNumber, NodeRead, NodeWrite};

/// The nodes of an index, as one transaction sees them.
pub struct Transaction<'a>(TreeView<'a>);

/// Why a transaction stopped: an error, or a node that is not cached yet. Pass it on with `?`.
#[derive(Debug)]
pub struct Interruption(Stall);

impl From<BadNode> for Interruption {
    fn from(fault: BadNode) -> Self {
        Self(fault.into())
    }
}

impl From<Error> for Interruption {
    fn from(error: Error) -> Self {
        Self(error.into())
    }
}

impl From<iam::Error<Self>> for Interruption {
    fn from(error: iam::Error<Self>) -> Self {
        match error {
            iam::Error::Store(interruption) => interruption,
            iam::Error::Refused(refusal) => Self(Stall::refuse(ErrorKind::Invalid, refusal.to_string())),
        }
    }
}

fn begin(state: &State, index: InodeNumber) -> Try<Transaction<'_>> {
    if state.store.inode(index)?.kind != InodeKind::Index {
        return Err(Stall::refuse(ErrorKind::Invalid, "it is not an index"));
    }
    state.trees.view(&state.store, index).map(Transaction)
}

impl File {
    /// Reads an index, beside any number of other readers. `work` runs again after each node that had to be
    /// loaded, and must not call the engine.
    pub async fn query<T>(&self, mut work: impl FnMut(&Transaction<'_>) -> Result<T, Interruption>) -> Result<T> {
        self.driver().look(|state| work(&begin(state, self.number())?).map_err(|stopped| stopped.0)).await
    }

    /// As [`Self::query`], and `work` may change the index. Only a run that succeeds takes effect, and a crash
    /// keeps all of it or none.
    pub async fn transact<T>(
        &self,
        mut work: impl FnMut(&mut Transaction<'_>) -> Result<T, Interruption>,
    ) -> Result<T> {
        let change = self.driver().change(|state| {
            state.store.begin_change()?;
            let mut transaction = begin(state, self.number())?;
            let result = work(&mut transaction).map_err(|stopped| stopped.0)?;
            let changes = vec![transaction.0.finish()];
            state.trees.admit(&mut state.store, &mut state.space, &changes, 0, Priority::Ordinary)?;
            state.trees.apply_all(&mut state.store, &mut state.space, changes);
            Ok(result)
        });
        change.await
    }
}

impl NodeRead for Transaction<'_> {
    type Error = Interruption;

    fn node_size(&self) -> usize {
        self.0.node_size()
    }

    fn node_count(&self) -> NodeNumber {
        self.0.node_count()
    }

    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, Interruption> {
        self.0.read(node).map_err(Interruption)
    }

    fn inline(&self) -> &[u8] {
        self.0.inline()
    }

    fn inline_capacity(&self) -> usize {
        self.0.inline_capacity()
    }
}

impl NodeWrite for Transaction<'_> {
    fn write(&mut self, node: NodeNumber, bytes: Vec<u8>) -> Result<(), Interruption> {
        self.0.write(node, bytes).map_err(Interruption)
    }

    fn allocate(&mut self) -> Result<NodeNumber, Interruption> {
        self.0.allocate().map_err(Interruption)
    }

    fn free(&mut self, node: NodeNumber) -> Result<(), Interruption> {
        self.0.free(node).map_err(Interruption)
    }

    fn set_inline(&mut self, bytes: Vec<u8>) -> Result<(), Interruption> {
        self.0.set_inline(bytes).map_err(Interruption)
    }
}
