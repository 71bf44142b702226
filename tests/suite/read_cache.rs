//! The cache of shared data, through a server.

use crate::support::nbd::Client;
use crate::support::virtqueue::SLOTS;
use crate::support::vmm::{Kind, Vm};
use crate::support::*;

fn counts(pool: &TestPool) -> [u64; 2] {
    ["read_cache_hits", "read_cache_misses"].map(|field| pool.space(field))
}

#[test]
fn clones_read_their_template_once_and_never_see_it_stale() {
    let (pool, data) = (TestPool::new(), noise(1, 2 * BLOCK as usize));
    ["template", "own"].iter().for_each(|name| pool.import(name, &data));
    ["a", "b"].iter().for_each(|name| drop(pool.run("clone", &["template", name])));
    let server = pool.serve_with(&["--vhost-user", "b=b.sock"]);
    let [mut own, mut a] = ["own", "a"].map(|name| Client::simple(&server.socket, name));
    assert!(own.read(0, data.len()) == data && pool.content("a") == data && counts(&pool) == [0, 0]);

    // The guest that misses first spoils its own copy at once, and nobody else's.
    let mut vm = Vm::start(&pool.file("b.sock"), Kind::Qemu, 1);
    assert!(vm.queues[0].read(0, data.len()) == data);
    (0..SLOTS).for_each(|slot| vm.queues[0].put(vm.queues[0].area(slot), &[0; 3 * BLOCK as usize]));
    assert!(a.read(0, data.len()) == data && a.read(512, 8192) == data[512..][..8192]);
    assert_eq!(counts(&pool), [2, 1]);

    drop(vm);
    pool.run("remove", &["template", "b"]);
    wait_until("the clone owns its blocks", || pool.volume("a")["exclusive"] == 2 * BLOCK);
    a.write(4096, &[7; 512]);
    pool.run("snapshot", &["a@shared-again"]);
    assert!(a.read(4096, 4096) == [&[7; 512], &data[4608..8192]].concat());
}

#[test]
fn the_cache_keeps_to_its_size_and_can_be_turned_off() {
    let pool = TestPool::new();
    pool.import("v", &noise(1, 8 * MIB as usize));
    pool.run("snapshot", &["v@shared"]);
    for (size, expected) in [("1M", MIB / 2..MIB + 1), ("0", 0..1)] {
        let server = pool.serve_with(&["--read-cache", size]);
        let mut client = Client::simple(&server.socket, "v");
        (0..8 * MIB).step_by(BLOCK as usize).for_each(|at| drop(client.read(at, BLOCK as usize)));
        assert!(expected.contains(&pool.space("read_cache_bytes")));
    }
}
