//! Memory that is shared with another process, which may change it or take it away at any time.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64};

use nix::sys::mman::{MapFlags, MmapAdvise, ProtFlags, madvise, mmap, munmap};

use super::shrinkage::Guard;

pub(crate) struct Mapping {
    /// Of all that is mapped, which is whole pages.
    base: NonNull<c_void>,
    mapped: usize,
    /// Of what was asked for, within that.
    start: usize,
    length: usize,
    guard: Option<Guard>,
    file: OwnedFd,
}

// SAFETY: the memory is reached only through atomics and raw copies, as another process may be doing too.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// If the file shrinks under it, all of it reads as zeroes from the first touch on, and `has_shrunk` is set.
    pub(crate) fn new(file: OwnedFd, offset: u64, length: u64, has_shrunk: &Arc<AtomicBool>) -> io::Result<Self> {
        let status = nix::sys::stat::fstat(&file)?;
        let is_file = status.st_mode & libc::S_IFMT == libc::S_IFREG;
        let end =
            offset.checked_add(length).filter(|&end| end <= if is_file { status.st_size as u64 } else { 1 << 48 });
        // hugetlbfs tells the size of its pages in this way.
        let page = nix::unistd::sysconf(nix::unistd::SysconfVar::PAGE_SIZE)?.map_or(4096, |size| size as u64);
        let page =
            Some(status.st_blksize as u64).filter(|size| size.is_power_of_two()).map_or(page, |size| size.max(page));
        let first = offset - offset % page;
        let mapped = end
            .filter(|_| length > 0)
            .and_then(|end| NonZeroUsize::new((end.next_multiple_of(page) - first).try_into().ok()?));
        let mapped = mapped.ok_or_else(|| io::Error::other("a region is empty, or lies outside its file"))?;
        let (access, kind) =
            (ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED | MapFlags::MAP_NORESERVE);
        // SAFETY: a new mapping at an address of the kernel's choice touches nothing that exists.
        let base = unsafe { mmap(None, mapped, access, kind, &file, first as i64) }?;
        // SAFETY: this advice only keeps the other process's secrets out of a core dump.
        let _ = unsafe { madvise(base, mapped.get(), MmapAdvise::MADV_DONTDUMP) };
        let (start, length) = ((offset - first) as usize, length as usize);
        let mut mapping = Self { base, mapped: mapped.get(), start, length, guard: None, file };
        mapping.guard = Some(Guard::new(base.addr().get(), mapped.get(), has_shrunk)?);
        Ok(mapping)
    }

    pub(crate) fn len(&self) -> usize {
        self.length
    }

    pub(super) fn bytes(&self, offset: usize, length: usize) -> Option<NonNull<[u8]>> {
        offset.checked_add(length).filter(|&end| end <= self.length)?;
        // SAFETY: the range lies within the mapping.
        Some(NonNull::slice_from_raw_parts(unsafe { self.base.cast::<u8>().add(self.start + offset) }, length))
    }

    /// `count` words at `offset`, if they lie within it and are aligned. `T` is an atomic integer.
    fn words<T>(&self, offset: usize, count: usize) -> Option<&[T]> {
        let start = self.bytes(offset, count.checked_mul(size_of::<T>())?)?.cast::<T>();
        // SAFETY: any bytes are a valid atomic integer, they stay mapped while `self` lives, and all may share them.
        start.is_aligned().then(|| unsafe { std::slice::from_raw_parts(start.as_ptr(), count) })
    }

    pub(crate) fn halves(&self, offset: usize, count: usize) -> Option<&[AtomicU16]> {
        self.words(offset, count)
    }

    pub(crate) fn longs(&self, offset: usize, count: usize) -> Option<&[AtomicU64]> {
        self.words(offset, count)
    }

    /// A copy, which the other process can no longer change.
    pub(crate) fn read<const N: usize>(&self, offset: usize) -> Option<[u8; N]> {
        // SAFETY: the bytes are mapped, and an array of them needs no alignment.
        self.bytes(offset, N).map(|bytes| unsafe { bytes.cast::<[u8; N]>().read_volatile() })
    }

    pub(crate) fn write<const N: usize>(&self, offset: usize, value: [u8; N]) -> Option<()> {
        // SAFETY: as in `read`, and the mapping may be written.
        self.bytes(offset, N).map(|bytes| unsafe { bytes.cast::<[u8; N]>().write_volatile(value) })
    }
}

impl AsFd for Mapping {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        self.guard = None;
        // SAFETY: it was mapped in `new`, and whatever reaches into it borrows or keeps `self`.
        let _ = unsafe { munmap(self.base, self.mapped) };
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::SeqCst;

    use super::*;

    #[test]
    fn a_file_that_shrinks_raises_its_own_flag_and_no_other() {
        let [(file, flag, cut), (_, other_flag, other)] = [(); 2].map(|()| {
            let (file, flag) = (tempfile::tempfile().unwrap(), Arc::default());
            file.set_len(1 << 20).unwrap();
            let mapping = Mapping::new(file.try_clone().unwrap().into(), 5000, 100_000, &flag).unwrap();
            mapping.write(99_999, [7]).unwrap();
            (file, flag, mapping)
        });
        assert_eq!((cut.read::<2>(99_999), cut.longs(4, 1).is_some()), (None, false));
        file.set_len(0).unwrap();
        assert_eq!((cut.read(99_999), other.read(99_999)), (Some([0]), Some([7])));
        assert_eq!([flag.load(SeqCst), other_flag.load(SeqCst)], [true, false]);
        assert!(Mapping::new(file.into(), 0, 1, &flag).is_err());
    }
}
