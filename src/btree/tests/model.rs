//! Random operations against a plain map.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::sample::select;

use super::*;

const NUMBERS: u32 = 300;

#[derive(Clone, Debug)]
enum Operation {
    Insert(u32, u32),
    Update(u32, u32),
    Delete(u32),
    /// A length for each number, or `None` to delete it.
    Many(BTreeMap<u32, Option<u32>>),
}

fn operation() -> impl Strategy<Value = Operation> {
    let length = || prop_oneof![4 => 0..30u32, 1 => 0..3000u32];
    let run = (0..NUMBERS, 0..NUMBERS, prop::option::weighted(0.5, length()));
    prop_oneof![
        5 => (0..NUMBERS, length()).prop_map(|(number, length)| Operation::Insert(number, length)),
        2 => (0..NUMBERS, length()).prop_map(|(number, length)| Operation::Update(number, length)),
        5 => (0..NUMBERS).prop_map(Operation::Delete),
        1 => prop::collection::btree_map(0..NUMBERS, prop::option::of(length()), 0..60).prop_map(Operation::Many),
        1 => run.prop_map(|(a, b, length)| Operation::Many((a.min(b)..a.max(b)).map(|n| (n, length)).collect())),
    ]
}

type Model<const O: bool> = BTreeMap<u32, Span<O>>;

fn apply<const O: bool>(tree: &Tree<Span<O>>, store: &mut StrictStore, model: &mut Model<O>, operation: &Operation) {
    match *operation {
        Operation::Insert(number, length) => {
            let record = span(number, length);
            assert_eq!(tree.insert(store, record).unwrap(), !model.contains_key(&record.low));
            model.entry(record.low).or_insert(record);
        }
        Operation::Update(number, length) => {
            let record = span(number, length);
            assert_eq!(store.while_full(|store| tree.update(store, record)).unwrap(), model.contains_key(&record.low));
            model.entry(record.low).and_modify(|old| *old = record);
        }
        Operation::Delete(number) => {
            let key = number * 10;
            assert_eq!(store.while_full(|store| tree.delete(store, &key)).unwrap(), model.remove(&key));
        }
        Operation::Many(ref changes) => {
            let keys: Vec<_> = changes.keys().map(|number| number * 10).collect();
            store.full = changes.iter().all(|(number, length)| length.is_none() || model.contains_key(&(number * 10)));
            let mut called = Vec::new();
            let change = |&key: &u32, old| {
                called.push(key);
                assert_eq!(old, model.remove(&key));
                let new = changes[&(key / 10)].map(|length| span(key / 10, length));
                model.extend(new.map(|record| (key, record)));
                new
            };
            tree.modify_many(store, &keys, change).unwrap();
            store.full = false;
            assert_eq!(called, keys);
        }
    }
}

fn check_queries<const O: bool>(
    tree: &Tree<Span<O>>,
    store: &StrictStore,
    model: &Model<O>,
    keys: RangeInclusive<u32>,
    limit: usize,
) {
    let (start, end) = (*keys.start(), *keys.end());
    assert_eq!(tree.get(store, &start).unwrap().as_ref(), model.get(&start));
    assert_eq!(tree.at_or_below(store, &start).unwrap(), model.range(..=start).next_back().map(|(_, &span)| span));
    let (mut within, mut touching) = (Vec::new(), Vec::new());
    tree.range(store, keys.clone(), gather(&mut within, limit)).unwrap();
    tree.overlapping(store, keys.clone(), gather(&mut touching, limit)).unwrap();
    let all = || model.values().copied().filter(|_| start <= end);
    assert_eq!(within, all().filter(|span| keys.contains(&span.low)).take(limit).collect::<Vec<_>>());
    assert_eq!(touching, all().filter(|span| span.low <= end && span.high >= start).take(limit).collect::<Vec<_>>());
}

