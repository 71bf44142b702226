//! Random operations against a sorted list.

use proptest::prelude::*;

use super::{Records, contents};
use crate::iam::{Container, Error, Refusal};
use crate::node::{MemoryStore, NodeRead};

#[derive(Clone, Copy, Debug)]
enum Step {
    Insert,
    Append,
    Update,
    Delete,
    /// Deletes this many records through one cursor.
    DeleteRun(usize),
    /// Inserts the key plus this much after the record that a cursor finds, in order or not.
    InsertAfter(u8),
    /// Inserts this many duplicates through one cursor.
    InsertRun(usize),
}

fn steps() -> impl Strategy<Value = Vec<(Step, u8)>> {
    let step = prop_oneof![
        4 => Just(Step::Insert),
        4 => Just(Step::Append),
        1 => Just(Step::Update),
        3 => Just(Step::Delete),
        1 => (1..40usize).prop_map(Step::DeleteRun),
        2 => (0..6u8).prop_map(Step::InsertAfter),
        1 => (1..25usize).prop_map(Step::InsertRun),
    ];
    prop::collection::vec((step, 0..100u8), 0..160)
}

fn apply(container: &Container, store: &mut MemoryStore, model: &mut Records, step: Step, number: u8, record: Vec<u8>) {
    let key = vec![number; container.key_size()];
    let (first, end) = (model.partition_point(|it| it.0 < key), model.partition_point(|it| it.0 <= key));
    let exists = first < end;
    assert_eq!(container.lookup(store, &key).unwrap(), exists.then(|| model[first].1.clone()));
    match step {
        Step::Insert => {
            assert_eq!(container.insert(store, &key, &record), Ok(!exists));
            model.splice(first..first, (!exists).then_some((key, record)));
        }
        Step::Append => {
            container.cursor(store).seek_last(&key).unwrap().insert(&key, &record).unwrap();
            model.insert(end, (key, record));
        }
        Step::Update => {
            assert_eq!(container.update(store, &key, &record), Ok(exists));
            model[first..end].iter_mut().take(1).for_each(|it| it.1 = record.clone());
        }
        Step::Delete => {
            assert_eq!(container.delete(store, &key), Ok(exists));
            model.drain(first..first + usize::from(exists));
        }
        Step::DeleteRun(count) => {
            let mut next = container.cursor(store).at_least(&key).unwrap();
            for _ in 0..count.min(model.len() - first) {
                let cursor = next.unwrap();
                assert_eq!((cursor.key().to_vec(), cursor.record().to_vec()), model.remove(first));
                next = cursor.delete().unwrap();
            }
            assert_eq!(next.is_some(), first < model.len());
        }
        Step::InsertAfter(more) => {
            let Some(cursor) = container.cursor(store).at_least(&key).unwrap() else { return };
            let key = vec![number + more; key.len()];
            let in_order = model[first].0 <= key && model.get(first + 1).is_none_or(|next| key <= next.0);
            assert_eq!(cursor.insert(&key, &record).err(), (!in_order).then_some(Error::Refused(Refusal::Order)));
            model.splice(first + 1..first + 1, in_order.then_some((key, record)));
        }
        Step::InsertRun(count) => {
            let mut cursor = container.cursor(store).seek_last(&key).unwrap().insert(&key, &record).unwrap();
            for _ in 1..count {
                cursor = cursor.insert(&key, &record).unwrap();
            }
            assert_eq!(
                cursor.advance().unwrap().map(|next| next.key().to_vec()),
                model.get(end).map(|it| it.0.clone())
            );
            model.splice(end..end, vec![(key, record); count]);
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, failure_persistence: None, ..ProptestConfig::default() })]

    /// The sizes give 2 to 20 records in a leaf, and a root that is as roomy as other index nodes, or less so.
    #[test]
    fn lfix_agrees_with_a_list(
        (key_size, record_size, pointer_size) in prop::sample::select(vec![(2, 4, 2), (20, 40, 4), (24, 2, 1), (8, 8, 8)]),
        steps in steps(),
    ) {
        let mut store = MemoryStore::new(128, 0);
        let container = Container::create_lfix(&mut store, key_size, record_size, pointer_size).unwrap();
        let (new, mut model) = (store.clone(), Records::new());
        for (serial, (step, key)) in steps.into_iter().enumerate() {
            if pointer_size == 1 && store.node_count() > 200 {
                break;
            }
            apply(&container, &mut store, &mut model, step, key, vec![serial as u8; record_size]);
            assert_eq!(contents(&container, &store), model);
        }
        fastrand::Rng::with_seed(model.len() as u64).shuffle(&mut model);
        for (key, _) in &model {
            assert_eq!(container.delete(&mut store, key), Ok(true));
        }
        assert_eq!(store, new);
    }
}
