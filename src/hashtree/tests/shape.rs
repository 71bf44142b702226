//! When nodes split and join, and what that costs.

use super::*;

/// Two leaves of names in alphabetical order. Each holds at most 12, and 9 with a quarter spare.
fn two_leaves() -> Pair {
    let mut pair = Pair::new(34 + 12 * 18, 0, 0);
    (b'a'..=b'm').for_each(|letter| pair.set(&[letter], b"12345678"));
    assert_eq!(pair.store.live_nodes(), [0, 1, 2]);
    pair
}

#[test]
fn a_full_leaf_rebalances_before_it_splits() {
    let mut pair = two_leaves();
    assert_eq!(pair.tree.holder(&pair.store, b"g").unwrap(), Some(Holder::Leaf(2)));
    (b'n'..=b'v').for_each(|letter| pair.set(&[letter], b"12345678"));
    assert_eq!(pair.tree.holder(&pair.store, b"g").unwrap(), Some(Holder::Leaf(1)));
    assert_eq!(pair.store.live_nodes(), [0, 1, 2]);
    pair.check();
}

#[test]
fn leaves_join_when_a_quarter_is_spare_and_the_root_collapses() {
    let mut pair = two_leaves();
    [b"a", b"b", b"m"].into_iter().for_each(|name| pair.remove(name));
    assert_eq!(pair.store.live_nodes(), [0, 1, 2]);
    pair.remove(b"c");
    assert_eq!(pair.store.live_nodes(), [0]);
    pair.check();
}

#[test]
fn a_join_keeps_the_lower_number_and_a_split_reuses_the_other() {
    let mut pair = two_leaves();
    (b'n'..=b'z').for_each(|letter| pair.set(&[letter], b"12345678"));
    assert_eq!(pair.store.live_nodes(), [0, 1, 2, 3]);
    (b'a'..=b'k').for_each(|letter| pair.remove(&[letter]));
    assert_eq!(pair.store.live_nodes(), [0, 1, 3]);
    (b'a'..=b'k').for_each(|letter| pair.set(&[letter], b"12345678"));
    assert_eq!(pair.store.live_nodes(), [0, 1, 2, 3]);
    pair.check();
}

#[test]
fn a_large_directory_is_shallow_and_most_changes_write_one_node() {
    let mut pair = Pair::filled(4064, 32, 10_000);
    assert_eq!(pair.height(), 2);
    assert!(pair.store.writes.len() < 11_000);
    pair.store.writes.clear();
    pair.set(&name(5), &5usize.to_be_bytes());
    assert!(pair.store.writes.is_empty());
    pair.set(&name(5), b"87654321");
    assert_eq!(pair.store.writes.len(), 1);
    pair.check();
    pair.names().iter().for_each(|name| pair.remove(name));
}

#[test]
fn sizes_are_accepted_up_to_their_limits() {
    let mut pair = Pair::new(4064, 240, 32);
    let large: Vec<u8> = (0..MAX_VALUE).map(|index| (index % 251) as u8).collect();
    for length in [0, 700, MAX_VALUE, 4056, 4057, MAX_VALUE - 1, 9] {
        pair.set(&[b'x'; MAX_NAME], &large[..length]);
        pair.check();
    }
    let before = pair.store.memory.clone();
    for (name, value) in [(0, 0), (MAX_NAME + 1, 0), (1, MAX_VALUE + 1)] {
        assert!(pair.tree.set(&mut pair.store, &vec![b'x'; name], &vec![0; value]).is_err());
    }
    assert_eq!(pair.store.memory, before);
    pair.check_reads(b"");
    pair.check_reads(&[b'x'; 300]);
    pair.remove(&[b'x'; MAX_NAME]);

    let mut small = Pair::new(256, 240, 32);
    small.set(&[b'x'; 94], b"12345678");
    let error = small.tree.set(&mut small.store, &[b'x'; 95], b"").unwrap_err();
    assert_eq!(error.problem, "a name of 95 bytes is too long for nodes of 256 bytes");
}
