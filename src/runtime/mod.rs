//! A small executor on io_uring: one ring per thread, and no thread hop between a request and its I/O.
//!
//! Under [`block_on`], file I/O goes through the thread's own ring. Under any other executor, and where
//! io_uring is blocked, it goes to a few helper threads instead.

mod buffer;
mod completion;
mod contention;
mod event;
mod file_op;
mod heir;
mod helpers;
mod mapping;
mod memory;
mod on_drop;
mod reactor;
mod ring;
mod shrinkage;
mod slot;
mod submit;
mod tasks;
mod vigil;

pub use buffer::Buffer;
pub(crate) use buffer::is_zero;
pub(crate) use completion::{Completer, Completion, completion};
pub(crate) use event::{Event, yield_now};
pub(crate) use file_op::{FileAction, FileOp};
pub(crate) use heir::{Heir, Issued};
pub(crate) use mapping::Mapping;
pub(crate) use memory::Memory;
pub(crate) use on_drop::OnDrop;
pub use reactor::block_on;
pub(crate) use reactor::{ready, set_spin, sleep, submit_queued};
pub(crate) use ring::io_uring_problem;
pub(crate) use slot::{arm, poll_slot};
pub(crate) use submit::run_file_op;
pub(crate) use tasks::TaskSet;
pub(crate) use vigil::Vigil;

/// Says why a thread did not start. The system's own words hint at no limit.
pub(crate) fn no_thread(error: std::io::Error) -> std::io::Error {
    std::io::Error::new(error.kind(), format!("cannot start a thread: {error}; raise the limit on tasks"))
}
