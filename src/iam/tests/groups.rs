//! The test groups of the design's section 3.3, for any store.

use std::fmt::Debug;

use super::Records;
use crate::iam::error::Outcome;
use crate::iam::{Container, Error, Place, Refusal};
use crate::node::{BadNode, NodeRead, NodeWrite};

/// One file of nodes, empty at first. It may run the work more than once, and panics if that fails for good.
pub(crate) trait Rig: Sync {
    type Error: Debug + From<BadNode>;

    fn read<T>(&self, work: impl Fn(&dyn NodeRead<Error = Self::Error>) -> Result<T, Self::Error>) -> T;
    /// Runs one transaction.
    fn write<T>(&self, work: impl Fn(&mut dyn NodeWrite<Error = Self::Error>) -> Result<T, Self::Error>) -> T;
    /// Closes the file and opens it again.
    fn reopen(&mut self);
}

/// Runs groups 1 to 6, straight through and across reopens, each on a new file. Group 7 is to vary the node size.
pub(crate) fn run_all<R: Rig>(mut new_rig: impl FnMut() -> R) {
    let groups: [fn(Case<R>); 6] = [unique_keys, repeated_keys, one_key, fences, tall_tree, threads];
    for group in groups {
        for reopens in [false, true] {
            group(Case { rig: new_rig(), reopens, key_size: 8 });
        }
    }
}

/// The records and the number of nodes, after checking that a cursor sees what `verify` does.
pub(super) fn checked_contents<S: NodeRead + ?Sized>(container: &Container, store: &S) -> Outcome<(Records, u64), S> {
    let (mut verified, mut listed) = (Records::new(), Records::new());
    let reached = container.verify(store, |key, record| verified.push((key.to_vec(), record.to_vec())))?;
    let mut next = container.cursor(store).first()?;
    while let Some(cursor) = next {
        listed.push((cursor.key().to_vec(), cursor.record().to_vec()));
        next = cursor.advance()?;
    }
    assert!(verified == listed, "the cursor and verify disagree");
    Ok((listed, reached))
}

/// Operations in one transaction.
const BATCH: usize = 25;

struct Case<R> {
    rig: R,
    reopens: bool,
    key_size: usize,
}

type Reader<'a, R> = dyn NodeRead<Error = <R as Rig>::Error> + 'a;
type Writer<'a, R> = dyn NodeWrite<Error = <R as Rig>::Error> + 'a;

fn number(bytes: &[u8]) -> u64 {
    u64::from_be_bytes(bytes[..8].try_into().unwrap())
}

/// The numbers below `count`, shuffled.
fn scattered(count: u64) -> Vec<u64> {
    let mut numbers: Vec<_> = (0..count).collect();
    fastrand::Rng::with_seed(count).shuffle(&mut numbers);
    numbers
}

impl<R: Rig> Case<R> {
    fn key(&self, number: u64) -> Vec<u8> {
        let mut key = number.to_be_bytes().to_vec();
        key.resize(self.key_size, 0);
        key
    }

    fn create(&self) {
        self.rig.write(|store| Container::create_lfix(store, self.key_size, 8, 4).map_err(Error::into_store_error));
    }

