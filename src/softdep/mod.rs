//! Soft updates: a cache of metadata pages, and the dependencies that decide what each write contains.
//!
//! Any page may be written at any time. What goes to the device is a copy, without the changes whose
//! prerequisites are not durable yet. This layer does no I/O and knows nothing of what the pages mean.

mod cache;
mod change;
mod graph;
mod rules;
mod schedule;
mod seal;
mod write_back;

pub(crate) use cache::{Cache, Page};
pub(crate) use change::Words;
pub(crate) use graph::{Dep, Graph};
pub(crate) use rules::{Rule, Rules};
pub(crate) use schedule::{Delay, Target};
pub(crate) use seal::{
    NODE_PAYLOAD, PAGE, PageAddress, PageBytes, PageId, PageKind, SECTOR, SECTOR_PAYLOAD, SECTOR_WORDS, SECTORS, Seal,
    payload, payload_mut, set_word, word,
};
pub(crate) use write_back::Outgoing;
