//! Damaged nodes and failing stores.

use std::borrow::Cow;
use std::cell::Cell;

use super::groups::checked_contents;
use crate::iam::htree::{Directory, Entry, Hash, Parameters};
use crate::iam::{Container, Error};
use crate::node::{BadNode, MemoryStore, NodeNumber, NodeRead, NodeWrite};

fn lfix() -> (Container, MemoryStore) {
    let mut store = MemoryStore::new(128, 0);
    let container = Container::create_lfix(&mut store, 16, 4, 4).unwrap();
    for key in 0..120u128 {
        container.insert(&mut store, &(key * 37 % 120 * 2).to_be_bytes(), &[0; 4]).unwrap();
    }
    (container, store)
}

fn change(store: &mut MemoryStore, node: NodeNumber, change: impl FnOnce(&mut [u8])) {
    let mut bytes = store.read(node).unwrap().into_owned();
    change(&mut bytes);
    store.write(node, bytes).unwrap();
}

fn mutate(store: &mut MemoryStore, rng: &mut fastrand::Rng) {
    for _ in 0..rng.u8(1..4) {
        let (count, size) = (store.node_count(), store.node_size());
        let node = if rng.u8(..4) == 0 { 0 } else { rng.u64(..count) };
        let other = store.read(rng.u64(..count)).unwrap().into_owned();
        change(store, node, |bytes| match rng.u8(..5) {
            0 => bytes.copy_from_slice(&other),
            1 => bytes[rng.usize(..48)] = rng.u8(..),
            2 => bytes[rng.usize(..size / 4) * 4] = rng.u8(..count as u8),
            3 => bytes[rng.usize(..24) * 2] = rng.u8(..8),
            _ => bytes[rng.usize(..size)] ^= 1 << rng.u8(..8),
        });
    }
}

#[test]
fn mutated_lfix_nodes_never_panic() {
    let ((_, sound), mut noticed) = (lfix(), 0);
    for seed in 0..1500 {
        let (mut store, mut rng) = (sound.clone(), fastrand::Rng::with_seed(seed));
        mutate(&mut store, &mut rng);
        let Ok(container) = Container::open(&store) else { continue };
        noticed += usize::from(checked_contents(&container, &store).is_err());
        for _ in 0..30 {
            let key = rng.u128(..240).to_be_bytes();
            let _ = if rng.bool() {
                container.insert(&mut store, &key, &[0; 4])
            } else {
                container.delete(&mut store, &key)
            };
        }
        let mut next = container.cursor(&mut store).first();
        while let Ok(Some(cursor)) = next {
            next = if rng.u8(..8) == 0 { cursor.advance() } else { cursor.delete() };
        }
    }
    assert!(noticed > 700, "{noticed}");
}

#[test]
fn mutated_htree_nodes_never_panic() {
    let name = |number: u32| format!("{number:060}").into_bytes();
    let (mut sound, parameters, mut noticed) = (MemoryStore::new(1024, 0), Parameters::default(), 0);
    let directory = Directory::create(&mut sound, Hash::Legacy, &parameters, 2, 2).unwrap();
    for number in 1..60 {
        directory.insert(&mut sound, Entry { inode: number, file_type: 1, name: &name(number) }).unwrap();
    }
    for seed in 0..400 {
        let (mut store, mut rng) = (sound.clone(), fastrand::Rng::with_seed(seed));
        mutate(&mut store, &mut rng);
        let Ok(directory) = Directory::open(&store, &parameters) else { continue };
        noticed += usize::from(checked_contents(directory.container(), &store).is_err());
        for _ in 0..10 {
            let _ = directory.insert(&mut store, Entry { inode: 1, file_type: 1, name: &name(rng.u32(..)) });
            let _ = directory.remove(&mut store, &name(rng.u32(..60)));
        }
    }
    assert!(noticed > 150, "{noticed}");
}

