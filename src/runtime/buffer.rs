//! Page-aligned buffers for direct I/O, recycled per thread.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::RefCell;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;

const ALIGNMENT: usize = 4096;
/// Sizes up to 4 KiB << (CLASSES - 1) are recycled.
const CLASSES: usize = 11;
const KEPT_BYTES_PER_THREAD: usize = 12 << 20;

struct Allocation {
    start: NonNull<u8>,
    layout: Layout,
}

// SAFETY: an allocation is plain memory, reached only through buffers whose ranges never overlap.
unsafe impl Send for Allocation {}
// SAFETY: as above.
unsafe impl Sync for Allocation {}

impl Allocation {
    fn new(size: usize) -> Self {
        let layout = Layout::from_size_align(size.max(ALIGNMENT), ALIGNMENT).expect("a size that fits in memory");
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) });
        Self { start: start.unwrap_or_else(|| alloc::handle_alloc_error(layout)), layout }
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: allocated in `new` with this layout.
        unsafe { alloc::dealloc(self.start.as_ptr(), self.layout) }
    }
}

#[derive(Default)]
struct Spares {
    by_class: [Vec<Arc<Allocation>>; CLASSES],
    bytes: usize,
}

thread_local! {
    static SPARES: RefCell<Spares> = RefCell::default();
}

pub(crate) fn is_zero(bytes: &[u8]) -> bool {
    static ZEROES: [u8; 4096] = [0; 4096];
    bytes.chunks(ZEROES.len()).all(|chunk| *chunk == ZEROES[..chunk.len()])
}

fn class_of(size: usize) -> usize {
    size.div_ceil(ALIGNMENT).next_power_of_two().trailing_zeros() as usize
}

/// Keeps an allocation alive. The last share hands it to the thread's spares.
#[derive(Clone, Default)]
pub(super) struct Share(Option<Arc<Allocation>>);

/// Bytes on their way to or from a device. An operation owns its buffer until it completes.
#[derive(Default)]
pub struct Buffer {
    allocation: Share,
    start: usize,
    length: usize,
}

impl Buffer {
    /// A buffer that may hold bytes from an earlier use: fill all of it before it leaves the process.
    pub(crate) fn recycled(length: usize) -> Self {
        let class = class_of(length);
        let spare = || {
            SPARES.with_borrow_mut(|spares| {
                let allocation = spares.by_class.get_mut(class)?.pop()?;
                spares.bytes -= allocation.layout.size();
                Some(allocation)
            })
        };
        let size = if class < CLASSES { ALIGNMENT << class } else { length };
        let allocation = (length > 0).then(|| spare().unwrap_or_else(|| Arc::new(Allocation::new(size))));
        Self { allocation: Share(allocation), start: 0, length }
    }

    /// A buffer of zeroes.
    pub fn zeroed(length: usize) -> Self {
        let mut buffer = Self::recycled(length);
        buffer.fill(0);
        buffer
    }

    /// Cuts off the first `length` bytes as a buffer of their own, without copying.
    pub(crate) fn split_to(&mut self, length: usize) -> Self {
        assert!(length <= self.length);
        if length == self.length {
            return std::mem::take(self);
        }
        let head = Self { allocation: self.allocation.clone(), start: self.start, length };
        self.start += length;
        self.length -= length;
        head
    }

    /// Whether nothing else reaches its allocation.
    pub(super) fn is_whole(&mut self) -> bool {
        self.allocation.0.as_mut().is_none_or(|allocation| Arc::get_mut(allocation).is_some())
    }

    fn bytes(&self) -> NonNull<[u8]> {
        // SAFETY: the range lies within the allocation.
        NonNull::slice_from_raw_parts(unsafe { self.base().add(self.start) }, self.length)
    }

    /// Its bytes, and what keeps them.
    pub(super) fn parts(&self) -> (NonNull<[u8]>, Share) {
        (self.bytes(), self.allocation.clone())
    }

    pub(super) fn into_parts(self) -> (NonNull<[u8]>, Share) {
        (self.bytes(), self.allocation)
    }

    fn base(&self) -> NonNull<u8> {
        self.allocation.0.as_ref().map_or(NonNull::dangling(), |allocation| allocation.start)
    }
}

impl From<&[u8]> for Buffer {
    fn from(bytes: &[u8]) -> Self {
        let mut buffer = Self::recycled(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is initialised, lies within the allocation, and belongs to this buffer alone.
        unsafe { self.bytes().as_ref() }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { self.bytes().as_mut() }
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl AsMut<[u8]> for Buffer {
    fn as_mut(&mut self) -> &mut [u8] {
        self
    }
}

impl std::fmt::Debug for Buffer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Buffer({} bytes)", self.length)
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let Some(mut allocation) = self.0.take() else { return };
        let size = allocation.layout.size();
        if class_of(size) >= CLASSES || Arc::get_mut(&mut allocation).is_none() {
            return;
        }
        // A thread that is ending has no spares any more; the memory is then simply freed.
        let _ = SPARES.try_with(|spares| {
            let mut spares = spares.borrow_mut();
            if spares.bytes + size <= KEPT_BYTES_PER_THREAD {
                spares.bytes += size;
                spares.by_class[class_of(size)].push(allocation);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_are_apart_and_memory_is_reused() {
        let mut tail = Buffer::zeroed(8192);
        let address = tail.as_ptr();
        assert_eq!(address as usize % ALIGNMENT, 0);
        let mut head = tail.split_to(512);
        head.fill(1);
        tail.fill(2);
        assert_eq!((head.len() + tail.len(), head[511], tail[0]), (8192, 1, 2));
        drop((head, tail));
        let again = Buffer::zeroed(5000);
        assert_eq!(again.as_ptr(), address);
        assert!(again.iter().all(|&byte| byte == 0));
    }
}
