//! Damaged file systems and tars give errors, never a panic or an endless loop.

use std::io;

use super::archives::{gzip, zstd};
use super::*;
use crate::ext4::bytes::Fields;
use crate::ext4::directory::Directory;
use crate::ext4::filesystem::Filesystem;
use crate::ext4::identity::renew_uuid;
use crate::ext4::superblock::{self, Feature, Superblock, at};
use crate::ext4::{UuidChoice, identify_clone, remove};
use crate::runtime::is_zero;

/// The kinds of metadata in [`sample`], with little data.
pub(super) fn small_sample() -> Vec<Item> {
    let regions = (0..9).map(|index| index * 8192..index * 8192 + 512).collect();
    let mut items: Vec<_> = sample().into_iter().take(16).filter(|(_, data)| data.len() < 100).collect();
    items.push((item("sparse", Body::File { size: MIB, regions }).0, noise(9 * 512)));
    items.extend((0..30).map(|index| file(format!("many/{index:0200}"), b"")));
    items
}

/// Runs every operation, and returns how many failed.
fn exercise(disk: &MemoryDisk) -> usize {
    let results = [
        list(disk, "many").map(drop),
        get(disk, "/", &mut io::sink()),
        write(&disk.clone(), "many/new/file", &noise(9000)),
        write(&disk.clone(), "sparse", b"x"),
        write(&disk.clone(), "inline/new", b"x"),
        remove(&disk.clone(), "many", true),
        remove(&disk.clone(), "labelled", false),
    ];
    identify_clone(&disk.clone(), UuidChoice::Automatic).unwrap();
    results.iter().filter(|result| result.is_err()).count()
}

/// Changes bytes in and beside those that are in use. Returns how many of the rounds gave an error.
pub(super) fn mutate(sound: &MemoryDisk, rounds: u64) -> usize {
    let mut used = Vec::new();
    for (page, bytes) in sound.pages.borrow().iter() {
        // Long runs of one byte are names, data and bitmaps.
        let pieces =
            bytes.chunks(8).enumerate().filter(|(_, piece)| !is_zero(piece) && piece.iter().any(|&byte| byte <= 8));
        used.extend(pieces.map(|(index, _)| page * bytes.len() as u64 + 8 * index as u64));
    }
    let failed = (0..rounds).filter(|&seed| {
        let (disk, mut rng) = (sound.clone(), fastrand::Rng::with_seed(seed));
        for _ in 0..rng.u8(1..6) {
            let among = if rng.bool() { used.len() } else { 60 };
            let value = [0, 1, 2, 0x80, 0xff, rng.u8(..)][rng.usize(..6)];
            disk.write_at(used[rng.usize(..among)] + rng.u64(..12), &vec![value; rng.usize(1..=4)]).unwrap();
        }
        exercise(&disk) > 0
    });
    failed.count()
}

/// Without checksums, damage gets past the first check.
fn without_checksums() -> MemoryDisk {
    let disk = formatted(8 * MIB);
    let mut sb = Superblock::read(&disk).unwrap();
    let features = sb.raw.u32_at(at::RO_COMPAT);
    sb.raw.set_u32(at::RO_COMPAT, features & !Feature::METADATA_CHECKSUM.1);
    disk.write_at(superblock::OFFSET, &sb.raw).unwrap();
    fill(&disk, &mut &tar(&small_sample())[..]).unwrap();
    disk
}

#[test]
fn mutated_file_systems_never_panic() {
    for (disk, rounds) in [(filled(8 * MIB, &small_sample()), 100), (without_checksums(), 400)] {
        assert_eq!(exercise(&disk), 0);
        assert!(mutate(&disk, rounds) > rounds as usize / 3);
    }
}

#[test]
#[ignore = "needs a minute"]
fn many_mutated_file_systems_never_panic() {
    assert!(mutate(&without_checksums(), 10_000) > 3000);
}

#[test]
fn a_folder_inside_itself_is_damage() {
    for ancestor in ["/", "a", "a/b"] {
        let disk = filled(8 * MIB, &[item("a/b", Body::Folder)]);
        let inode =
            |fs: &Filesystem<'_>, path: &str| fs.resolve(path.as_bytes(), true, None).unwrap().existing().unwrap();
        Filesystem::change(&disk, |fs| {
            fs.link(&mut Directory::open(fs, inode(fs, "a/b"))?, b"loop", &inode(fs, ancestor))
        })
        .unwrap();
        assert!(matches!(get(&disk, "/", &mut io::sink()), Err(Error::Damaged(_))));
        assert!(matches!(remove(&disk, "a/b", true), Err(Error::Damaged(_))));
    }
}

#[test]
fn mutated_tars_never_panic() {
    let plain = tar(&small_sample()[..15]);
    // A plain tar has no checksum on names and data, so many changes leave a valid one.
    for (sound, rounds, least) in [(gzip(&plain), 30, 28), (zstd(&plain), 150, 145), (plain, 400, 100)] {
        let noticed = (0..rounds).filter(|&seed| {
            let (mut bytes, mut rng) = (sound.clone(), fastrand::Rng::with_seed(seed));
            for _ in 0..3 {
                let at = std::iter::repeat_with(|| rng.usize(..sound.len())).find(|&at| sound[at] != 0).unwrap();
                bytes[at] = rng.choice(*b"09 -\n\0\x80\xffSLxg").unwrap();
                if let Some(record) =
                    bytes.chunks_exact_mut(512).nth(at / 512).filter(|record| record[257..262] == *b"ustar")
                {
                    let mut header = ::tar::Header::from_byte_slice(record).clone();
                    header.set_cksum();
                    record.copy_from_slice(header.as_bytes());
                }
            }
            let warnings = Recipe::default().format_from(&MemoryDisk::new(8 * MIB), &mut &bytes[..]);
            !warnings.is_ok_and(|warnings| warnings.is_empty())
        });
        let noticed = noticed.count();
        assert!(noticed > least, "{noticed} of {rounds}");
    }
}

#[test]
fn the_volumes_own_error_survives() {
    struct Full(MemoryDisk);
    impl Disk for Full {
        fn size(&self) -> u64 {
            self.0.size()
        }
        fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
            self.0.read_at(offset, buf)
        }
        fn write_at(&self, _offset: u64, _data: &[u8]) -> io::Result<()> {
            Err(io::Error::from_raw_os_error(libc::ENOSPC))
        }
    }
    let disk = Full(formatted(4 * GIB));
    for result in [format(&disk), renew_uuid(&disk).map(drop), write(&disk, "file", b"x")] {
        assert!(matches!(result, Err(Error::Io(error)) if error.raw_os_error() == Some(libc::ENOSPC)));
    }
}
