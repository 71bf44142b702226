//! Tests of containers. [`groups`] also runs on other stores.

mod damage;
pub(crate) mod directories;
pub(crate) mod groups;
mod layout;
mod model;

use parking_lot::RwLock;

use super::Container;
use crate::node::{BadNode, MemoryStore, NodeRead, NodeWrite};
use groups::Rig;

type Records = Vec<(Vec<u8>, Vec<u8>)>;

/// Every record, after checking that the tree is sound, that a cursor sees the same, and that no node is leaked.
fn contents(container: &Container, store: &MemoryStore) -> Records {
    let (records, reached) = groups::checked_contents(container, store).unwrap();
    assert_eq!(reached, store.nodes_in_use() as u64);
    records
}

struct InMemory(RwLock<MemoryStore>);

impl Rig for InMemory {
    type Error = BadNode;

    fn read<T>(&self, work: impl Fn(&dyn NodeRead<Error = BadNode>) -> Result<T, BadNode>) -> T {
        work(&*self.0.read()).unwrap()
    }

    /// Runs the work twice and drops the first run, as the engine may.
    fn write<T>(&self, work: impl Fn(&mut dyn NodeWrite<Error = BadNode>) -> Result<T, BadNode>) -> T {
        let mut store = self.0.write();
        work(&mut store.clone()).unwrap();
        work(&mut *store).unwrap()
    }

    /// Keeps nothing but the bytes of the nodes.
    fn reopen(&mut self) {
        let old = self.0.get_mut();
        let mut new = MemoryStore::new(old.node_size(), 0);
        let nodes: Vec<_> = (0..old.node_count()).map(|_| new.allocate().unwrap()).collect();
        for node in nodes {
            match old.read(node) {
                Ok(bytes) => new.write(node, bytes.into_owned()).unwrap(),
                Err(_) => new.free(node).unwrap(),
            }
        }
        *old = new;
    }
}

/// The seventh group: all others at every node size.
macro_rules! at_node_sizes {
    ($($name:ident = $size:literal),*) => {$(
        #[test]
        fn $name() {
            groups::run_all(|| InMemory(RwLock::new(MemoryStore::new($size, 0))));
        }
    )*};
}

at_node_sizes!(
    groups_at_256 = 256,
    groups_at_1k = 1024,
    groups_at_2k = 2048,
    groups_at_4064 = 4064,
    groups_at_4k = 4096
);
