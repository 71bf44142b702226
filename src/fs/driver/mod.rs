//! The heart of the engine: its state, and the loop that runs operations on it.
//!
//! An operation is a plain function on [`State`] under one lock. It first looks at all it needs, and only
//! then changes anything. If something is missing it returns a [`Stall`]; the caller awaits the cure with
//! the lock released, and runs the operation again.

mod background;
mod drive;
mod files;
mod lifecycle;
mod load;
mod state;
mod write_back;

use parking_lot::RwLock;

pub(crate) use super::stall::{Need, Stall, Try};
pub(crate) use files::Files;
pub(crate) use lifecycle::Settings;
pub(crate) use state::State;

use crate::device::Device;
use crate::runtime::Event;

pub(crate) struct Driver {
    pub device: Device,
    pub state: RwLock<State>,
    /// A load, a write-back round, a refill, a batch of work or a block fill has ended.
    pub progress: Event,
    /// The background tasks have something to do.
    chores: Event,
    batches_at_close: usize,
    pub is_read_only: bool,
}