    fn read<T>(&self, work: impl Fn(&Container, &Reader<'_, R>) -> Result<T, Error<R::Error>>) -> T {
        self.rig.read(|store| Container::open(store).and_then(|it| work(&it, store)).map_err(Error::into_store_error))
    }

    fn write<T>(&self, work: impl Fn(&Container, &mut Writer<'_, R>) -> Result<T, Error<R::Error>>) -> T {
        self.rig.write(|store| Container::open(store).and_then(|it| work(&it, store)).map_err(Error::into_store_error))
    }

    /// Adds records, each after any others with its key.
    fn append(&self, records: &[(u64, u64)]) {
        for batch in records.chunks(BATCH) {
            self.write(|container, store| {
                batch.iter().try_for_each(|&(key, record)| {
                    let key = self.key(key);
                    container.cursor(&mut *store).seek_last(&key)?.insert(&key, &record.to_be_bytes()).map(drop)
                })
            });
        }
    }

    fn insert(&self, keys: &[u64]) {
        for batch in keys.chunks(BATCH) {
            let added: Vec<bool> = self.write(|container, store| {
                batch.iter().map(|&key| container.insert(store, &self.key(key), &(!key).to_be_bytes())).collect()
            });
            assert_eq!(added, vec![true; batch.len()]);
        }
    }

    fn delete(&self, keys: &[u64]) {
        for batch in keys.chunks(BATCH) {
            let found: Vec<bool> = self
                .write(|container, store| batch.iter().map(|&key| container.delete(store, &self.key(key))).collect());
            assert_eq!(found, vec![true; batch.len()]);
        }
    }

    fn lookup(&self, key: u64) -> Option<u64> {
        self.read(|container, store| container.lookup(store, &self.key(key))).map(|record| number(&record))
    }

    fn contents(&self) -> Vec<(u64, u64)> {
        let (records, _) = self.read(|container, store| checked_contents(container, store));
        records.iter().map(|(key, record)| (number(key), number(record))).collect()
    }

    /// Checks, through cursor and lookup, that it holds just these records, which are in order.
    fn expect(&mut self, records: impl IntoIterator<Item = (u64, u64)>) {
        if self.reopens {
            self.rig.reopen();
        }
        let records: Vec<_> = records.into_iter().collect();
        assert_eq!(self.contents(), records);
        for run in records.chunk_by(|one, other| one.0 == other.0) {
            assert_eq!(self.lookup(run[0].0), Some(run[0].1));
        }
    }

    fn expect_keys(&mut self, keys: impl IntoIterator<Item = u64>) {
        self.expect(keys.into_iter().map(|key| (key, !key)));
    }
}

fn unique_keys<R: Rig>(mut case: Case<R>) {
    case.create();
    case.insert(&scattered(1200));
    case.expect_keys(0..1200);
    let doomed: Vec<_> = scattered(1200).into_iter().filter(|key| key % 3 != 0).collect();
    case.delete(&doomed);
    case.expect_keys((0..1200).step_by(3));
    assert!(doomed.iter().all(|&key| case.lookup(key).is_none()));
    assert!(!case.write(|container, store| container.insert(store, &case.key(3), &[0; 8])));
    assert!(case.write(|container, store| container.update(store, &case.key(0), &[0; 8])));
    case.expect([(0, 0)].into_iter().chain((3..1200).step_by(3).map(|key| (key, !key))));
}

fn repeated_keys<R: Rig>(mut case: Case<R>) {
    case.create();
    for copy in 0..40 {
        case.append(&scattered(30).into_iter().map(|key| (key, copy)).collect::<Vec<_>>());
    }
    case.expect((0..30).flat_map(|key| (0..40).map(move |copy| (key, copy))));
    case.delete(&(0..30).flat_map(|key| vec![key; key as usize]).collect::<Vec<_>>());
    case.expect((0..30).flat_map(|key| (key..40).map(move |copy| (key, copy))));
}

fn one_key<R: Rig>(mut case: Case<R>) {
    case.create();
    case.append(&(0..900).map(|copy| (7, copy)).collect::<Vec<_>>());
    case.expect((0..900).map(|copy| (7, copy)));
    case.delete(&[7; 300]);
    case.expect((300..900).map(|copy| (7, copy)));
    case.write(|container, store| {
        let mut next = container.cursor(store).first()?;
        while let Some(cursor) = next {
            next = if number(cursor.record()).is_multiple_of(5) { cursor.advance()? } else { cursor.delete()? };
        }
        Ok(())
    });
    case.expect((300..900).step_by(5).map(|copy| (7, copy)));
}

fn fences<R: Rig>(mut case: Case<R>) {
    case.create();
    case.expect([]);
    for key in [0, 5, u64::MAX] {
        assert_eq!(case.lookup(key), None);
        let key = case.key(key);
        case.write(|container, store| {
            assert!(!container.update(store, &key, &[0; 8])? && !container.delete(store, &key)?);
            let Place::Skewed(cursor) = container.cursor(store).seek(&key)? else { panic!("attached to nothing") };
            assert!(cursor.advance()?.is_none());
            Ok(())
        });
    }
    case.insert(&[10, 20]);
    case.expect_keys([10, 20]);
    case.write(|container, store| {
        let Place::Skewed(before) = container.cursor(&*store).seek(&case.key(9))? else { panic!("not skewed") };
        assert_eq!(before.advance()?.map(|cursor| number(cursor.key())), Some(10));
        assert!(container.cursor(&*store).at_least(&case.key(21))?.is_none());
        let Place::Attached(last) = container.cursor(&*store).seek(&case.key(99))? else { panic!("not attached") };
        assert_eq!(number(last.key()), 20);
        assert!(last.advance()?.is_none());
        for misplaced in [9, 21] {
            match container.cursor(&mut *store).seek(&case.key(10))?.insert(&case.key(misplaced), &[0; 8]) {
                Err(Error::Refused(Refusal::Order)) => {}
                other => other.map(|_| panic!("inserted out of order"))?,
            }
        }
        assert!(container.cursor(store).find(&case.key(20))?.unwrap().delete()?.is_none());
        Ok(())
    });
    case.insert(&[u64::MAX, 0]);
    case.expect_keys([0, 10, u64::MAX]);
}

fn tall_tree<R: Rig>(mut case: Case<R>) {
    // Keys this long leave room for four children in an index node.
    case.key_size = case.rig.read(|store| Ok(store.node_size())) / 6;
    case.create();
    case.insert(&scattered(600));
    case.expect_keys(0..600);
    let levels = case.read(|container, store| Ok(container.format.levels(&store.read(0).map_err(Error::Store)?)));
    assert!(levels >= 3, "{levels}");
    case.delete(&scattered(600).into_iter().rev().collect::<Vec<_>>());
    case.expect([]);
    assert_eq!(case.rig.read(|store| Ok(store.node_count())), 2);
}

fn threads<R: Rig>(mut case: Case<R>) {
    const WRITERS: u64 = 4;
    case.create();
    std::thread::scope(|scope| {
        let case = &case;
        for writer in 0..WRITERS {
            scope.spawn(move || {
                let keys: Vec<_> = scattered(200).into_iter().map(|key| key * WRITERS + writer).collect();
                case.insert(&keys);
                assert!(keys.iter().all(|&key| case.lookup(key) == Some(!key)));
                case.delete(&keys.into_iter().filter(|&key| key >= 400).collect::<Vec<_>>());
            });
            scope.spawn(|| {
                for _ in 0..5 {
                    let records = case.contents();
                    // A reader sees whole transactions only.
                    assert!(records.len().is_multiple_of(BATCH) && records.iter().all(|&(key, record)| record == !key));
                }
            });
        }
    });
    case.expect_keys(0..400);
}