#[test]
fn verify_names_each_broken_invariant() {
    let mut sound = MemoryStore::new(64, 0);
    let container = Container::create_lfix(&mut sound, 2, 26, 4).unwrap();
    for key in [b"aa", b"bb", b"cc", b"dd", b"ee"] {
        container.insert(&mut sound, key, &[0; 26]).unwrap();
    }
    for (node, at, byte, blamed, problem) in [
        (0, 14, 99, 0, "claims too many levels"),
        (0, 16, 9, 0, "has a wrong count or limit for an index node"),
        (0, 24, 0, 0, "points to the root"),
        (0, 24, 2, 2, "is out of place: node 1 is the leftmost leaf"),
        (0, 28, b'z', 0, "has index keys out of order"),
        (0, 30, 1, 1, "is reached twice"),
        (0, 30, 9, 9, "is not in use"),
        (1, 0, 0, 1, "is not an lfix leaf"),
        (1, 2, 3, 1, "counts more records than fit"),
        (1, 4, b'c', 1, "has keys out of order"),
        (1, 32, b'd', 1, "has a key outside its range"),
        (2, 4, b'a', 2, "has a key outside its range"),
        (2, 2, 0, 2, "is an empty leaf that was not freed"),
    ] {
        let mut store = sound.clone();
        change(&mut store, node, |bytes| bytes[at] = byte);
        assert_eq!(container.verify(&store, |_, _| {}), Err(Error::Store(BadNode::new(blamed, problem))));
    }
}

#[test]
fn shared_children_do_not_make_a_walk_endless() {
    let mut store = MemoryStore::new(64, 0);
    let container = Container::create_lfix(&mut store, 4, 4, 4).unwrap();
    // 30 levels, each with seven pointers to the next, above one empty leaf.
    for child in 1..=30 {
        let mut node = [[0, 0, 0, 0, child, 0, 0, 0]; 8].concat();
        node[..4].copy_from_slice(&[8, 0, 8, 0]);
        let number = store.allocate().unwrap();
        store.write(number, node).unwrap();
    }
    change(&mut store, 0, |root| (root[14], root[28]) = (30, 31));
    assert!(container.cursor(&store).first().is_err());
    assert!(container.lookup(&store, &[0; 4]).is_err());
}

/// Fails its nth call.
struct Failing(MemoryStore, Cell<u32>);

impl Failing {
    fn call(&self) -> Result<(), BadNode> {
        if self.1.replace(self.1.get().wrapping_sub(1)) == 0 { Err(BadNode::new(77, "on purpose")) } else { Ok(()) }
    }
}

impl NodeRead for Failing {
    type Error = BadNode;

    fn node_size(&self) -> usize {
        self.0.node_size()
    }

    fn node_count(&self) -> NodeNumber {
        self.0.node_count()
    }

    fn read(&self, node: NodeNumber) -> Result<Cow<'_, [u8]>, BadNode> {
        self.call().and_then(|()| self.0.read(node))
    }
}

impl NodeWrite for Failing {
    fn write(&mut self, node: NodeNumber, bytes: Vec<u8>) -> Result<(), BadNode> {
        self.call().and_then(|()| self.0.write(node, bytes))
    }

    fn allocate(&mut self) -> Result<NodeNumber, BadNode> {
        assert!(self.0.inline().is_empty(), "a delete allocated");
        self.call().and_then(|()| self.0.allocate())
    }

    fn free(&mut self, node: NodeNumber) -> Result<(), BadNode> {
        self.call().and_then(|()| self.0.free(node))
    }

    fn set_inline(&mut self, bytes: Vec<u8>) -> Result<(), BadNode> {
        self.0.set_inline(bytes)
    }
}

#[test]
fn every_store_error_comes_back_and_deletes_never_allocate() {
    let mut store = MemoryStore::new(128, 1);
    let container = Container::create_lfix(&mut store, 16, 4, 4).unwrap();
    for deleting in [false, true] {
        store.set_inline(vec![0; usize::from(deleting)]).unwrap();
        for key in (0..150u128).map(|key| (key * 37 % 150).to_be_bytes()) {
            for calls in 0.. {
                let mut attempt = Failing(store.clone(), Cell::new(calls));
                let result = if deleting {
                    container.delete(&mut attempt, &key)
                } else {
                    container.insert(&mut attempt, &key, &[0; 4])
                };
                if attempt.1.get() <= calls {
                    assert_eq!(result, Ok(true));
                    store = attempt.0;
                    break;
                }
                assert_eq!(result, Err(Error::Store(BadNode::new(77, "on purpose"))));
            }
        }
    }
    assert_eq!(store.node_count(), 2);
}
