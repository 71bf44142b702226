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

fn class_of(size: usize) -> usize {
    size.div_ceil(ALIGNMENT).next_power_of_two().trailing_zeros() as usize
}

/// Bytes on their way to or from a device. An operation owns its buffer until it completes.
#[derive(Default)]
pub struct Buffer {
    allocation: Option<Arc<Allocation>>,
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
        Self { allocation, start: 0, length }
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

    /// Undoes [`Self::split_to`]: appends the part that followed this one.
    pub(crate) fn rejoin(&mut self, tail: Self) {
        if self.length == 0 {
            *self = tail;
        } else if tail.length > 0 {
            assert!(self.base() == tail.base() && self.start + self.length == tail.start);
            self.length += tail.length;
        }
    }

    fn base(&self) -> *mut u8 {
        self.allocation.as_ref().map_or(NonNull::dangling(), |allocation| allocation.start).as_ptr()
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
        unsafe { std::slice::from_raw_parts(self.base().add(self.start), self.length) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.base().add(self.start), self.length) }
    }
}

impl std::fmt::Debug for Buffer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "Buffer({} bytes)", self.length)
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        let Some(mut allocation) = self.allocation.take() else { return };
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
    fn parts_rejoin_and_memory_is_reused() {
        let mut tail = Buffer::zeroed(8192);
        let address = tail.as_ptr();
        assert_eq!(address as usize % ALIGNMENT, 0);
        let mut head = tail.split_to(512);
        head.fill(1);
        tail.fill(2);
        head.rejoin(tail);
        assert_eq!((head.len(), head[511], head[512]), (8192, 1, 2));
        drop(head);
        let again = Buffer::zeroed(5000);
        assert_eq!(again.as_ptr(), address);
        assert!(again.iter().all(|&byte| byte == 0));
    }
}