fn run<const O: bool>((tree, mut store): (Tree<Span<O>>, StrictStore), operations: &[Operation], seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut model: Model<O> = (0..rng.u32(..NUMBERS)).map(|number| (number * 10, span(number, 3))).collect();
    tree.bulk_load(&mut store, model.values().copied()).unwrap();
    let mut numbers: Vec<_> = (0..NUMBERS).collect();
    rng.shuffle(&mut numbers);
    let drain = numbers.chunks(5).map(|chunk| Operation::Many(chunk.iter().map(|&number| (number, None)).collect()));
    for operation in operations.iter().cloned().chain(drain) {
        apply(&tree, &mut store, &mut model, &operation);
        assert!(checked(&tree, &store).iter().eq(model.values()));
        let start = rng.u32(..NUMBERS * 2) * 5;
        let keys = start..=(start + rng.u32(..400)).saturating_sub(20);
        check_queries(&tree, &store, &model, keys, rng.usize(1..50));
    }
    assert!(store.is_empty());
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn behaves_like_a_map(
        format in select(&[Format::Short, Format::Long][..]),
        overlapping: bool,
        fanout in select(&[4usize, 5, 11][..]),
        root_fanout in select(&[1usize, 2, 3, 14][..]),
        operations in prop::collection::vec(operation(), 0..80),
        seed: u64,
    ) {
        if overlapping {
            run::<true>(small(format, fanout, root_fanout), &operations, seed);
        } else {
            run::<false>(small(format, fanout, root_fanout), &operations, seed);
        }
    }
}

#[test]
fn tall_trees_grow_and_shrink_one_record_at_a_time() {
    for format in [Format::Short, Format::Long] {
        let (tree, mut store) = small::<Interval>(format, 4, 1);
        let (mut model, mut rng) = (Model::new(), fastrand::Rng::with_seed(1));
        let mut numbers: Vec<_> = (0..250).collect();
        for grows in [true, false] {
            rng.shuffle(&mut numbers);
            for &number in &numbers {
                let operation =
                    if grows { Operation::Insert(number, rng.u32(..500)) } else { Operation::Delete(number) };
                apply(&tree, &mut store, &mut model, &operation);
                assert!(checked(&tree, &store).iter().eq(model.values()));
            }
            assert_eq!(tree.root(&store).unwrap().map(|root| root.level >= 3), grows.then_some(true));
        }
    }
}

#[test]
fn a_bulk_load_of_any_length_is_valid_and_writes_each_node_once() {
    for format in [Format::Short, Format::Long] {
        for count in 0..150 {
            let (tree, store) = loaded::<false>(format, count);
            assert!(checked(&tree, &store).into_iter().eq((0..count).map(|number| span(number, 5))));
            assert_eq!(store.writes.len(), store.memory.nodes_in_use());
        }
    }
}

#[test]
fn store_errors_pass_through_unchanged() {
    for format in [Format::Short, Format::Long] {
        let (tree, mut store) = small::<Interval>(format, 4, 2);
        for number in 0..60 {
            assert!(store.with_misses(|store| tree.insert(store, span(number * 7 % 60, 40))));
        }
        store.with_misses(|store| tree.overlapping(store, 0..=u32::MAX, |_| ControlFlow::Continue(())));
        store.with_misses(|store| tree.range(store, 0..=u32::MAX, |_| ControlFlow::Continue(())));
        for number in 0..60 {
            assert_eq!(store.with_misses(|store| tree.delete(store, &(number * 10))), Some(span(number, 40)));
        }
        assert!(store.is_empty());
    }
}

#[test]
fn misuse_is_named() {
    fn problem<T: std::fmt::Debug>(result: Result<T, BadNode>) -> String {
        result.unwrap_err().problem.into_owned()
    }
    let (tree, mut store) = loaded::<true>(Format::Short, 3);
    let before = store.memory.clone();
    assert!(problem(tree.modify_many(&mut store, &[10, 10], |_, _| None)).contains("not sorted"));
    assert!(problem(tree.modify_many(&mut store, &[10], |_, _| Some(span(2, 0)))).contains("another key"));
    assert!(problem(tree.insert(&mut store, Span { low: 5, high: 4 })).contains("high key is below"));
    assert!(problem(tree.bulk_load(&mut store, [span(9, 0)])).contains("not empty"));
    assert_eq!(store.memory, before);
    assert!(problem(tree.bulk_load(&mut StrictStore::new(256, 0), [span(2, 0), span(2, 1)])).contains("not sorted"));
    assert!(problem(tree.insert(&mut StrictStore::new(60, 0), span(1, 0))).contains("too small"));
    let long = Tree::<Interval>::long(UUID, 1);
    assert!(problem(long.insert(&mut StrictStore::new(256, 19), span(1, 0))).contains("no room"));
}
