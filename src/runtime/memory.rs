//! The memory of one transfer: any number of pieces, each kept alive for as long as a device may reach it.
#![allow(unsafe_code)]

use std::ptr::NonNull;
use std::sync::Arc;

use parking_lot::Mutex;
use smallvec::SmallVec;

use super::buffer::{Buffer, Share};
use super::mapping::Mapping;

#[derive(Clone)]
#[allow(dead_code, reason = "a keeper is only held")]
enum Keeper {
    Own(Share),
    Lent(Arc<dyn Send + Sync>),
}

struct Piece {
    start: NonNull<u8>,
    length: usize,
    keeper: Keeper,
}

// SAFETY: a piece is plain memory that its keeper keeps alive, and is written only through `&mut Memory`.
unsafe impl Send for Piece {}
// SAFETY: as above.
unsafe impl Sync for Piece {}

/// It never hands out a reference to its bytes, so they may be another process's too.
#[derive(Default)]
pub(crate) struct Memory {
    /// None is empty.
    pieces: SmallVec<[Piece; 1]>,
    length: usize,
    is_read_only: bool,
}

impl Memory {
    /// # Safety
    /// `bytes` stays valid for as long as `keeper` lives, and until then nobody else holds a reference that forbids
    /// what may be done through this memory.
    unsafe fn push(&mut self, bytes: NonNull<[u8]>, keeper: Keeper) {
        self.length += bytes.len();
        self.pieces.extend((!bytes.is_empty()).then(|| Piece { start: bytes.cast(), length: bytes.len(), keeper }));
    }

    /// Appends `length` bytes of a mapping. False if they do not lie within it.
    #[must_use]
    pub(crate) fn push_mapped(&mut self, mapping: &Arc<Mapping>, offset: usize, length: usize) -> bool {
        // SAFETY: the bytes stay mapped while the mapping lives, and it hands out no reference to them but atomic ones.
        mapping.bytes(offset, length).map(|bytes| unsafe { self.push(bytes, Keeper::Lent(mapping.clone())) }).is_some()
    }

