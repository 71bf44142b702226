//! How many nodes each operation reads and writes.

use super::*;

fn reads(store: &StrictStore, query: impl FnOnce()) -> u64 {
    let before = store.reads_left.get();
    query();
    before - store.reads_left.get()
}

#[test]
fn a_batch_writes_each_leaf_once() {
    let (tree, mut store) = (Tree::<Plain>::short(UUID, 0), StrictStore::new(4064, 240));
    tree.bulk_load(&mut store, (0..5010).map(|number| span(number, 1))).unwrap();
    assert_eq!(store.node_count(), 11, "leaves are full, with 501 records each");
    let keys: Vec<_> = (300..796).map(|number| number * 10).collect();
    store.writes.clear();
    tree.modify_many(&mut store, &keys, |_, old| old).unwrap();
    assert!(store.writes.is_empty());
    tree.modify_many(&mut store, &keys, |key, _| Some(span(key / 10, 2))).unwrap();
    assert_eq!(store.writes, [1, 2]);
    assert_eq!(reads(&store, || assert_eq!(tree.get(&store, &3000).unwrap(), Some(span(300, 2)))), 2);
}

#[test]
fn an_overlap_query_skips_subtrees_that_end_too_early() {
    let (tree, mut store) = loaded::<true>(Format::Short, 6 * 64);
    tree.update(&mut store, span(1, 10_000)).unwrap();
    let mut found = Vec::new();
    let count = reads(&store, || tree.overlapping(&store, 3001..=3002, gather(&mut found, 9)).unwrap());
    assert_eq!(found, [span(1, 10_000), span(300, 5)]);
    assert_eq!(count, 7, "the root and two paths below it");
}

#[test]
fn one_record_cannot_split_and_merge_a_leaf_for_ever() {
    let (tree, mut store) = loaded::<false>(Format::Short, 4);
    tree.insert(&mut store, span(4, 0)).unwrap();
    tree.delete(&mut store, &0).unwrap();
    assert_eq!(store.live_nodes(), [0, 1, 2]);
    tree.delete(&mut store, &10).unwrap();
    assert_eq!(store.live_nodes(), [0]);
}
