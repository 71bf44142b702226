//! Random operations against the model.

use proptest::prelude::*;
use proptest::sample::select;

use super::*;

#[derive(Clone, Debug)]
enum Operation {
    Set(usize, usize),
    Remove(usize),
    /// Omits a run of neighbours, which empties whole leaves.
    Omit(usize, usize),
}

fn operation(names: usize) -> impl Strategy<Value = Operation> {
    let length = prop_oneof![6 => Just(8), 3 => 0..50usize, 1 => 0..600usize];
    prop_oneof![
        12 => (0..names, length).prop_map(|(number, length)| Operation::Set(number, length)),
        7 => (0..names).prop_map(Operation::Remove),
        1 => (0..names, 1..12usize).prop_map(|(start, count)| Operation::Omit(start, count)),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn behaves_like_a_map(
        node_size in select(&[96usize, 128, 256][..]),
        inline_capacity in select(&[0usize, 60, 240][..]),
        bits in select(&[0u32, 2, 5, 32][..]),
        operations in select(&[8usize, 120][..]).prop_flat_map(|names| prop::collection::vec(operation(names), 0..250)),
    ) {
        let mut pair = Pair::new(node_size, inline_capacity, bits);
        for (step, operation) in operations.into_iter().enumerate() {
            let (Operation::Set(number, _) | Operation::Remove(number) | Operation::Omit(number, _)) = operation;
            match operation {
                Operation::Set(_, length) => {
                    pair.set(&name(number), &(step..step + length).map(|byte| byte as u8).collect::<Vec<_>>());
                }
                Operation::Remove(_) => pair.remove(&name(number)),
                Operation::Omit(_, count) => {
                    pair.names().iter().skip(number / 4).take(count).for_each(|name| pair.omit(name));
                }
            }
            pair.check();
            pair.check_reads(&name(number));
        }
        for name in pair.names() {
            pair.remove(&name);
            pair.check();
        }
    }

    #[test]
    fn the_last_removal_frees_every_leaf_that_a_crash_emptied(
        bits in select(&[0u32, 3, 32][..]),
        count in 1..250usize,
        survivors in 0..6usize,
        seed: u64,
    ) {
        let mut pair = Pair::filled(96, bits, count);
        let mut names = pair.names();
        fastrand::Rng::with_seed(seed).shuffle(&mut names);
        names.iter().skip(survivors).for_each(|name| pair.omit(name));
        pair.check();
        pair.set(b"late", b"8 bytes!");
        names.truncate(survivors);
        names.insert(seed as usize % (names.len() + 1), b"late".to_vec());
        for name in names {
            pair.check_reads(&name);
            pair.remove(&name);
            pair.check();
        }
        prop_assert!(pair.store.is_empty());
    }
}

#[test]
fn tall_trees_grow_and_shrink_in_any_order() {
    for (seed, bits) in [(1, 1), (2, 6), (3, 32)] {
        let mut pair = Pair::filled(96, bits, 500);
        assert!(pair.height() >= 4);
        pair.check();
        let mut names = pair.names();
        fastrand::Rng::with_seed(seed).shuffle(&mut names);
        for name in names {
            pair.check_reads(&name);
            pair.remove(&name);
            pair.check();
        }
    }
}

#[test]
fn a_listing_resumes_while_entries_change() {
    for bits in [2, 32] {
        let mut pair = Pair::filled(128, bits, 200);
        let (mut seen, mut fresh) = (Vec::<Vec<u8>>::new(), 200..);
        let stable = pair.names();
        loop {
            let page = pair.tree.list(&pair.store, seen.last().map(Vec::as_slice), 5).unwrap();
            if page.is_empty() {
                break;
            }
            pair.set(&name(fresh.next().unwrap()), b"");
            page.iter().for_each(|entry| pair.remove(&entry.name));
            seen.extend(page.into_iter().map(|entry| entry.name));
        }
        seen.retain(|name| stable.contains(name));
        assert_eq!(seen, stable);
    }
}

#[test]
fn store_errors_pass_through_unchanged() {
    let Pair { tree, mut store, .. } = Pair::new(96, 60, 4);
    let value = |number| vec![7; if number % 9 == 0 { 200 } else { 8 }];
    for number in 0..60 {
        store.with_misses(|store| tree.set(store, &name(number), &value(number)));
    }
    for number in 0..60 {
        assert_eq!(store.with_misses(|store| tree.get(store, &name(number))), Some(value(number)));
        assert!(store.with_misses(|store| tree.remove(store, &name(number))));
    }
    assert!(store.is_empty());
}
