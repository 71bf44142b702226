//! Surviving another process's cutting short a file that is mapped here.
//!
//! To touch the lost part raises SIGBUS. The handler puts zeroes in place of the whole mapping, and raises its flag.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};

/// These leave the process most of its mappings, and half of its addresses.
const MOST_MAPPINGS: usize = 16 << 10;
const MOST_BYTES: usize = usize::MAX >> (usize::BITS as usize / 2).saturating_sub(14);

struct Slot {
    /// Null while the slot is free.
    flag: AtomicPtr<AtomicBool>,
    start: AtomicUsize,
    /// Set last, and cleared first.
    length: AtomicUsize,
}

static SLOTS: [Slot; MOST_MAPPINGS] = [const {
    Slot { flag: AtomicPtr::new(std::ptr::null_mut()), start: AtomicUsize::new(0), length: AtomicUsize::new(0) }
}; _];
static BYTES: AtomicUsize = AtomicUsize::new(0);
static EARLIER: OnceLock<nix::Result<SigAction>> = OnceLock::new();

extern "C" fn on_fault(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `siginfo_t`, which for this signal holds an address.
    let address = unsafe { (*info).si_addr() }.addr();
    for slot in &SLOTS {
        let (length, start) = (slot.length.load(SeqCst), slot.start.load(SeqCst));
        // The slot may have gone to another mapping between the two loads.
        if address.wrapping_sub(start) < length
            && (slot.length.load(SeqCst), slot.start.load(SeqCst)) == (length, start)
        {
            let (access, kind) =
                (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE);
            // SAFETY: the faulting thread keeps that mapping and its flag alive, and others may change its bytes anyway.
            unsafe {
                (*slot.flag.load(SeqCst)).store(true, SeqCst);
                if libc::mmap(start as *mut c_void, length, access, kind | libc::MAP_FIXED, -1, 0) != libc::MAP_FAILED {
                    return;
                }
            }
        }
    }
    // It is a fault of our own, which comes again and meets the handler that was there.
    if let Some(Ok(earlier)) = EARLIER.get() {
        // SAFETY: that handler had been installed before.
        let _ = unsafe { sigaction(Signal::SIGBUS, earlier) };
    }
}

/// Guards one mapping. Drop it before that is unmapped.
pub(super) struct Guard {
    slot: &'static Slot,
    _flag: Arc<AtomicBool>,
}

impl Guard {
    pub(super) fn new(start: usize, length: usize, flag: &Arc<AtomicBool>) -> io::Result<Self> {
        let action = SigAction::new(SigHandler::SigAction(on_fault), SaFlags::SA_ONSTACK, SigSet::empty());
        // SAFETY: the handler uses atomics and system calls only.
        EARLIER.get_or_init(|| unsafe { sigaction(Signal::SIGBUS, &action) }).as_ref().map_err(|error| *error)?;
        let take = |slot: &&Slot| {
            slot.flag.compare_exchange(std::ptr::null_mut(), Arc::as_ptr(flag).cast_mut(), SeqCst, SeqCst).is_ok()
        };
        let too_much = || io::Error::other("the server has as much shared memory as it can map");
        let guard = Self { slot: SLOTS.iter().find(take).ok_or_else(too_much)?, _flag: flag.clone() };
        BYTES
            .fetch_update(SeqCst, SeqCst, |sum| sum.checked_add(length).filter(|&sum| sum <= MOST_BYTES))
            .map_err(|_| too_much())?;
        guard.slot.start.store(start, SeqCst);
        guard.slot.length.store(length, SeqCst);
        Ok(guard)
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        BYTES.fetch_sub(self.slot.length.swap(0, SeqCst), SeqCst);
        self.slot.flag.store(std::ptr::null_mut(), SeqCst);
    }
}
