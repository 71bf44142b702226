//! The htree format in memory. The ext4 layer's tests compare it with e2fsprogs.

use std::collections::BTreeMap;

use proptest::prelude::*;

use super::contents;
use crate::iam::htree::{Blocks, Directory, Entry, Hash, Parameters};
use crate::iam::{Container, Error, Place, Refusal};
use crate::node::{BadNode, MemoryStore, NodeRead, NodeWrite};

/// Up to 64 names with one TEA hash, whatever the seed: in each 16 bytes, flipping the top bits of the first two
/// words, or of the last two, gives an equivalent key.
pub(crate) fn colliding_name(family: u8, member: u8) -> Vec<u8> {
    let mut name = format!("{family:0>48}").into_bytes();
    for pair in (0..6).filter(|pair| member >> pair & 1 == 1) {
        name[8 * pair] ^= 0x80;
        name[8 * pair + 4] ^= 0x80;
    }
    name
}

const PARAMETERS: Parameters = Parameters { hash_seed: [7; 16], unsigned: true, checksum_seed: Some(9), large: false };

fn new(node_size: usize, parameters: &Parameters) -> (Directory, MemoryStore) {
    let mut store = MemoryStore::new(node_size, 0);
    (Directory::create(&mut store, Hash::Tea, parameters, 12, 2).unwrap(), store)
}

fn file(name: &[u8], inode: u32) -> Entry<'_> {
    Entry { inode, file_type: 1, name }
}

fn names(directory: &Directory, store: &MemoryStore) -> BTreeMap<Vec<u8>, u32> {
    let records = contents(directory.container(), store);
    let entries = records.iter().map(|(_, record)| Entry::parse(record).unwrap());
    let names: BTreeMap<_, _> = entries.map(|entry| (entry.name.to_vec(), entry.inode)).collect();
    assert_eq!(names.len(), records.len());
    names
}

#[test]
fn collisions_span_leaves_and_emptied_leaves_stay() {
    let (directory, mut store) = new(1024, &PARAMETERS);
    let key = directory.key(&colliding_name(0, 0));
    for member in 0..64 {
        assert_eq!(directory.key(&colliding_name(0, member)), key);
        assert_eq!(directory.insert(&mut store, file(&colliding_name(0, member), 100 + u32::from(member))), Ok(true));
    }
    let nodes = store.node_count();
    assert!(nodes > 4);
    for member in 0..64 {
        assert_eq!(directory.insert(&mut store, file(&colliding_name(0, 63), 1)), Ok(false));
        assert_eq!(directory.remove(&mut store, &colliding_name(0, member)), Ok(Some(100 + u32::from(member))));
    }
    assert_eq!(store.node_count(), nodes);
    let Ok(Place::Skewed(cursor)) = directory.container().cursor(&store).seek(&key) else { panic!("not skewed") };
    assert!(cursor.advance().unwrap().is_none());
}

#[test]
fn a_linear_block_becomes_an_index() {
    let (blocks, mut store) = (Blocks { checksum_seed: PARAMETERS.checksum_seed }, MemoryStore::new(1024, 0));
    let mut block = blocks.first(1024, 12, 2, true);
    let model: BTreeMap<_, _> = (1..)
        .map(|inode| (format!("name{inode}").into_bytes(), inode))
        .take_while(|(name, inode)| blocks.add(&mut block, &file(name, *inode).to_record()).is_some())
        .collect();
    store.allocate().and_then(|node| store.write(node, block)).unwrap();
    assert_eq!(Directory::open(&store, &PARAMETERS).err(), Some(Error::Refused(Refusal::UnknownFormat)));
    let directory = Directory::index(&mut store, Hash::HalfMd4, &PARAMETERS).unwrap();
    assert_eq!(names(&directory, &store), model);
    assert_eq!(Container::open_as(&store, &PARAMETERS).unwrap().description().name, "htree");
}

#[test]
fn bad_names_and_checksums_are_caught() {
    let (directory, mut store) = new(1024, &PARAMETERS);
    for name in [&b""[..], b".", b"..", b"a/b", b"a\0", &[b'a'; 256]] {
        assert_eq!(directory.insert(&mut store, file(name, 1)), Err(Error::Refused(Refusal::Record)));
    }
    let misfiled = directory.container().insert(&mut store, &[0; 4], &file(b"a", 1).to_record());
    assert_eq!(misfiled, Err(Error::Refused(Refusal::Record)));
    for node in [1, 0] {
        let mut bytes = store.read(node).unwrap().into_owned();
        bytes[37] ^= 1;
        store.write(node, bytes).unwrap();
        assert_eq!(directory.lookup(&store, b"a"), Err(Error::Store(BadNode::new(node, "has a wrong checksum"))));
    }
}

#[test]
#[ignore = "needs several seconds"]
fn only_large_dir_allows_a_third_level() {
    let (directory, mut store) = new(1024, &PARAMETERS);
    let name = |number: u32| format!("{number:0255}").into_bytes();
    let refused = (1..).find(|&number| directory.insert(&mut store, file(&name(number), number)).is_err()).unwrap();
    assert_eq!(directory.insert(&mut store, file(&name(refused), 1)), Err(Error::Refused(Refusal::Full)));
    let large = Directory::open(&store, &Parameters { large: true, ..PARAMETERS }).unwrap();
    assert_eq!(large.insert(&mut store, file(&name(refused), 1)), Ok(true));
    assert_eq!(names(&large, &store).len(), refused as usize);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn htree_agrees_with_a_map(
        node_size in prop::sample::select(vec![1024, 2048, 4096, 65536]),
        checksum_seed in any::<Option<u32>>(),
        steps in prop::collection::vec((0..4u8, 0..5u8, 0..64u8), 0..500),
    ) {
        let (directory, mut store) = new(node_size, &Parameters { checksum_seed, ..PARAMETERS });
        let mut model = BTreeMap::new();
        for (inode, (action, family, member)) in (1..).zip(steps) {
            let name = match family {
                0 | 1 => colliding_name(family, member),
                _ => vec![b'a' + family; 1 + 4 * usize::from(member)],
            };
            assert_eq!(directory.lookup(&store, &name), Ok(model.get(&name).copied()));
            if action == 0 {
                assert_eq!(directory.remove(&mut store, &name), Ok(model.remove(&name)));
            } else {
                assert_eq!(directory.insert(&mut store, file(&name, inode)), Ok(!model.contains_key(&name)));
                model.entry(name).or_insert(inode);
            }
        }
        assert_eq!(names(&directory, &store), model);
    }
}
