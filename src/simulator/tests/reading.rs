//! A pool that is open only to be read.

use std::ops::ControlFlow::Continue;

use super::rig::{BLOCK, MIB, Rig, filled, kind};
use crate::device::Action;
use crate::{Content, ErrorKind, block_on};

#[test]
fn after_a_crash_all_can_be_read_and_nothing_is_written() {
    let mut rig = Rig::new(64 * MIB);
    rig.create("f/v", 16 * MIB);
    rig.write("f/v", 20 * BLOCK, 1, 2 * BLOCK);
    block_on(rig.pool.snapshot("f/v@a")).unwrap();
    rig.write("f/v", 20 * BLOCK, 2, BLOCK);
    block_on(rig.attach("f/v").flush()).unwrap();
    rig.settings.read_only = true;
    rig.cut_power();

    let requests = rig.requests(|| {
        let volume = rig.attach("f/v");
        assert!(volume.is_read_only());
        let listed: Vec<_> = rig.list().into_iter().map(|info| (info.name, info.used, info.damage)).collect();
        assert_eq!(listed, ["f/v", "f/v@a"].map(|name| (name.into(), 2 * BLOCK, None)));
        assert_eq!(rig.contents("f/v")[21 * BLOCK as usize - 1..][..2], [2, 1]);
        assert_eq!(
            block_on(rig.pool.owners(0, u64::MAX)).unwrap().iter().map(|owner| owner.length).sum::<u64>(),
            4 * BLOCK
        );
        assert!(block_on(rig.pool.scrub(|_, _| Continue(()))).unwrap().damage.is_empty());
        block_on(volume.flush()).unwrap();
        let refusals = [
            kind(block_on(volume.write(20 * BLOCK, filled(3, 512)))),
            kind(block_on(volume.trim(0, MIB))),
            kind(block_on(rig.pool.create("new", MIB, Content::Empty))),
            kind(block_on(rig.pool.snapshot("f/v@b"))),
            kind(block_on(rig.pool.remove("f/v@a", false))),
            kind(block_on(rig.pool.grow(Some(128 * MIB)))),
        ];
        assert_eq!(refusals, [Some(ErrorKind::ReadOnly); 6]);
        block_on(rig.pool.close()).unwrap();
    });
    assert!(requests.iter().all(|&action| action == Action::Read), "{requests:?}");
    assert_eq!(rig.disk.state().current.size, 64 * MIB);
}
