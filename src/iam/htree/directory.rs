//! An htree by name, on top of the generic cursor.

use std::sync::Arc;

use super::format::Htree;
use super::{AS_IT_IS, Blocks, Entry, Fold, Hash, Parameters};
use crate::iam::error::Outcome;
use crate::iam::index::{write_index, write_leaf};
use crate::iam::{Access, Attached, Container, Cursor, Error, FIRST_LEAF, Format, Moving, Place, ROOT, Refusal};
use crate::node::{NodeRead, NodeWrite};

/// An indexed directory. Each node of its store is one block of the directory.
#[derive(Clone, Debug)]
pub struct Directory {
    format: Arc<Htree>,
    container: Container,
}

impl Directory {
    /// Makes an empty directory in an empty file, for a file system with `filetype`.
    pub fn create<S: NodeWrite + ?Sized>(
        store: &mut S,
        hash: Hash,
        parameters: &Parameters,
        inode: u32,
        parent: u32,
    ) -> Outcome<Self, S> {
        let format = Htree::new(store.node_size(), hash, parameters).ok_or(Refusal::Sizes)?;
        if inode == 0 || parent == 0 {
            return Err(Refusal::Record.into());
        }
        let blocks = Blocks { checksum_seed: parameters.checksum_seed };
        let first = blocks.first(store.node_size(), inode, parent, true);
        let gap = format.root_gap(&first, &blocks.records(&first).map_err(|problem| Error::damage(ROOT, problem))?);
        let format = Arc::new(format);
        Ok(Self { container: Container::create(store, format.clone(), &gap)?, format })
    }

    /// Turns a linear directory of one block into an indexed one. The caller sets the inode's index flag.
    pub fn index<S: NodeWrite + ?Sized>(store: &mut S, hash: Hash, parameters: &Parameters) -> Outcome<Self, S> {
        Self::index_folded(store, hash, parameters, AS_IT_IS)
    }

    pub(crate) fn index_folded<S: NodeWrite + ?Sized>(
        store: &mut S,
        hash: Hash,
        parameters: &Parameters,
        fold: Fold,
    ) -> Outcome<Self, S> {
        let mut format = Htree::new(store.node_size(), hash, parameters).ok_or(Refusal::Sizes)?;
        format.fold = fold;
        if store.node_count() != 1 {
            return Err(Refusal::UnknownFormat.into());
        }
        let first = store.read(ROOT).map_err(Error::Store)?.into_owned();
        let blocks = Blocks { checksum_seed: parameters.checksum_seed };
        let records = blocks.records(&first).map_err(|problem| Error::damage(ROOT, problem))?;
        let name = |record: &std::ops::Range<usize>| Blocks::entry(&first[record.clone()]).name;
        if !records.iter().take(2).map(name).eq([&b"."[..], b".."]) {
            return Err(Error::damage(ROOT, "does not start with . and .."));
        }
        let (dots, names) = records.split_at(2);
        let mut keyed: Vec<_> = names.iter().map(|record| (format.key(name(record)), &first[record.clone()])).collect();
        keyed.sort_by(|one, other| format.compare(&one.0, &other.0));
        let pairs: Vec<_> = keyed.iter().map(|(key, record)| (&key[..], *record)).collect();
        store.allocate().map_err(Error::Store)?;
        write_leaf(store, &format, FIRST_LEAF, &pairs)?;
        let entry = format.description().first_entry(FIRST_LEAF);
        write_index(store, &format, ROOT, &format.root_gap(&first, dots), &entry)?;
        Ok(Self::new(format))
    }

    /// Opens an indexed directory. Its root names the hash.
    pub fn open<S: NodeRead + ?Sized>(store: &S, parameters: &Parameters) -> Outcome<Self, S> {
        Self::open_folded(store, parameters, AS_IT_IS)
    }

    pub(crate) fn open_folded<S: NodeRead + ?Sized>(
        store: &S,
        parameters: &Parameters,
        fold: Fold,
    ) -> Outcome<Self, S> {
        let root = store.read(ROOT).map_err(Error::Store)?;
        let format = Htree::recognize(&root, parameters).map_err(|problem| Error::damage(ROOT, problem))?;
        let mut format = format.ok_or(Refusal::UnknownFormat)?;
        format.fold = fold;
        Ok(Self::new(format))
    }

    fn new(format: Htree) -> Self {
        let format = Arc::new(format);
        Self { container: Container { format: format.clone() }, format }
    }

    /// The directory as a container, to list or verify it.
    pub fn container(&self) -> &Container {
        &self.container
    }

    /// The key of a name.
    pub fn key(&self, name: &[u8]) -> [u8; 4] {
        self.format.key(name)
    }

    /// The inode that has this name.
    pub fn lookup<S: NodeRead + ?Sized>(&self, store: &S, name: &[u8]) -> Outcome<Option<u32>, S> {
        Ok(self.find(store, name)?.map(|cursor| Blocks::entry(cursor.record()).inode))
    }

    /// Adds an entry. Returns false, and changes nothing, if its name is taken.
    pub fn insert<S: NodeWrite + ?Sized>(&self, store: &mut S, entry: Entry<'_>) -> Outcome<bool, S> {
        let (key, record) = (self.key(entry.name), entry.to_record());
        match self.container.fixed_cursor(&mut *store).seek(&key)? {
            Place::Attached(cursor) if cursor.key() == key => {}
            place => return place.insert(&key, &record).map(|_| true),
        }
        if self.find(&*store, entry.name)?.is_some() {
            return Ok(false);
        }
        self.container.fixed_cursor(store).seek_last(&key)?.insert(&key, &record).map(|_| true)
    }

    /// Removes a name, and returns the inode that had it. As in Linux, no block is given back.
    pub fn remove<S: NodeWrite + ?Sized>(&self, store: &mut S, name: &[u8]) -> Outcome<Option<u32>, S> {
        let Some(cursor) = self.find(store, name)? else { return Ok(None) };
        let inode = Blocks::entry(cursor.record()).inode;
        cursor.into_fixed().delete().map(|()| Some(inode))
    }

    fn find<A: Access>(&self, access: A, name: &[u8]) -> Outcome<Option<Cursor<'_, A, Moving, Attached>>, A::Store> {
        let (key, fold) = (self.key(name), self.format.fold);
        let name = fold(name);
        let mut next = self.container.cursor(access).find(&key)?;
        while let Some(cursor) = next.take_if(|cursor| fold(Blocks::entry(cursor.record()).name) != name) {
            next = cursor.advance()?.filter(|cursor| cursor.key() == key);
        }
        Ok(next)
    }
}
