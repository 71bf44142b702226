//! A cursor's hold on its store: shared to read, exclusive to write.

use std::borrow::Cow;
use std::ops::Deref;

use crate::node::{NodeNumber, NodeRead};

mod sealed {
    pub trait Sealed {}
    impl<S: ?Sized> Sealed for &S {}
    impl<S: ?Sized> Sealed for &mut S {}
}

/// `&S` or `&mut S`, for a store `S`. Only a cursor on `&mut S` has the right to write.
pub trait Access: sealed::Sealed {
    /// The store.
    type Store: NodeRead + ?Sized;
    /// The leaf under a cursor: a reader borrows it, and a writer has a copy.
    #[doc(hidden)]
    type Pinned: Deref<Target = [u8]>;

    #[doc(hidden)]
    fn store(&self) -> &Self::Store;

    #[doc(hidden)]
    fn pin(&self, node: NodeNumber) -> Result<Self::Pinned, <Self::Store as NodeRead>::Error>;
}

impl<'a, S: NodeRead + ?Sized> Access for &'a S {
    type Store = S;
    type Pinned = Cow<'a, [u8]>;

    fn store(&self) -> &S {
        self
    }

    fn pin(&self, node: NodeNumber) -> Result<Cow<'a, [u8]>, S::Error> {
        S::read(self, node)
    }
}

impl<S: NodeRead + ?Sized> Access for &mut S {
    type Store = S;
    type Pinned = Vec<u8>;

    fn store(&self) -> &S {
        self
    }

    fn pin(&self, node: NodeNumber) -> Result<Vec<u8>, S::Error> {
        S::read(self, node).map(Cow::into_owned)
    }
}
