//! An attached volume or snapshot.

use std::hash::Hasher;
use std::sync::Arc;

use siphasher::sip::SipHasher13;

use super::Pool;
use super::name::Name;
use super::resolve::{find, home_of, is_snapshot, text_of};
use super::users::{Hold, User};
use crate::fs::format::{Cookie, Fid, Flags, Inode};
use crate::fs::{Error, ErrorKind, Extent, File, Namespace, Result, Side, Try, ZeroMode};
use crate::runtime::{Buffer, Memory};

/// Keeps the list of metadata contexts within what clients accept.
const MOST_TAGS: usize = 1024;

/// A volume or snapshot, open for I/O. Its name, size and marks are those of the moment it was attached.
///
/// Requests may be in flight together, on any threads. Overlapping writes land in the order of their first poll.
#[derive(Clone)]
pub struct Volume {
    file: File,
    name: String,
    id: Fid,
    size: u64,
    flags: Flags,
    /// The volume whose snapshots are this one's siblings.
    home: Cookie,
    /// It has no name, so nobody can read it after a crash.
    is_scratch: bool,
    _hold: Option<Arc<Hold>>,
}

pub(super) fn id_of(file: Cookie, inode: &Inode) -> Fid {
    inode.fid.unwrap_or(Fid::igif(file))
}

impl Pool {
    /// Opens a volume or snapshot. With a `client` it counts as in use by that client until it is dropped, and so
    /// cannot be removed or reverted.
    pub async fn attach(&self, name: &str, client: Option<&str>) -> Result<Volume> {
        let name = Name::parse(name)?;
        let (path, user) = (self.spell_out(name).await?, client.map(|client| User::Client(client.into())));
        let attach = self.driver().change(|state| {
            let (file, inode) = find(state.namespace(), name)?;
            let home = if is_snapshot(&inode) { home_of(state.namespace(), &inode)?.0 } else { file };
            let hold = user.as_ref().map(|user| self.take_hold(file, name.text(), user)).transpose()?;
            Ok(Volume::new(File::open(self.driver(), state, file), &inode, path.clone(), home, hold))
        });
        attach.await
    }
}

impl Volume {
    fn new(file: File, inode: &Inode, name: String, home: Cookie, hold: Option<Hold>) -> Self {
        Self {
            id: id_of(file.cookie(), inode),
            file,
            name,
            size: inode.size,
            flags: inode.flags,
            home,
            is_scratch: false,
            _hold: hold.map(Arc::new),
        }
    }

    pub(super) fn scratch(file: File, inode: &Inode, source: &str) -> Self {
        let (name, home) = (format!("{source}@scratch-{}", id_of(file.cookie(), inode)), file.cookie());
        Self { is_scratch: true, ..Self::new(file, inode, name, home, None) }
    }

    /// The same, with the size and marks of this moment.
    pub(crate) async fn refreshed(&self) -> Result<Self> {
        let inode = self.file.inode().await?;
        Ok(Self { size: inode.size, flags: inode.flags, ..self.clone() })
    }

    /// Tells it from other volumes, and `with_contents` from what a revert or `files put` would make of it. Writes
    /// change it too, but only some.
    pub(crate) async fn fingerprint(&self, with_contents: bool) -> Result<u64> {
        let fingerprint = self.file.driver().look(|state| {
            let (inode, mut hasher) = (state.store.inode(self.file.number())?, SipHasher13::new());
            hasher.write(&state.store.superblock().uuid);
            hasher.write(&self.id.to_key());
            inode.roots.iter().filter(|_| with_contents).for_each(|root| hasher.write(&root.0.to_le_bytes()));
            Ok(hasher.finish())
        });
        fingerprint.await
    }

    /// Its path, with the tag if it is a snapshot.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its id, without the `id:`.
    pub fn id(&self) -> String {
        self.id.to_string()
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Whether it is a snapshot, is marked read-only, or lies in a pool that is open only to be read.
    pub fn is_read_only(&self) -> bool {
        self.flags.has(Flags::FROZEN) || self.flags.has(Flags::READ_ONLY) || self.file.driver().is_read_only()
    }

    /// Whether it is marked for several writing hosts.
    pub fn is_shared(&self) -> bool {
        self.flags.has(Flags::MANY_WRITERS)
    }

    /// Reads any range within the size.
    pub fn read(&self, offset: u64, length: usize) -> impl Future<Output = Result<Buffer>> {
        self.file.read(offset, length)
    }

    /// Writes any range within the size. After an error, each sector holds its old or its new contents.
    pub fn write(&self, offset: u64, data: Buffer) -> impl Future<Output = Result<()>> {
        self.file.overwrite(offset, data)
    }

    /// Fills `pieces`, one after the other, with the bytes from `offset` on, and hands them back.
    ///
    /// The device writes straight into them if the offset, and each piece's address and length, are multiples of its
    /// sector size; 4096 always is. If the future is dropped, the pieces are dropped once the device is done with them.
    pub async fn read_into<P: AsMut<[u8]> + Send + 'static>(
        &self,
        offset: u64,
        pieces: Vec<P>,
    ) -> (Result<()>, Vec<P>) {
        Memory::lend_mut(pieces, |memory| self.file.read_into(offset, memory)).await
    }

