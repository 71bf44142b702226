//! A container, and the simple interface on top of cursors.

use std::marker::PhantomData;
use std::sync::Arc;

use super::error::Outcome;
use super::index::{write_index, write_leaf};
use super::registry::Registered;
use super::{
    Access, Description, Detached, Error, FIRST_LEAF, Fixed, Format, Moving, Place, ROOT, Recognizer, Refusal,
};
use crate::node::{NodeRead, NodeWrite};

/// The format of a file of nodes. It holds nothing of the contents, so it stays valid across transactions.
///
/// Use it only with the file that it was created in or opened from.
#[derive(Clone, Debug)]
pub struct Container {
    pub(super) format: Arc<dyn Format>,
}

impl Container {
    /// Makes an empty container of any format in an empty file. `root_gap` is what the root starts with.
    pub fn create<S: NodeWrite + ?Sized>(store: &mut S, format: Arc<dyn Format>, root_gap: &[u8]) -> Outcome<Self, S> {
        let sizes = format.description();
        if !sizes.suits(store.node_size()) || root_gap.len() != sizes.root_gap {
            return Err(Refusal::Sizes.into());
        }
        if store.node_count() != 0 {
            return Err(Refusal::NotEmpty.into());
        }
        for _ in [ROOT, FIRST_LEAF] {
            store.allocate().map_err(Error::Store)?;
        }
        write_index(store, &*format, ROOT, root_gap, &sizes.first_entry(FIRST_LEAF))?;
        write_leaf(store, &*format, FIRST_LEAF, &[])?;
        Ok(Self { format })
    }

    /// Recognises an lfix container, or one of a [registered](super::register) format. It reads one node.
    pub fn open<S: NodeRead + ?Sized>(store: &S) -> Outcome<Self, S> {
        Self::open_as(store, &Registered)
    }

    /// Recognises a container of one format: for one that needs facts from outside the file, as htree does.
    pub fn open_as<S: NodeRead + ?Sized>(store: &S, recognizer: &dyn Recognizer) -> Outcome<Self, S> {
        if store.node_count() == 0 {
            return Err(Refusal::UnknownFormat.into());
        }
        let root = store.read(ROOT).map_err(Error::Store)?;
        match recognizer.recognize(&root).map_err(|problem| Error::damage(ROOT, problem))? {
            Some(format) if format.description().suits(root.len()) => Ok(Self { format }),
            Some(_) => Err(Refusal::Sizes.into()),
            None => Err(Refusal::UnknownFormat.into()),
        }
    }

    /// The format's name and sizes.
    pub fn description(&self) -> &Description {
        self.format.description()
    }

    /// The size of every key.
    pub fn key_size(&self) -> usize {
        self.description().key_size
    }

    /// The size of a record, or the largest size if they vary.
    pub fn record_size(&self) -> usize {
        self.description().record_size
    }

    /// A cursor that can move. It reads through `&S`, and also writes through `&mut S`.
    pub fn cursor<A: Access>(&self, access: A) -> Detached<'_, A, Moving> {
        Detached { access, format: &*self.format, moves: PhantomData }
    }

    /// A cursor that stays where it is placed.
    pub fn fixed_cursor<A: Access>(&self, access: A) -> Detached<'_, A, Fixed> {
        Detached { access, format: &*self.format, moves: PhantomData }
    }

    /// The first record with `key`.
    pub fn lookup<S: NodeRead + ?Sized>(&self, store: &S, key: &[u8]) -> Outcome<Option<Vec<u8>>, S> {
        Ok(self.fixed_cursor(store).find(key)?.map(|cursor| cursor.record().to_vec()))
    }

    /// Adds a record. Returns false, and changes nothing, if `key` has one. Cursors can add duplicates.
    pub fn insert<S: NodeWrite + ?Sized>(&self, store: &mut S, key: &[u8], record: &[u8]) -> Outcome<bool, S> {
        match self.fixed_cursor(store).seek(key)? {
            Place::Attached(cursor) if cursor.is_on_key(key) => Ok(false),
            place => place.insert(key, record).map(|_| true),
        }
    }

    /// Replaces the first record with `key`. Returns false if there is none.
    pub fn update<S: NodeWrite + ?Sized>(&self, store: &mut S, key: &[u8], record: &[u8]) -> Outcome<bool, S> {
        let Some(mut cursor) = self.fixed_cursor(store).find(key)? else { return Ok(false) };
        cursor.set_record(record).map(|()| true)
    }

    /// Deletes the first record with `key`. Returns false if there is none. It never allocates a node.
    pub fn delete<S: NodeWrite + ?Sized>(&self, store: &mut S, key: &[u8]) -> Outcome<bool, S> {
        let Some(cursor) = self.fixed_cursor(store).find(key)? else { return Ok(false) };
        cursor.delete().map(|()| true)
    }
}
