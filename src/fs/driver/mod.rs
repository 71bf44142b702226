//! The driver runs operations on the engine's state, and does all the I/O that they call for.
//!
//! An operation is a plain function on [`State`] under one lock. It first looks at all it needs, and only
//! then changes anything. If something is missing it returns a [`Stall`](super::stall::Stall); the caller awaits the
//! cure with the lock released, and runs the operation again.
//!
//! Any future here may be dropped. Whatever one leaves half done across an await, a guard puts back.

mod background;
mod drive;
mod lifecycle;
mod load;
mod refill;
mod sweep;
mod work;
mod write_back;

use std::sync::atomic::AtomicU64;

pub(crate) use lifecycle::Settings;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::roles::{Crowd, Role};
use super::space::Gauge;
use super::state::State;
use crate::device::Device;
use crate::runtime::{Event, OnDrop};

pub(crate) struct Driver {
    device: Device,
    state: RwLock<State>,
    /// A load, a write-back round, a refill, a batch of work or a block fill has ended.
    progress: Event,
    /// The background tasks have something to do.
    chores: Event,
    /// Reads of metadata pages that have ended.
    pages_loaded: AtomicU64,
    host_gauge: Mutex<Gauge>,
    settings: Settings,
}

impl Driver {
    pub(crate) fn device(&self) -> &Device {
        &self.device
    }

    pub(crate) fn progress(&self) -> &Event {
        &self.progress
    }

    pub(crate) fn is_read_only(&self) -> bool {
        self.settings.read_only
    }

    /// The state, for a look that needs no page.
    pub(crate) fn peek(&self) -> RwLockReadGuard<'_, State> {
        self.state.read()
    }

    /// Runs a step that cannot stall, and then tidies up after it.
    pub(crate) fn mutate<T>(&self, step: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.state.write();
        let result = step(&mut state);
        state.tidy_up();
        let has_chores = background::has_chores(&state, &self.device);
        drop(state);
        if has_chores {
            self.chores.notify();
        }
        result
    }

    /// Vacates `role`, which the caller has taken, when the result is dropped. `put_back` runs just before.
    pub(crate) fn holding(&self, role: Role, put_back: fn(&mut State)) -> impl Drop {
        OnDrop(move || {
            self.mutate(|state| {
                put_back(state);
                state.roles.vacate(role);
            });
            self.progress.notify();
        })
    }

    /// Counts the caller in `crowd` until the result is dropped.
    fn among(&self, crowd: Crowd) -> impl Drop {
        self.state.write().roles.join(crowd);
        OnDrop(move || self.mutate(|state| state.roles.leave(crowd)))
    }

    /// Warns if the disk under a pool file is filling.
    pub(crate) fn check_host(&self) {
        self.device.host_percent_full().into_iter().for_each(|percent| self.host_gauge.lock().show(percent));
    }
}
