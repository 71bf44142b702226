//! Damaged nodes give errors, never a panic or an endless loop.

use super::*;
use crate::btree::strict_store::damage;

/// Changes a node and gives it a matching checksum, so that the deeper checks are reached.
fn forge(store: &mut StrictStore, format: Format, node: u64, change: impl FnOnce(&mut [u8])) {
    let field = if format == Format::Short { 52..56 } else { 64..68 };
    store.edit(node, |bytes| {
        change(bytes);
        bytes[field.clone()].fill(0);
        let crc = crc32c::crc32c(bytes);
        bytes[field].copy_from_slice(&crc.to_le_bytes());
    });
}

fn survive_damage<const O: bool>(format: Format) {
    let trees = [3, 12, 100].map(|count| (count, loaded::<O>(format, count)));
    for seed in 0..500 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (count, (tree, mut store)) = trees[rng.usize(..trees.len())].clone();
        for _ in 0..rng.usize(1..4) {
            if let Some(node) = rng.choice(store.live_nodes()).filter(|_| rng.u8(..5) > 0) {
                // The level, count and siblings, or the body: the rest is plainly refused.
                let part =
                    if rng.bool() { 4..8 + 2 * format.pointer_size() } else { format.header_size()..store.node_size() };
                forge(&mut store, format, node, |bytes| damage(&mut rng, &mut bytes[part]));
            } else {
                let mut inline = store.inline().to_vec();
                damage(&mut rng, &mut inline);
                inline.truncate(rng.usize(..200));
                store.set_inline(inline).unwrap();
            }
        }
        store.reads_left.set(100_000);
        let _ = tree.verify(&store, drop);
        let _ = tree.range(&store, 0..=u32::MAX, |_| ControlFlow::Continue(()));
        let _ = tree.overlapping(&store, 0..=u32::MAX, |_| ControlFlow::Continue(()));
        for _ in 0..12 {
            let start = rng.u32(..count * 10);
            let _ = tree.at_or_below(&store, &start);
            let keys: Vec<_> = (start..start + rng.u32(..80)).filter(|key| key % 5 == 0).collect();
            let keeps = rng.bool();
            let _ = tree.modify_many(&mut store, &keys, |&low, _| keeps.then_some(Span { low, high: low }));
        }
        assert!(store.reads_left.get() > 0, "seed {seed} loops");
    }
}

#[test]
fn no_damage_panics_or_hangs() {
    for format in [Format::Short, Format::Long] {
        survive_damage::<false>(format);
        survive_damage::<true>(format);
    }
}

#[test]
fn a_read_notices_any_flipped_bit() {
    for format in [Format::Short, Format::Long] {
        let (tree, store) = loaded::<false>(format, 6);
        let leaf = tree.root(&store).unwrap().unwrap().child(0);
        for bit in 0..store.node_size() * 8 {
            let mut store = store.clone();
            store.edit(leaf, |bytes| bytes[bit / 8] ^= 1 << (bit % 8));
            assert_eq!(tree.get(&store, &0).unwrap_err().node, leaf);
        }
    }
}

#[test]
fn each_fault_is_named() {
    // A root over the leaves 1, 2 and 3, of six records each.
    let (tree, store) = loaded::<true>(Format::Short, 18);
    let cases = [
        (1, 0, 0, "has the wrong magic number"),
        (1, 5, 1, "has an impossible level or number of entries"),
        (0, 5, 2, "is at the wrong level"),
        (0, 7, 1, "is a root with one child"),
        (1, 7, 0, "has an impossible level or number of entries"),
        (1, 7, 2, "is under half full"),
        (2, 11, 3, "does not link to its left sibling"),
        (1, 15, 3, "does not link to its right sibling"),
        (3, 15, 1, "links past the end of its level"),
        (1, 23, 2, "was written for another address"),
        (1, 32, 0, "has the wrong UUID"),
        (1, 51, 4, "has the wrong owner"),
        (1, 59, 1, "does not start with the key that its parent has for it"),
        (1, 67, 0, "has records out of order"),
        (1, 71, 0, "has a record whose high key is below its low key"),
        (0, 63, 54, "has the wrong keys for a child"),
    ];
    for (node, at, byte, problem) in cases {
        let mut store = store.clone();
        forge(&mut store, Format::Short, node, |bytes| bytes[at] = byte);
        assert_eq!(tree.verify(&store, drop).unwrap_err().problem, problem);
    }
}

#[test]
fn a_ring_of_leaves_is_an_error() {
    let (tree, mut store) = loaded::<false>(Format::Short, 8);
    forge(&mut store, Format::Short, 1, |leaf| leaf[8..12].copy_from_slice(&[0, 0, 0, 2]));
    forge(&mut store, Format::Short, 2, |leaf| leaf[12..16].copy_from_slice(&[0, 0, 0, 1]));
    let error = tree.range(&store, 0..=u32::MAX, |_| ControlFlow::Continue(())).unwrap_err();
    assert_eq!(error.problem, "does not follow the leaf that links to it");
}
