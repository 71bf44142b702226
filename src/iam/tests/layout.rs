//! lfix's bytes and use of space; refusals, stored positions and registration.

use std::sync::Arc;

use super::contents;
use crate::iam::{Container, Error, Format, Problem, Recognizer, Refusal, lfix, register};
use crate::node::{MemoryStore, NodeRead, NodeWrite};

fn filled(node_size: usize, keys: impl IntoIterator<Item = u64>) -> (Container, MemoryStore) {
    let mut store = MemoryStore::new(node_size, 0);
    let container = Container::create_lfix(&mut store, 8, 8, 4).unwrap();
    for key in keys {
        assert_eq!(container.insert(&mut store, &key.to_be_bytes(), &key.to_le_bytes()), Ok(true));
    }
    (container, store)
}

#[test]
fn nodes_have_the_specified_layout() {
    let mut store = MemoryStore::new(64, 0);
    let container = Container::create_lfix(&mut store, 2, 26, 4).unwrap();
    for key in [b"aa", b"bb", b"cc"] {
        container.insert(&mut store, key, &[key[0]; 26]).unwrap();
    }
    let header = [0xed, 0xb1, 0xab, 0xed, 0x0b, 0, 0, 0, 2, 0, 26, 0, 4, 0, 0, 0];
    let entries = [[8, 0, 3, 0, 0, 0], [0, 0, 1, 0, 0, 0], [b'c', b'c', 2, 0, 0, 0]].concat();
    assert_eq!(*store.read(0).unwrap(), [&header[..], &entries, &[0; 30]].concat());
    assert_eq!(*store.read(1).unwrap(), [&[0x76, 0x19, 2, 0][..], &[b'a'; 28], &[b'b'; 28], &[0; 4]].concat());
}

#[test]
fn ascending_keys_fill_their_nodes_and_descending_ones_half() {
    // 15 records fit in a leaf, and 20 children in an index node.
    assert_eq!(filled(256, 0..3000).1.nodes_in_use(), 200 + 10 + 1);
    assert!(filled(256, (0..3000).rev()).1.nodes_in_use() < 2 * 222);
}

#[test]
fn thinned_leaves_merge() {
    let (container, mut store) = filled(1024, 0..6300);
    for key in (0..6300u64).filter(|key| key % 63 != 0) {
        container.delete(&mut store, &key.to_be_bytes()).unwrap();
    }
    assert_eq!(contents(&container, &store).len(), 100);
    assert!(store.nodes_in_use() <= 8, "{}", store.nodes_in_use());
}

#[test]
#[ignore = "needs several seconds"]
fn a_million_records_leave_nothing_behind() {
    let (container, mut store) = filled(4064, 0..1_000_000);
    for key in (0..1_000_000u64).map(|key| key * 7919 % 1_000_000) {
        assert_eq!(container.delete(&mut store, &key.to_be_bytes()), Ok(true));
    }
    assert_eq!(store, filled(4064, []).1);
}

#[test]
fn a_stored_position_outlives_changes() {
    let (container, mut store) = filled(256, (0..100).map(|key| key * 2));
    let position = container.cursor(&store).find(&50u64.to_be_bytes()).unwrap().unwrap().position().unwrap();
    let resumed = |store: &MemoryStore| container.cursor(store).resume(position).unwrap().unwrap().record()[0];
    assert_eq!(resumed(&store), 50);
    for key in (0..=60u64).step_by(2) {
        container.delete(&mut store, &key.to_be_bytes()).unwrap();
    }
    assert_eq!(resumed(&store), 62);
}

#[test]
fn bad_requests_are_refused_and_change_nothing() {
    let refused = |refusal| Some(Error::Refused(refusal));
    let mut store = MemoryStore::new(256, 0);
    assert_eq!(Container::open(&store).err(), refused(Refusal::UnknownFormat));
    for (key, record, pointer) in
        [(0, 8, 4), (8, 8, 0), (8, 8, 9), (1, 1, 1), (60, 1, 4), (8, 120, 4), (usize::MAX, 1, 4)]
    {
        assert_eq!(Container::create_lfix(&mut store, key, record, pointer).err(), refused(Refusal::Sizes));
    }
    let container = Container::create_lfix(&mut store, 16, 100, 1).unwrap();
    let key = |number: u128| number.to_be_bytes();
    let added = (0..).take_while(|&number| container.insert(&mut store, &key(number), &[0; 100]).is_ok()).count();
    let before = store.clone();
    assert_eq!(container.insert(&mut store, &key(9999), &[0; 100]).err(), refused(Refusal::Full));
    assert_eq!(Container::create_lfix(&mut store, 8, 8, 4).err(), refused(Refusal::NotEmpty));
    assert_eq!(container.lookup(&store, b"short").err(), refused(Refusal::Key));
    assert_eq!(container.insert(&mut store, &key(9999), b"short").err(), refused(Refusal::Record));
    assert_eq!(container.update(&mut store, &key(0), b"short").err(), refused(Refusal::Record));
    assert_eq!(container.cursor(&store).resume(0).err(), refused(Refusal::Position));
    assert_eq!(container.cursor(&store).first().unwrap().unwrap().position(), Err(Refusal::Position));
    assert_eq!(store, before);
    assert_eq!((contents(&container, &store).len(), store.node_count()), (added, 256));
}

#[test]
fn open_tries_registered_formats() {
    /// lfix's layout, described in the node's last bytes instead of its first.
    struct Trailing;
    impl Recognizer for Trailing {
        fn recognize(&self, root: &[u8]) -> Result<Option<Arc<dyn Format>>, Problem> {
            let mut root = root.to_vec();
            root.rotate_right(16);
            lfix::recognize(&root)
        }
    }
    let (_, mut store) = filled(256, []);
    let mut root = store.read(0).unwrap().into_owned();
    root.rotate_left(16);
    store.write(0, root).unwrap();
    assert_eq!(Container::open(&store).err(), Some(Error::Refused(Refusal::UnknownFormat)));
    register(Trailing);
    assert_eq!(Container::open(&store).unwrap().key_size(), 8);
}
