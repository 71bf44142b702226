//! libblkio, a client that we did not write. It adds its memory while its queues run.

use std::mem::MaybeUninit;
use std::os::unix::fs::FileExt;

use blkio::{Blkio, Blkioq, ReqFlags};

use super::{serve, with_volume};
use crate::support::*;

#[allow(unsafe_code)]
fn finish(queue: &mut Blkioq) {
    let (mut done, mut patience) = ([MaybeUninit::uninit()], std::time::Duration::from_secs(60));
    assert_eq!(queue.do_io(&mut done, 1, Some(&mut patience), None).unwrap(), 1);
    // SAFETY: `do_io` has filled it in.
    assert_eq!(unsafe { done[0].assume_init_ref() }.ret, 0);
}

#[test]
fn libblkio_reads_what_it_wrote() {
    let (pool, socket) = with_volume("16M");
    let server = serve(&pool, &[]);
    let mut client = Blkio::new("virtio-blk-vhost-user").unwrap();
    client.set_str("path", &socket).unwrap();
    client.connect().unwrap();
    client.set_i32("num-queues", 2).unwrap();
    let (mut queues, length, plain) = (client.start().unwrap().queues, 5 << 20, ReqFlags::empty());
    assert_eq!(client.get_u64("capacity").unwrap(), 16 * MIB);
    for seed in 0..2 {
        let (region, mut data) = (client.alloc_mem_region(2 * length).unwrap(), noise(seed, length));
        client.map_mem_region(&region).unwrap();
        let memory =
            std::fs::File::options().read(true).write(true).open(format!("/proc/self/fd/{}", region.fd)).unwrap();
        memory.write_all_at(&data, 0).unwrap();
        queues[0].write(512, region.addr as *const u8, length, 0, plain);
        finish(&mut queues[0]);
        queues[1].write_zeroes(MIB + 512, 4096, 0, plain);
        finish(&mut queues[1]);
        data[MIB as usize..][..4096].fill(0);
        queues[1].flush(0, plain);
        finish(&mut queues[1]);
        queues[1].read(512, (region.addr + length) as *mut u8, length, 0, plain);
        finish(&mut queues[1]);
        let mut found = vec![0; length];
        memory.read_exact_at(&mut found, length as u64).unwrap();
        assert!(found == data && pool.content("v")[512..][..length] == data);
        client.unmap_mem_region(&region);
        client.free_mem_region(&region);
    }
    server.stop();
}
