//! Temporary pools, servers on them, and running commands.

pub mod nbd;
pub mod nbd_manager;
mod pool;
mod process;
mod server;
pub mod virtqueue;
pub mod vmm;
mod volumes;
mod watch;

pub use pool::TestPool;
pub use process::{BINARY, Run, softpool, tool, wait_until};
pub use server::Server;
pub use volumes::{assert_says, both_ways, program};
pub use watch::WriteWatch;

/// The unit in which a pool allocates data.
pub const BLOCK: u64 = 64 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;

/// Bytes that differ by seed and position.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}
