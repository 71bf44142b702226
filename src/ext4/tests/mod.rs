//! Tests of the whole layer, and the disks that they run on.

mod archives;
mod compatibility;
mod damage;
mod disks;
mod editing;
mod features;
mod foreign_tars;
mod formatting;
mod growing;
mod identities;
mod transfers;
mod variants;

use std::collections::BTreeMap;

pub(crate) use disks::{Image, MemoryDisk};

use super::archive::{Body, Member, Reader, Writer};
use super::attributes::{Attributes, Kind, Time};
use super::error::PathProblem;
use super::xattr::ACCESS_ACL;
use super::{Disk, Error, Recipe, copy_file, format, get, list, put};

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;
const TIB: u64 = 1 << 40;

/// A member, and the data of its regions.
type Item = (Member, Vec<u8>);

fn formatted(size: u64) -> MemoryDisk {
    let disk = MemoryDisk::new(size);
    format(&disk).unwrap();
    disk
}

fn format_from(disk: &dyn Disk, tar: &mut dyn std::io::Read) -> Result<(), Error> {
    Recipe::default().format_from(disk, tar).map(drop)
}

/// Adds to a file system that exists.
fn fill(disk: &dyn Disk, tar: &mut dyn std::io::Read) -> Result<(), Error> {
    super::populate::fill(disk, &Recipe::default(), tar).map(drop)
}

fn filled(size: u64, items: &[Item]) -> MemoryDisk {
    let disk = MemoryDisk::new(size);
    format_from(&disk, &mut &tar(items)[..]).unwrap();
    disk
}

/// Bytes that are never zero.
fn noise(length: usize) -> Vec<u8> {
    let mut rng = fastrand::Rng::with_seed(length as u64);
    (0..length.min(8191)).map(|_| rng.u8(1..)).collect::<Vec<_>>().repeat(length / 8191 + 1)[..length].to_vec()
}

fn item(path: impl AsRef<[u8]>, body: Body) -> Item {
    let time = Time { seconds: 1_600_000_000, nanoseconds: 123_456_789 };
    let permissions = if matches!(body, Body::Symlink(_)) { 0o777 } else { 0o750 };
    let attributes = Attributes { permissions, modified: time, accessed: time, ..Attributes::default() };
    (Member { path: path.as_ref().to_vec(), body, attributes }, Vec::new())
}

fn file(path: impl AsRef<[u8]>, data: &[u8]) -> Item {
    let size = data.len() as u64;
    (item(path, Body::File { size, regions: (size > 0).then_some(0..size).into_iter().collect() }).0, data.to_vec())
}

fn symlink(path: &str, target: &str) -> Item {
    item(path, Body::Symlink(target.into()))
}

fn with(mut item: Item, change: impl FnOnce(&mut Attributes)) -> Item {
    change(&mut item.0.attributes);
    item
}

/// One of everything, depth first.
fn sample() -> Vec<Item> {
    let regions: Vec<_> = (0..700).map(|index| (3 * index + 1) * 4096..(3 * index + 2) * 4096).collect();
    let acl = [[2, 0, 0, 0], [1, 0, 7, 0], [255; 4], [2, 0, 5, 0], [9, 9, 9, 0], [4, 0, 5, 0], [255; 4]];
    let acl = [acl.concat(), [[16, 0, 5, 0], [255; 4], [32, 0, 0, 0], [255; 4]].concat()].concat();
    let mut items = vec![
        item(".", Body::Folder),
        file("empty", b""),
        file("large", &noise(700_001)),
        (item("sparse", Body::File { size: 5 * GIB + 1, regions }).0, noise(700 * 4096)),
        symlink("short", &"s".repeat(59)),
        symlink("long", &"l/".repeat(30)),
        symlink("longer", &"l/".repeat(400)),
        item("null", Body::Special(Kind::CharacterDevice, (1, 3))),
        item("drive", Body::Special(Kind::BlockDevice, (259, 70_000))),
        item("fifo", Body::Special(Kind::Fifo, (0, 0))),
        file([&[b'n'; 250][..], b" \n\xff="].concat(), b"odd name"),
        with(file("owned", b"x"), |it| (it.uid, it.gid, it.permissions) = (4_000_000_000, 70_000, 0o6711)),
        with(file("old", b"x"), |it| it.modified = Time { seconds: -86_401, nanoseconds: 5 }),
        with(file("future", b"x"), |it| it.modified.seconds = 9_000_000_000),
        with(file("labelled", b"x"), |it| {
            let xattrs =
                [(ACCESS_ACL, acl), (b"user.a=%", b"\n\0".to_vec()), (b"user.big", noise(501)), (b"user.none", vec![])];
            it.xattrs = xattrs.map(|(name, value)| (name.to_vec(), value)).into();
        }),
        with(item("many", Body::Folder), |it| it.xattrs = vec![(b"user.folder".to_vec(), noise(300))]),
    ];
    items.extend((0..300).map(|index| file(format!("many/file number {index}"), &noise(index))));
    items
}

fn tar(items: &[Item]) -> Vec<u8> {
    let mut bytes = Vec::new();
    let mut writer = Writer::new(&mut bytes);
    for (member, data) in items {
        writer.add(member, |out| out.write_all(data).map_err(Error::Stream)).unwrap();
    }
    writer.finish().unwrap();
    bytes
}

fn untar(mut bytes: &[u8]) -> Vec<Item> {
    let (mut reader, mut items, mut buffer) = (Reader::new(&mut bytes).unwrap(), Vec::new(), [0; 4096]);
    while let Some(member) = reader.next().unwrap() {
        let mut data = Vec::new();
        while let count @ 1.. = reader.read(&mut buffer).unwrap() {
            data.extend_from_slice(&buffer[..count]);
        }
        items.push((member, data));
    }
    items
}

/// Compares two trees, apart from order, access times and `lost+found`.
fn assert_same(found: &[Item], expected: &[Item]) {
    let by_path = |items: &[Item]| -> BTreeMap<_, _> {
        let normal = items.iter().cloned().map(|(mut member, data)| {
            member.path = member.names().unwrap().join(&b'/');
            member.attributes.accessed = Time::default();
            member.attributes.xattrs.sort();
            (member.path.escape_ascii().to_string(), (member, data))
        });
        normal.filter(|(path, _)| path != "lost+found").collect()
    };
    let (found, expected) = (by_path(found), by_path(expected));
    assert!(found.keys().eq(expected.keys()), "{:?}", found.keys());
    for (path, (member, data)) in &found {
        assert_eq!(*member, expected[path].0);
        assert!(*data == expected[path].1, "the data of {path} differs");
    }
}

fn fetched(disk: &dyn Disk, path: impl AsRef<[u8]>) -> Vec<u8> {
    let mut stream = Vec::new();
    get(disk, path, &mut stream).unwrap();
    stream
}

fn read(disk: &dyn Disk, path: impl AsRef<[u8]>) -> Vec<u8> {
    let mut bytes = Vec::new();
    copy_file(&mut &fetched(disk, path)[..], &mut bytes).unwrap();
    bytes
}

fn write(disk: &dyn Disk, path: impl AsRef<[u8]>, mut data: &[u8]) -> Result<(), Error> {
    put(disk, path, &mut data, 0o644, (0, 0), None)
}

fn names(disk: &dyn Disk, path: &str) -> Vec<String> {
    list(disk, path).unwrap().into_iter().map(|entry| entry.name).collect()
}

fn problem<T: std::fmt::Debug>(result: Result<T, Error>) -> PathProblem {
    match result {
        Err(Error::Path { problem, .. }) => problem,
        other => panic!("{other:?}"),
    }
}
