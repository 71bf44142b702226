//! The tasks that run beside the clients.

use std::ops::Range;
use std::pin::pin;

use futures_util::FutureExt;

use super::rig::{BLOCK, KIB, MIB, Rig, filled};
use crate::device::Action::{Flush, Write};
use crate::device::Backlog;
use crate::fs::Engine;
use crate::fs::driver::Driver;
use crate::{Pool, block_on};

#[test]
fn a_flush_comes_early_once_much_has_been_written_and_a_stop_waits_for_no_tick() {
    let mut rig = Rig::new(64 * MIB);
    drop(rig.create("v", 8 * MIB));
    block_on(rig.pool.close()).unwrap();
    let mut device = rig.disk.device();
    device.backlog = Backlog::fixed(10);
    rig.engine = Engine::without_thread(block_on(Driver::open(device, rig.settings)).unwrap());
    rig.pool = Pool::on(rig.engine.clone());
    let (volume, driver) = (rig.attach("v"), rig.engine.driver());
    block_on(volume.write(0, filled(1, 4 * KIB))).unwrap();
    block_on(volume.flush()).unwrap();

    let mut background = pin!(driver.run_in_background(std::future::pending));
    let mut has_ended = || (0..10).any(|_| background.as_mut().now_or_never().is_some());
    assert!(!has_ended());
    block_on(driver.device().flush()).unwrap();
    // A whole block weighs three.
    let mut requests_for = |blocks: Range<u64>| {
        rig.requests(|| {
            blocks.for_each(|block| block_on(volume.write(block * BLOCK, filled(2, BLOCK))).unwrap());
            assert!(!has_ended());
        })
    };
    assert_eq!(requests_for(1..4), [Write; 3]);
    assert_eq!(requests_for(4..7), [Write, Write, Write, Flush]);
    assert_eq!(requests_for(7..8), [Write]);
    driver.stop();
    assert!(has_ended());
}