    /// Lets `work`, which must have let go of the memory when it ends, read and write `pieces`.
    pub(crate) async fn lend_mut<P: AsMut<[u8]> + Send + 'static, T, F: Future<Output = T>>(
        pieces: Vec<P>,
        work: impl FnOnce(Self) -> F,
    ) -> (T, Vec<P>) {
        Self::lend_as(pieces, false, |piece| NonNull::from(piece.as_mut()), work).await
    }

    /// As [`Self::lend_mut`], only to be read.
    pub(crate) async fn lend<P: AsRef<[u8]> + Send + 'static, T, F: Future<Output = T>>(
        pieces: Vec<P>,
        work: impl FnOnce(Self) -> F,
    ) -> (T, Vec<P>) {
        Self::lend_as(pieces, true, |piece| NonNull::from(piece.as_ref()), work).await
    }

    async fn lend_as<P: Send + 'static, T, F: Future<Output = T>>(
        pieces: Vec<P>,
        is_read_only: bool,
        bytes_of: fn(&mut P) -> NonNull<[u8]>,
        work: impl FnOnce(Self) -> F,
    ) -> (T, Vec<P>) {
        let (owner, mut memory) = (Arc::new(Mutex::new(pieces)), Self { is_read_only, ..Self::default() });
        for piece in owner.lock().iter_mut() {
            // SAFETY: the bytes are borrowed from the piece, which is neither moved nor touched while it has a keeper.
            unsafe { memory.push(bytes_of(piece), Keeper::Lent(owner.clone())) };
        }
        let outcome = work(memory).await;
        (outcome, Arc::into_inner(owner).expect("a transfer that has ended holds no memory").into_inner())
    }

    pub(crate) fn len(&self) -> usize {
        self.length
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.length == 0
    }

    pub(crate) fn is_writable(&self) -> bool {
        !self.is_read_only
    }

    /// The address and length of each piece. They are valid for as long as `self` lives.
    pub(crate) fn pieces(&self) -> impl ExactSizeIterator<Item = (*mut u8, usize)> + '_ {
        self.pieces.iter().map(|piece| (piece.start.as_ptr(), piece.length))
    }

    /// Whether each piece's address and length are multiples of `unit`, a power of two.
    pub(crate) fn is_aligned(&self, unit: usize) -> bool {
        self.pieces().all(|(start, length)| (start.addr() | length) & (unit - 1) == 0)
    }

    /// Cuts off the first `length` bytes, without copying.
    pub(crate) fn split_to(&mut self, length: usize) -> Self {
        assert!(length <= self.length);
        if length == self.length {
            return std::mem::take(self);
        }
        let (mut whole, mut rest) = (0, length);
        while self.pieces[whole].length <= rest {
            (rest, whole) = (rest - self.pieces[whole].length, whole + 1);
        }
        let mut pieces: SmallVec<[Piece; 1]> = self.pieces.drain(..whole).collect();
        if rest > 0 {
            let cut = &mut self.pieces[0];
            pieces.push(Piece { start: cut.start, length: rest, keeper: cut.keeper.clone() });
            // SAFETY: the piece is longer than `rest`.
            (cut.start, cut.length) = (unsafe { cut.start.add(rest) }, cut.length - rest);
        }
        self.length -= length;
        Self { pieces, length, is_read_only: self.is_read_only }
    }

    pub(crate) fn append(&mut self, mut tail: Self) {
        self.pieces.append(&mut tail.pieces);
        self.length += tail.length;
        self.is_read_only |= tail.is_read_only;
    }

    pub(crate) fn zero(&mut self) {
        assert!(self.is_writable());
        // SAFETY: each piece is valid, and may be written.
        self.pieces().for_each(|(start, length)| unsafe { start.write_bytes(0, length) });
    }

    pub(crate) fn copy_from(&mut self, source: &[u8]) {
        assert!(source.len() == self.length);
        self.copy_at(0, source);
    }

    /// Overwrites a part.
    pub(crate) fn copy_at(&mut self, mut offset: usize, mut source: &[u8]) {
        assert!(self.is_writable() && offset + source.len() <= self.length);
        for (start, length) in self.pieces() {
            let skipped = offset.min(length);
            let (part, rest) = source.split_at(source.len().min(length - skipped));
            // SAFETY: as in `zero`, and the part ends within the piece.
            unsafe { start.add(skipped).copy_from_nonoverlapping(part.as_ptr(), part.len()) };
            (offset, source) = (offset - skipped, rest);
        }
    }

    pub(crate) fn copy_to(&self, mut target: &mut [u8]) {
        assert!(target.len() == self.length);
        for (start, length) in self.pieces() {
            // SAFETY: each piece is valid, and `target` has as many bytes left.
            unsafe { start.copy_to_nonoverlapping(target.as_mut_ptr(), length) };
            target = &mut target[length..];
        }
    }

    /// A copy in one aligned piece.
    pub(crate) fn to_buffer(&self) -> Buffer {
        let mut buffer = Buffer::recycled(self.length);
        self.copy_to(&mut buffer);
        buffer
    }
}

impl From<Buffer> for Memory {
    fn from(buffer: Buffer) -> Self {
        let ((bytes, share), mut memory) = (buffer.into_parts(), Self::default());
        // SAFETY: the bytes were the buffer's alone, and its share keeps them.
        unsafe { memory.push(bytes, Keeper::Own(share)) };
        memory
    }
}

impl Buffer {
    /// Lets `fill`, which must have let go of the memory when it ends, overwrite a buffer that is no part of another.
    pub(crate) async fn filled_by<E, F: Future<Output = Result<(), E>>>(
        mut self,
        fill: impl FnOnce(Memory) -> F,
    ) -> Result<Self, E> {
        assert!(self.is_whole());
        let ((bytes, share), mut memory) = (self.parts(), Memory::default());
        // SAFETY: the share keeps the bytes, and `self` is not used again unless that share is gone.
        unsafe { memory.push(bytes, Keeper::Own(share)) };
        fill(memory).await?;
        assert!(self.is_whole(), "a transfer that has ended holds no memory");
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn every_split_of_several_pieces_covers_each_byte_once() {
        for cut in 0..=9 {
            let pieces = vec![vec![0u8; 2], Vec::new(), vec![0; 4], vec![0; 3]];
            let fill = async |mut memory: Memory| {
                memory.split_to(cut).copy_from(&vec![1; cut]);
                memory.copy_from(&vec![2; 9 - cut]);
            };
            let ((), pieces) = Memory::lend_mut(pieces, fill).now_or_never().unwrap();
            assert_eq!(pieces.concat(), [vec![1; cut], vec![2; 9 - cut]].concat());
        }
    }
}