    /// Writes `pieces`, one after the other, from `offset` on, and hands them back. See [`Self::read_into`].
    pub async fn write_from<P: AsRef<[u8]> + Send + 'static>(
        &self,
        offset: u64,
        pieces: Vec<P>,
    ) -> (Result<()>, Vec<P>) {
        Memory::lend(pieces, |memory| self.file.overwrite_from(offset, memory)).await
    }

    /// For a client. A command reads each byte once, and passes the read cache by.
    pub(crate) fn read_cached(&self, offset: u64, length: usize) -> impl Future<Output = Result<Buffer>> {
        self.file.read_cached(offset, length)
    }

    /// The same, into the client's memory.
    pub(crate) fn read_memory(&self, offset: u64, memory: Memory) -> impl Future<Output = Result<()>> {
        self.file.read_cached_into(offset, memory)
    }

    /// `flush_follows` is a hint.
    pub(crate) async fn write_memory(&self, offset: u64, data: Memory, flush_follows: bool) -> Result<()> {
        match flush_follows && !self.is_scratch {
            // Boxed, so that it does not set the size of every write's future.
            true => Box::pin(self.file.overwrite_before_sync(offset, data)).await,
            false => self.file.overwrite_from(offset, data).await,
        }
    }

    /// Makes durable every write that has returned, through any handle of this volume.
    pub async fn flush(&self) -> Result<()> {
        if self.is_scratch { Ok(()) } else { self.file.sync().await }
    }

    /// Makes a range read as zeroes.
    pub async fn zero(&self, offset: u64, length: u64, mode: ZeroMode) -> Result<()> {
        self.file.zero(offset, length, mode).await
    }

    /// Frees a range, which then reads as zeroes. On a full pool it leaves alone what is shared.
    pub async fn trim(&self, offset: u64, length: u64) -> Result<()> {
        self.file.trim(offset, length).await
    }

    /// Brings the map of a range into the cache.
    pub async fn prefetch(&self, offset: u64, length: u64) -> Result<()> {
        self.file.prefetch(offset, length).await
    }

    /// The mapped and unmapped stretches from `offset` on: at most `limit`, and no further than `length`.
    pub async fn allocation(&self, offset: u64, length: u64, limit: usize) -> Result<Vec<Extent>> {
        self.file.allocation(offset, length, limit).await
    }

    pub(crate) async fn changes_since(
        &self,
        base: &Self,
        offset: u64,
        length: u64,
        limit: usize,
    ) -> Result<Vec<Extent>> {
        self.file.changes_since(&base.file, offset, length, limit).await
    }

    fn tag_directory(&self, names: Namespace<'_>) -> Try<Option<Cookie>> {
        Ok(names.current(self.home)?.map(|_| names.side(self.home, Side::Snapshots)).transpose()?.flatten())
    }

    /// The tags of its volume's snapshots, or of the first 1024.
    pub(crate) async fn snapshot_tags(&self) -> Result<Vec<String>> {
        let tags = self.file.driver().look(|state| {
            let tags = self.tag_directory(state.namespace())?;
            tags.map_or(Ok(Vec::new()), |tags| state.namespace().children_of(tags, None, MOST_TAGS))
        });
        Ok(tags.await?.iter().map(|(tag, _)| text_of(tag)).collect())
    }

    /// The snapshot `tag` of its volume.
    pub(crate) async fn sibling(&self, tag: &str) -> Result<Self> {
        let (driver, volume) =
            (self.file.driver(), self.name.split_once('@').map_or(&*self.name, |(volume, _)| volume));
        let sibling = driver.change(|state| {
            let tags = self.tag_directory(state.namespace())?;
            let found = tags.map(|tags| state.namespace().lookup(tags, tag.as_bytes())).transpose()?.flatten();
            Ok(found.map(|(file, inode)| {
                Self::new(File::open(driver, state, file), &inode, format!("{volume}@{tag}"), self.home, None)
            }))
        });
        sibling.await?.ok_or_else(|| Error::new(ErrorKind::NotFound, format!("{volume:?} has no snapshot {tag:?}")))
    }
}
