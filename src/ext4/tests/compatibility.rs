//! Both ways with e2fsprogs and the ext4-view crate.

use std::collections::BTreeSet;

use super::*;
use crate::ext4::directory::Directory;
use crate::ext4::filesystem::Filesystem;
use crate::ext4::remove;
use crate::iam::htree::{Hash, Parameters};
use crate::iam::tests::directories::colliding_name;
use crate::node::NodeRead;

/// Names of many lengths, with bytes that are negative when signed.
fn name(index: usize) -> String {
    format!("é{index}{}", "ü-".repeat(index % 13))
}

fn with_hash(block_size: usize, hash: &str, unsigned: bool) -> Image {
    let image = Image::mke2fs(256 * MIB, &format!("-b {block_size} -N 60000"));
    let flags = 1 + u8::from(unsigned);
    image.shell(&format!("printf 'ssv def_hash_version {hash}\nssv flags {flags}\n' | debugfs -w -f - $IMAGE"));
    image
}

/// Checks the index of `/big` with our own verifier, and returns the names that it can find by hash.
fn indexed_names(image: &Image) -> BTreeSet<Vec<u8>> {
    let found = Filesystem::read(image, |fs| {
        let folder = Directory::open(fs, fs.resolve(b"big", true, None)?.existing()?)?;
        let (htree, mut names) = (folder.htree()?.expect("the folder has no index"), BTreeSet::new());
        let reached = htree.container().verify(&folder, |_, record| assert!(names.insert(record[8..].to_vec())))?;
        assert_eq!(reached, folder.node_count());
        assert!(names.iter().step_by(7).all(|name| folder.lookup(name).unwrap().is_some()));
        Ok(names)
    });
    found.unwrap()
}

/// We fill a folder, `e2fsck -D` rebuilds its index, and we change that.
fn index_both_ways(image: &Image, all: &[Vec<u8>]) {
    let path = |name: &[u8]| [b"/big/", name].concat();
    let add = |names: &[Vec<u8>]| {
        fill(image, &mut &tar(&names.iter().map(|name| file(path(name), b"")).collect::<Vec<_>>())[..])
    };
    let (first, later) = all.split_at(all.len() * 10 / 11);
    add(first).unwrap();
    image.assert_clean();
    image.shell("e2fsck -fyD $IMAGE || [ $? = 1 ]");
    assert!(indexed_names(image) == first.iter().cloned().collect());
    add(later).unwrap();
    let mut expected: BTreeSet<_> = all.iter().cloned().collect();
    for name in all.iter().step_by(all.len() / 100) {
        remove(image, path(name), false).unwrap();
        expected.remove(name);
    }
    image.assert_clean();
    assert!(indexed_names(image) == expected);
    assert_eq!(list(image, "big").unwrap().len(), expected.len());
}

#[test]
#[ignore = "needs e2fsprogs"]
fn hashes_agree_with_debugfs() {
    let names: Vec<_> = [1, 2, 3, 7, 8, 9, 15, 16, 17, 50, 127].map(|count| "é".repeat(count) + "x").into();
    for (number, hash) in (0..6).zip([Hash::Legacy, Hash::HalfMd4, Hash::Tea].repeat(2)) {
        for hash_seed in [[0; 16], *b"sixteen byte key"] {
            let (parameters, seed) = (
                Parameters { hash_seed, unsigned: number >= 3, ..Parameters::default() },
                uuid::Uuid::from_bytes(hash_seed),
            );
            let commands: String = names.iter().map(|name| format!("dx_hash -h {number} -s {seed} {name}\n")).collect();
            let output = Image::new(0).shell(&format!("debugfs -f - <<< '{commands}'"));
            for name in &names {
                assert!(
                    output.contains(&format!("{name} is {:#x} ", hash.of(name.as_bytes(), &parameters))),
                    "{output}"
                );
            }
        }
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn every_hash_at_every_block_size() {
    let names: Vec<_> = (0..2200).map(|index| name(index).into_bytes()).collect();
    for (hash, unsigned) in ["legacy", "half_md4", "tea"].into_iter().flat_map(|hash| [(hash, false), (hash, true)]) {
        for block_size in [1024, 2048, 4096] {
            index_both_ways(&with_hash(block_size, hash, unsigned), &names);
        }
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn fifty_thousand_entries() {
    let names: Vec<_> = (0..55_000).map(|index| name(index).into_bytes()).collect();
    for block_size in [1024, 4096] {
        // ext4-view knows only the signed hash.
        let image = with_hash(block_size, "half_md4", false);
        index_both_ways(&image, &names);
        let other = ext4_view::Ext4::load(Box::new(image.to_memory())).unwrap();
        assert!((0..55_000).all(|index| other.exists(&format!("/big/{}", name(index))).unwrap() == (index % 550 != 0)));
        remove(&image, "big", true).unwrap();
        image.assert_clean();
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn collisions_across_leaves() {
    let names: Vec<_> = (0..64).flat_map(|member| (0..40).map(move |family| colliding_name(family, member))).collect();
    let image = with_hash(1024, "tea", true);
    index_both_ways(&image, &names);
    assert!(image.shell("debugfs -R 'htree big' $IMAGE").matches("(**)").count() > 100, "few collisions continue");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn more_subfolders_than_a_link_count_holds() {
    let image = Image::new(4 * GIB);
    format_from(
        &image,
        &mut &tar(&(0..65_010).map(|index| item(format!("big/{index}"), Body::Folder)).collect::<Vec<_>>())[..],
    )
    .unwrap();
    remove(&image, "big/7", false).unwrap();
    image.assert_clean();
}

#[test]
#[ignore = "needs e2fsprogs"]
fn a_journal_is_read_through_up_to_its_last_commit() {
    for (features, open) in [("metadata_csum", "jo -c"), ("^metadata_csum", "jo"), ("^metadata_csum,^64bit", "jo")] {
        let (image, copy) = (Image::mke2fs(32 * MIB, &format!("-b 4096 -O {features}")), Image::new(0));
        write(&image, "file", &[1; 3 * 4096]).unwrap();
        // It starts like a block of the journal, which must then escape it.
        let newer = [&[0xc0, 0x3b, 0x39, 0x98][..], &noise(4092)].concat();
        copy.write_at(0, &newer.repeat(2)).unwrap();
        let block = |index| image.shell(&format!("debugfs -R 'bmap file {index}' $IMAGE")).trim().to_owned();
        let ([kept, revoked, uncommitted], copy) = ([0, 1, 2].map(block), copy.path().display());
        image.shell(&format!(
            "printf '{open}\njw -b {revoked},{kept} {copy}\njw -r {revoked}\njw -b {uncommitted} -c {copy}\njc\n' | debugfs -w -f - $IMAGE"
        ));
        assert!(matches!(write(&image, "file", b""), Err(Error::NeedsReplay)));
        let seen = read(&image, "file");
        assert!(seen == [newer, vec![1; 2 * 4096]].concat(), "{features}");
        super::damage::mutate(&image.to_memory(), 300);
        image.shell("e2fsck -fy $IMAGE || [ $? = 1 ]");
        assert!(read(&image, "file") == seen);
    }
}
