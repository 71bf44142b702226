//! A snapshot's identity stands for its contents.

use super::vandal::Vandal;
use super::*;

fn identity(image: &Image) -> u128 {
    block_on(open(&disk_of(image)).unwrap().depart("ci/base@1", None)).unwrap().manifest.identity.0
}

#[test]
fn a_snapshot_gets_a_new_one_only_if_a_repair_cuts_into_it() {
    let after_rot_in = |volume| {
        let image = Vandal::spoil(&SOUND, |vandal| vandal.rot(vandal.map(volume).address, 0));
        identity(&repair(&image).image)
    };
    assert_eq!(after_rot_in("plain"), identity(&SOUND));
    assert_ne!(after_rot_in("ci/base"), identity(&SOUND));
}
