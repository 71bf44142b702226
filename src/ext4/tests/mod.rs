//! Tests of the whole layer, and the disks that they run on.

mod disks;
mod formatting;

pub(crate) use disks::{Image, MemoryDisk};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const TIB: u64 = 1 << 40;
