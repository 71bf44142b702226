//! The exact bytes of each format.

use super::*;

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// A node from its parts, with the checksum field between `head` and `rest`.
fn sealed(head: &[&[u8]], rest: &[u8], size: usize) -> Vec<u8> {
    let head = head.concat();
    let mut node = [&head[..], &[0; 4], rest].concat();
    node.resize(size, 0);
    let crc = crc32c::crc32c(&node);
    node[head.len()..][..4].copy_from_slice(&crc.to_le_bytes());
    node
}

#[test]
fn a_short_tree_with_plain_keys() {
    let mut store = StrictStore::new(90, 0);
    let tree = Tree::<Plain>::short(UUID, 0x0102_0304).with_sequence(0x0a_0000_000b);
    (1..=5).for_each(|number| assert!(tree.insert(&mut store, span(number, 1)).unwrap()));
    let node = |level_and_count, left, right, address, body: &[u32]| {
        let fields = words(&[level_and_count, left, right, 0, address, 0x0a, 0x0b]);
        sealed(&[b"SPAN", &fields, &UUID, &[1, 2, 3, 4]], &words(body), 90)
    };
    assert_eq!(*store.read(0).unwrap(), node(0x0001_0002, !0, !0, 0, &[10, 30, 0, 0, 1, 2]));
    assert_eq!(*store.read(1).unwrap(), node(2, !0, 2, 1, &[10, 11, 20, 21]));
    assert_eq!(*store.read(2).unwrap(), node(3, 1, !0, 2, &[30, 31, 40, 41, 50, 51]));
    assert!(store.inline().is_empty());
}

#[test]
fn a_long_tree_with_high_keys() {
    let mut store = StrictStore::new(136, 36);
    let tree = Tree::<Interval>::long(UUID, 0x01_0000_0002).with_sequence(9);
    tree.insert(&mut store, span(1, 500)).unwrap();
    assert_eq!((store.inline(), store.node_count()), (&words(&[1, 10, 510])[..], 0));
    (2..=5).for_each(|number| assert!(tree.insert(&mut store, span(number, 1)).unwrap()));
    assert_eq!(store.inline(), words(&[0x0001_0001, 10, 510, 0, 0]));
    (6..=9).for_each(|number| assert!(tree.insert(&mut store, span(number, 1)).unwrap()));
    assert_eq!(store.inline(), words(&[0x0001_0002, 10, 510, 50, 91, 0, 0, 0, 1]));

    let node = |fields: &[u32], address, body: &[u32]| {
        let head = [b"SPAN", &words(fields)[..], &words(&[0, address, 0, 9]), &UUID, &words(&[1, 2])];
        sealed(&head, &[words(&[0]), words(body)].concat(), 136)
    };
    assert_eq!(*store.read(0).unwrap(), node(&[4, !0, !0, 0, 1], 0, &[10, 510, 20, 21, 30, 31, 40, 41]));

    (10..=13).for_each(|number| assert!(tree.insert(&mut store, span(number, 1)).unwrap()));
    assert_eq!(store.inline(), words(&[0x0002_0001, 10, 510, 0, 3]));
    let body = [10, 510, 50, 81, 90, 131, 0, 0, 0, 0, 0, 1, 0, 2];
    assert_eq!(*store.read(3).unwrap(), node(&[0x0001_0003, !0, !0, !0, !0], 3, &body));

    (2..=13).for_each(|number| assert!(tree.delete(&mut store, &(number * 10)).unwrap().is_some()));
    assert_eq!((store.inline(), store.node_count()), (&words(&[1, 10, 510])[..], 0));
}
