//! Cursors. Their states and rights are types, so a call that the design forbids does not compile.

use std::marker::PhantomData;

use super::error::Outcome;
use super::path::{Path, Target};
use super::{Access, Format, Refusal};
use crate::node::NodeWrite;

/// The right to move from record to record.
#[derive(Debug)]
pub enum Moving {}

/// No right to move: the cursor stays where it was placed.
///
/// ```compile_fail,E0599
/// # use softpool::{iam::Container, node::MemoryStore};
/// # fn demo(container: Container, store: MemoryStore) {
/// container.fixed_cursor(&store).find(b"key").unwrap().unwrap().advance();
/// # }
/// ```
#[derive(Debug)]
pub enum Fixed {}

/// The state of a cursor that is on a record.
#[derive(Debug)]
pub enum Attached {}

/// The state of a cursor that is before the first record of a leaf, or in an empty leaf. It has no record.
///
/// ```compile_fail,E0599
/// # use softpool::{iam::{Container, Place}, node::MemoryStore};
/// # fn demo(container: Container, store: MemoryStore) {
/// if let Ok(Place::Skewed(cursor)) = container.cursor(&store).seek(b"key") {
///     cursor.record();
/// }
/// # }
/// ```
#[derive(Debug)]
pub enum Skewed {}

/// A cursor that has no place yet. `A` is `&S` or `&mut S`, and `M` is [`Moving`] or [`Fixed`].
pub struct Detached<'c, A, M> {
    pub(super) access: A,
    pub(super) format: &'c dyn Format,
    pub(super) moves: PhantomData<M>,
}

/// A cursor with a place, in the state [`Attached`] or [`Skewed`]. It writes only if `A` is `&mut S`:
///
/// ```compile_fail,E0599
/// # use softpool::{iam::Container, node::MemoryStore};
/// # fn demo(container: Container, store: MemoryStore) {
/// container.cursor(&store).first().unwrap().unwrap().delete();
/// # }
/// ```
pub struct Cursor<'c, A: Access, M, State> {
    path: Path<'c, A>,
    marks: PhantomData<(M, State)>,
}

/// A cursor in either of the states that a search can end in.
pub enum Place<'c, A: Access, M> {
    /// On a record. An insertion goes after it.
    Attached(Cursor<'c, A, M, Attached>),
    /// At the start of a leaf. An insertion goes first in it.
    Skewed(Cursor<'c, A, M, Skewed>),
}

/// A cursor on a record, or `None` for one that found no record and has let go of the store.
type Found<'c, A, M> = Outcome<Option<Cursor<'c, A, M, Attached>>, <A as Access>::Store>;

impl<'c, A: Access, M> Detached<'c, A, M> {
    /// Goes to the first record with `key`. If there is none, it goes to where that record would be inserted: onto
    /// the leaf's last record with a lesser key, or skewed if the leaf has none.
    pub fn seek(self, key: &[u8]) -> Outcome<Place<'c, A, M>, A::Store> {
        let path = self.search(Target::Before(key))?;
        Ok(if path.is_on_key(key) { Place::Attached(Cursor::new(path)) } else { Place::before(path) })
    }

    /// Goes to where a record would be inserted to follow all others with `key`.
    pub fn seek_last(self, key: &[u8]) -> Outcome<Place<'c, A, M>, A::Store> {
        self.search(Target::After(key)).map(Place::before)
    }

    /// Goes to the first record with `key`, if there is one.
    pub fn find(self, key: &[u8]) -> Found<'c, A, M> {
        let path = self.search(Target::Before(key))?;
        Ok(path.is_on_key(key).then(|| Cursor::new(path)))
    }

    fn search(self, target: Target<'_>) -> Outcome<Path<'c, A>, A::Store> {
        if let Target::Before(key) | Target::After(key) = target {
            check_key(self.format, key)?;
        }
        Path::search(self.access, self.format, target)
    }
}

impl<'c, A: Access> Detached<'c, A, Moving> {
    /// Goes to the container's first record.
    pub fn first(self) -> Found<'c, A, Moving> {
        settled(self.search(Target::Start)?)
    }

    /// Goes to the first record whose key is `key` or greater.
    pub fn at_least(self, key: &[u8]) -> Found<'c, A, Moving> {
        settled(self.search(Target::Before(key))?)
    }

    /// Returns to a stored [`position`](Cursor::position): to the first record with that key, or else the next.
    pub fn resume(self, position: u64) -> Found<'c, A, Moving> {
        let bytes = position.to_le_bytes();
        let key = bytes.get(..self.format.description().key_size).ok_or(Refusal::Position)?;
        self.at_least(key)
    }
}

impl<'c, A: Access, M> Place<'c, A, M> {
    fn before(mut path: Path<'c, A>) -> Self {
        if path.at == 0 {
            return Self::Skewed(Cursor::new(path));
        }
        path.at -= 1;
        Self::Attached(Cursor::new(path))
    }
}

