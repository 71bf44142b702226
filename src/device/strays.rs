//! Requests that are in flight although nobody waits for them any more.
//!
//! Whoever dropped one has let go of its locks too. So a later request waits for the strays that it could cross, and
//! to everyone above the device each seems to have ended when it was dropped.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use parking_lot::Mutex;
use slab::Slab;

use super::Action;
use crate::runtime::{Event, Heir};

#[derive(Default)]
pub(super) struct Strays {
    count: AtomicUsize,
    in_flight: Mutex<Slab<(Action, Range<u64>)>>,
    ended: Event,
    need_a_flush: AtomicBool,
    /// A device reports a failed flush once, so the next one must.
    flush_error: Mutex<Option<io::Error>>,
}

fn crosses(action: Action, bytes: &Range<u64>, (stray, its_bytes): &(Action, Range<u64>)) -> bool {
    match (action, stray) {
        (Action::Read | Action::Flush, Action::Read) => false,
        (Action::Flush, _) => true,
        _ => bytes.start < its_bytes.end && its_bytes.start < bytes.end,
    }
}

impl Strays {
    pub(super) fn exist(&self) -> bool {
        self.count.load(SeqCst) > 0
    }

    /// Waits until `action` on `bytes` can cross none.
    pub(super) async fn pass(&self, action: Action, bytes: Range<u64>) {
        self.ended.until(|| !self.in_flight.lock().iter().any(|(_, stray)| crosses(action, &bytes, stray))).await;
    }

    /// Counts a request as a stray, until the result hears of its end.
    pub(super) fn adopt(self: &Arc<Self>, action: Action, bytes: Range<u64>) -> Heir {
        let (strays, key) = (self.clone(), self.in_flight.lock().insert((action, bytes)));
        self.count.fetch_add(1, SeqCst);
        Box::new(move |error| {
            if let (Action::Flush, Some(error)) = (action, error) {
                *strays.flush_error.lock() = Some(error);
            }
            strays.need_a_flush.fetch_or(action != Action::Read, SeqCst);
            strays.in_flight.lock().remove(key);
            strays.count.fetch_sub(1, SeqCst);
            strays.ended.notify();
        })
    }

    /// Whether those that have ended call for a flush, or the error of one that was a flush.
    pub(super) fn take_outcome(&self) -> io::Result<bool> {
        self.flush_error.lock().take().map_or_else(|| Ok(self.need_a_flush.swap(false, SeqCst)), Err)
    }
}
