//! Many futures of one type under one task, with no allocation once it is warm.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use parking_lot::Mutex;

#[derive(Default)]
struct Woken {
    slots: VecDeque<usize>,
    owner: Option<Waker>,
}

struct SlotWaker {
    slot: usize,
    queued: AtomicBool,
    woken: Arc<Mutex<Woken>>,
}

impl Wake for SlotWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.queued.swap(true, Ordering::AcqRel) {
            let mut woken = self.woken.lock();
            woken.slots.push_back(self.slot);
            if let (1, Some(owner)) = (woken.slots.len(), &woken.owner) {
                owner.wake_by_ref();
            }
        }
    }
}

struct Slot<F> {
    future: Pin<Box<Option<F>>>,
    state: Arc<SlotWaker>,
    waker: Waker,
}

/// A set of running futures. Only those that were woken are polled.
pub(crate) struct TaskSet<F> {
    slots: Vec<Slot<F>>,
    idle: Vec<usize>,
    woken: Arc<Mutex<Woken>>,
    batch: VecDeque<usize>,
}

impl<F: Future> TaskSet<F> {
    pub(crate) fn new() -> Self {
        Self { slots: Vec::new(), idle: Vec::new(), woken: Arc::default(), batch: VecDeque::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.slots.len() - self.idle.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Adds `future` and polls it once, so futures begin in the order of these calls. Returns its output
    /// if that was all it needed.
    #[must_use]
    pub(crate) fn start(&mut self, future: F) -> Option<F::Output> {
        let slot = self.idle.pop().unwrap_or_else(|| {
            let slot = self.slots.len();
            let state = Arc::new(SlotWaker { slot, queued: AtomicBool::new(false), woken: self.woken.clone() });
            self.slots.push(Slot { future: Box::pin(None), waker: Waker::from(state.clone()), state });
            slot
        });
        self.slots[slot].future.set(Some(future));
        self.poll_slot(slot)
    }

    /// Polls each woken future once, and hands the outputs to `finished`. The caller's task is woken when
    /// there is more to do.
    pub(crate) fn poll_woken(&mut self, context: &mut Context<'_>, mut finished: impl FnMut(F::Output)) {
        let mut woken = self.woken.lock();
        if !woken.owner.as_ref().is_some_and(|owner| owner.will_wake(context.waker())) {
            woken.owner = Some(context.waker().clone());
        }
        std::mem::swap(&mut woken.slots, &mut self.batch);
        drop(woken);
        while let Some(slot) = self.batch.pop_front() {
            self.slots[slot].state.queued.swap(false, Ordering::AcqRel);
            if let Some(output) = self.poll_slot(slot) {
                finished(output);
            }
        }
    }

    fn poll_slot(&mut self, index: usize) -> Option<F::Output> {
        let slot = &mut self.slots[index];
        let Poll::Ready(output) = slot.future.as_mut().as_pin_mut()?.poll(&mut Context::from_waker(&slot.waker)) else {
            return None;
        };
        slot.future.set(None);
        self.idle.push(index);
        Some(output)
    }
}