impl<'c, 'a, S: NodeWrite + ?Sized, M> Place<'c, &'a mut S, M> {
    /// Inserts in either state. The key that was sought is always in order.
    pub fn insert(self, key: &[u8], record: &[u8]) -> Outcome<Cursor<'c, &'a mut S, M, Attached>, S> {
        match self {
            Self::Attached(cursor) => cursor.insert(key, record),
            Self::Skewed(cursor) => cursor.insert(key, record),
        }
    }
}

impl<'c, A: Access, M, State> Cursor<'c, A, M, State> {
    fn new(path: Path<'c, A>) -> Self {
        Self { path, marks: PhantomData }
    }

    /// Gives up the right to move.
    pub fn into_fixed(self) -> Cursor<'c, A, Fixed, State> {
        Cursor::new(self.path)
    }

    /// Gives up the place, but keeps the store and the rights for another search.
    pub fn detach(self) -> Detached<'c, A, M> {
        Detached { access: self.path.access, format: self.path.format, moves: PhantomData }
    }
}

impl<A: Access, M> Cursor<'_, A, M, Attached> {
    /// The key under the cursor.
    pub fn key(&self) -> &[u8] {
        self.path.leaf.key(self.path.at)
    }

    /// The record under the cursor.
    pub fn record(&self) -> &[u8] {
        &self.path.leaf.bytes[self.path.leaf.slots.range(self.path.at)]
    }

    /// The key as a number to [`resume`](Detached::resume) from. It stays valid while the container changes.
    pub fn position(&self) -> Result<u64, Refusal> {
        let mut bytes = [0; 8];
        bytes.get_mut(..self.key().len()).ok_or(Refusal::Position)?.copy_from_slice(self.key());
        Ok(u64::from_le_bytes(bytes))
    }

    pub(super) fn is_on_key(&self, key: &[u8]) -> bool {
        self.path.is_on_key(key)
    }
}

impl<'c, A: Access> Cursor<'c, A, Moving, Attached> {
    /// Moves to the next record.
    pub fn advance(mut self) -> Found<'c, A, Moving> {
        self.path.at += 1;
        settled(self.path)
    }
}

impl<'c, A: Access> Cursor<'c, A, Moving, Skewed> {
    /// Moves to the first record after the cursor.
    pub fn advance(self) -> Found<'c, A, Moving> {
        settled(self.path)
    }
}

impl<'c, 'a, S: NodeWrite + ?Sized, M> Cursor<'c, &'a mut S, M, Attached> {
    /// Replaces the record under the cursor with one of the same size.
    pub fn set_record(&mut self, record: &[u8]) -> Outcome<(), S> {
        if record.len() != self.record().len() || !self.path.format.accepts(self.key(), record) {
            return Err(Refusal::Record.into());
        }
        let path = &mut self.path;
        path.format.replace(&mut path.leaf.bytes, &path.leaf.slots, path.at, record);
        path.save_leaf()
    }

    /// Inserts after the record under the cursor, and moves onto the new one. `key` may equal either neighbour's.
    pub fn insert(mut self, key: &[u8], record: &[u8]) -> Outcome<Self, S> {
        self.path.at += 1;
        inserted(self.path, key, record)
    }
}

impl<'c, 'a, S: NodeWrite + ?Sized, M> Cursor<'c, &'a mut S, M, Skewed> {
    /// Inserts at the cursor, and moves onto the new record. A key less than the one sought may be refused.
    pub fn insert(self, key: &[u8], record: &[u8]) -> Outcome<Cursor<'c, &'a mut S, M, Attached>, S> {
        inserted(self.path, key, record)
    }
}

impl<'c, 'a, S: NodeWrite + ?Sized> Cursor<'c, &'a mut S, Moving, Attached> {
    /// Deletes the record under the cursor, and moves to the next.
    pub fn delete(mut self) -> Found<'c, &'a mut S, Moving> {
        if self.path.remove()? { settled(self.path) } else { Ok(None) }
    }
}

impl<S: NodeWrite + ?Sized> Cursor<'_, &mut S, Fixed, Attached> {
    /// Deletes the record under the cursor.
    pub fn delete(mut self) -> Outcome<(), S> {
        self.path.remove().map(drop)
    }
}

fn settled<A: Access>(mut path: Path<'_, A>) -> Found<'_, A, Moving> {
    Ok(path.settle()?.then(|| Cursor::new(path)))
}

fn inserted<'c, 'a, S: NodeWrite + ?Sized, M>(
    mut path: Path<'c, &'a mut S>,
    key: &[u8],
    record: &[u8],
) -> Outcome<Cursor<'c, &'a mut S, M, Attached>, S> {
    check_key(path.format, key)?;
    if !path.format.accepts(key, record) {
        return Err(Refusal::Record.into());
    }
    path.insert((key, record))?;
    Ok(Cursor::new(path))
}

fn check_key(format: &dyn Format, key: &[u8]) -> Result<(), Refusal> {
    if key.len() == format.description().key_size { Ok(()) } else { Err(Refusal::Key) }
}
