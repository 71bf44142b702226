//! QEMU's disk images.

mod chain;
mod header;
mod host;
mod reader;
mod run;
mod tables;
mod writer;

pub(crate) use chain::{Chain, OpenError};
pub(crate) use header::is_qcow2;
pub(crate) use reader::{Part, Reader};
pub(crate) use writer::Writer;
