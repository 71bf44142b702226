//! VMs over vhost-user-blk.

mod hostile;
mod libblkio;
mod requests;
mod restarts;

use crate::support::*;

/// A pool with the volume `v`, and the path of the socket that [`serve`] gives it.
fn with_volume(size: &str) -> (TestPool, String) {
    let pool = TestPool::new();
    pool.create("v", size);
    let socket = pool.file("v.sock");
    (pool, socket)
}

fn serve(pool: &TestPool, flags: &[&str]) -> Server {
    pool.serve_with(&[&["--vhost-user", "v=v.sock", "--workers", "2"], flags].concat())
}
