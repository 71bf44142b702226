//! Damaged nodes give errors, never a panic or an endless loop.

use super::*;
use crate::btree::strict_store::damage;

#[test]
fn no_damage_panics_or_hangs() {
    let mut pairs = [(0, 40), (3, 90), (32, 90), (32, 5), (32, 3)].map(|(bits, count)| Pair::filled(128, bits, count));
    pairs[..3].iter_mut().for_each(|pair| pair.set(&name(1), &[5; 300]));
    for seed in 0..3000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let Pair { tree, store, model } = &pairs[rng.usize(..pairs.len())];
        let mut store = store.clone();
        for _ in 0..rng.usize(1..4) {
            let victim = name(rng.usize(..model.len()));
            if let Some(node) = rng.choice(store.live_nodes()) {
                store.edit(if rng.u8(..5) == 0 { 0 } else { node }, |bytes| {
                    damage(&mut rng, bytes);
                    omit_from_leaf(bytes, &victim);
                });
            } else {
                let mut inline = store.inline().to_vec();
                damage(&mut rng, &mut inline);
                inline.truncate(rng.usize(..100));
                omit_from_inline(&mut inline, &victim);
                store.set_inline(inline).unwrap();
            }
        }
        store.reads_left.set(100_000);
        let _ = tree.verify(&store, drop);
        let _ = tree.list(&store, None, usize::MAX);
        let removes = rng.u8(..5);
        for _ in 0..40 {
            let name = name(rng.usize(..model.len() + 10));
            let _ = tree.get(&store, &name);
            let _ = tree.get_by_digest(&store, tree.hasher.digest(&name));
            if rng.u8(..4) < removes {
                let _ = tree.remove(&mut store, &name);
            } else {
                let _ = tree.set(&mut store, &name, &vec![1; rng.usize(..30)]);
            }
        }
        assert!(store.reads_left.get() > 0, "seed {seed} loops");
    }
}

#[test]
fn verify_notices_any_flipped_bit_of_a_leaf_outside_its_values() {
    let mut pair = Pair::new(128, 0, 32);
    (0..20).for_each(|number| pair.set(&name(number), b""));
    let original = pair.store.read(2).unwrap().into_owned();
    // Admitting holes that do not exist is harmless, and so is the base of an unused run.
    let harmless = |at| at == 3 || (18..34).contains(&at) && at % 4 >= 2 && original[at / 4 * 4 + 5] == 0;
    for at in (0..128).filter(|&at| !harmless(at)) {
        for bit in 0..8 {
            let mut store = pair.store.clone();
            store.edit(2, |leaf| leaf[at] ^= 1 << bit);
            assert!(pair.tree.verify(&store, drop).is_err(), "byte {at}, bit {bit}");
        }
    }
}

#[test]
fn verify_notices_wrong_bounds_and_shared_children() {
    let pair = Pair::filled(96, 32, 4);
    let cases = [
        (16, [0; 4], "has a hash outside its bounds"),
        (24, [0xff, 0xff, 0xff, 0xfe], "ends below its own bound"),
        (24, [0; 4], "has bounds out of order"),
        (28, [0, 0, 0, 1], "is reached twice"),
    ];
    for (at, bytes, problem) in cases {
        let mut store = pair.store.clone();
        store.edit(0, |root| root[at..at + 4].copy_from_slice(&bytes));
        assert_eq!(pair.tree.verify(&store, drop).unwrap_err().problem, problem);
    }
}

#[test]
fn a_ring_of_leaves_is_an_error() {
    let mut pair = Pair::filled(96, 32, 4);
    pair.store.edit(1, |leaf| leaf[11] = 2);
    pair.store.edit(2, |leaf| leaf[7] = 1);
    assert_eq!(pair.tree.list(&pair.store, None, usize::MAX).unwrap_err().problem, "has an entry out of order");
    // With no entries to repeat, only the count of steps ends it.
    (1..=2).for_each(|node| pair.store.edit(node, |leaf| leaf[12..14].fill(0)));
    assert_eq!(pair.tree.list(&pair.store, None, usize::MAX).unwrap_err().problem, "is on a loop of sibling links");
}
