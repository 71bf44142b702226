//! Scratch clones across stops. `random` cuts the power under them.

use super::rig::{BLOCK, MIB, Rig, filled, kind};
use crate::ext4::UuidChoice;
use crate::{ErrorKind, block_on};

#[test]
fn one_that_is_open_at_a_stop_is_there_until_the_sweep() {
    for is_taken_up in [true, false] {
        let mut rig = Rig::new(64 * MIB);
        rig.create("v", 4 * MIB);
        rig.write("v", 0, 1, MIB);
        let (before, (clone, _)) = (rig.used(), block_on(rig.pool.scratch("v", UuidChoice::Keep)).unwrap());
        block_on(clone.write(BLOCK + 512, filled(2, 2 * MIB))).unwrap();
        assert_eq!(rig.requests(|| block_on(clone.flush()).unwrap()), []);
        block_on(rig.pool.close_with_token(7)).unwrap();
        rig.cut_power();

        let (id, source) = (clone.id(), rig.attach("v").id());
        assert_eq!(kind(block_on(rig.pool.attach(&format!("id:{id}"), None))), Some(ErrorKind::NotFound));
        for other in [&source, "1-1-0", "ffffff-1-0", "nonsense"] {
            assert_eq!(kind(block_on(rig.pool.reopen_scratch(other, "v"))), Some(ErrorKind::NotFound), "{other}");
        }
        let again = is_taken_up.then(|| block_on(rig.pool.reopen_scratch(&id, "v")).unwrap());
        block_on(rig.pool.driver().sweep()).unwrap();
        if let Some(again) = again {
            let expected = [vec![1; BLOCK as usize + 512], vec![2; 2 * MIB as usize]].concat();
            assert!(block_on(again.read(0, expected.len())).unwrap()[..] == expected);
        }
        assert_eq!(rig.used(), before);
        // Its counts changed under the first round, which therefore asks for another.
        block_on(rig.pool.driver().sweep()).unwrap();
        assert_eq!(kind(block_on(rig.pool.reopen_scratch(&id, "v"))), Some(ErrorKind::NotFound));
        rig.restart();
    }
}
