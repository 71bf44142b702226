//! The exact bytes of each form.

use super::leaf::Item;
use super::record::Value;
use super::*;

fn padded(parts: &[&[u8]], size: usize) -> Vec<u8> {
    let mut bytes = parts.concat();
    bytes.resize(size, 0);
    bytes
}

#[test]
fn the_digest_is_siphash_1_3() {
    // The reference vector for an empty message.
    let hasher = NameHasher::new(std::array::from_fn(|index| index as u8), 32);
    assert_eq!(hasher.digest(b""), 0xabac_0158_050f_c4dc);
    assert_eq!(hasher.hash(b""), 0xabac_0158);
    assert_eq!(NameHasher::new(KEY, 4).hash_of(0xabac_0158_050f_c4dc), 0xa);
}

#[test]
fn the_inline_form_is_packed() {
    let mut pair = Pair::new(256, 18, 32);
    pair.set(b"bc", b"12345678");
    pair.remove(b"absent");
    assert_eq!(pair.store.inline(), b"\0\x01\x02\0\x08bc12345678");
    pair.set(b"bc", b"1234567");
    pair.set(b"a", b"");
    assert_eq!(pair.store.inline(), b"\0\x02\x02\0\x07bc1234567\x01\0\0a");
    assert_eq!(pair.store.node_count(), 0);
    pair.set(b"a", b"x");
    assert_eq!(pair.tree.holder(&pair.store, b"bc").unwrap(), Some(Holder::Leaf(0)));
    pair.remove(b"a");
    assert_eq!(pair.tree.holder(&pair.store, b"bc").unwrap(), Some(Holder::Inline));
    pair.omit(b"bc");
    assert!(pair.store.is_empty());
}

#[test]
fn a_leaf_and_a_large_value() {
    let mut pair = Pair::new(96, 0, 0);
    pair.set(b"b", b"xy");
    pair.set(b"a", &[9; 100]);
    let header = [0xfe, 0xeb, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 78, 0, 18];
    let map = padded(&[&[0, 46, 0, 32]], 16);
    let front = padded(&[&header, &map, &[0, 0, 0, 0, 0, 78], &[0, 0, 0, 0, 0, 90]], 78);
    let leaf = [&front[..], b"\x01\xff\xffa\0\0\0\x01\0\0\0\x64", b"\x01\0\x02bxy"].concat();
    assert_eq!(*pair.store.read(0).unwrap(), leaf);
    assert_eq!(*pair.store.read(1).unwrap(), padded(&[&[0xfe, 0xed, 0, 0, 0, 0, 0, 2], &[9; 88]], 96));
    assert_eq!(*pair.store.read(2).unwrap(), padded(&[&[0xfe, 0xed, 0, 0, 0, 0, 0, 0], &[9; 12]], 96));
}

#[test]
fn a_branch_and_its_leaves() {
    let pair = Pair::filled(96, 32, 4);
    let bound = pair.model.keys().nth(1).unwrap().0.to_be_bytes();
    let header = [0xfe, 0xbe, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0];
    assert_eq!(*pair.store.read(0).unwrap(), padded(&[&header, &bound, &[0, 0, 0, 1], &[0xff; 4], &[0, 0, 0, 2]], 96));
    assert_eq!(pair.store.read(1).unwrap()[4..12], [0, 0, 0, 2, 0, 0, 0, 0]);
    assert_eq!(pair.store.read(2).unwrap()[4..12], [0, 0, 0, 0, 0, 0, 0, 1]);
}

#[test]
fn a_leaf_forgets_small_runs_and_compacts_to_regain_them() {
    fn add(leaf: &mut Leaf<Vec<u8>>, hash: u32, value: &[u8]) -> bool {
        let bytes = record::encode(b"n", Value::Local(value));
        leaf.insert(leaf.count(), &Item { hash, record: Record::parse(&bytes).unwrap() }).unwrap()
    }
    let mut leaf = Leaf::build(0, 34 + 12 * 18, Default::default(), &[]).unwrap();
    assert!((0..12).all(|hash| add(&mut leaf, hash, &[1; 8])));
    assert!(!add(&mut leaf, 12, b""));
    for (index, has_holes) in [(0, false), (1, false), (2, false), (3, true), (4, true)] {
        leaf.remove(index).unwrap();
        leaf.verify_space().unwrap();
        assert_eq!(leaf.has_holes(), has_holes);
    }
    assert!(add(&mut leaf, 12, &[2; 8]));
    assert!(leaf.has_holes(), "an entry that fits in a mapped run needs no compaction");
    assert!(leaf.bytes().ends_with(&[2; 8]), "high addresses come first");
    assert!(add(&mut leaf, 13, &[3; 62]));
    assert!(!leaf.has_holes());
    leaf.verify_space().unwrap();
}

#[test]
fn omitting_restores_the_earlier_image() {
    for count in [2, 30] {
        let mut pair = Pair::filled(4064, 32, count);
        let before = pair.store.memory.clone();
        pair.set(b"secret", b"12345678");
        pair.omit(b"secret");
        assert_eq!(pair.store.memory, before);
    }
}
