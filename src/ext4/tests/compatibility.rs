//! Both ways with e2fsprogs and the ext4-view crate.

use std::collections::BTreeSet;

use super::*;
use crate::ext4::directory::Directory;
use crate::ext4::filesystem::Filesystem;
use crate::ext4::{remove, unpack};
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
#[ignore = "needs e2fsprogs and root"]
fn what_mke2fs_filled_is_read_and_changed() {
    let scratch = tempfile::tempdir().unwrap();
    let tree = scratch.path().join("tree");
    // mke2fs drops fractions of seconds and cuts late times short, and not every variant can hold 5 GiB.
    let mut items: Vec<_> =
        sample().into_iter().filter(|(member, _)| member.path != b"future" && member.path != b"sparse").collect();
    items.iter_mut().for_each(|(member, _)| member.attributes.modified.nanoseconds = 0);
    unpack(&mut &tar(&items)[..], &tree).unwrap();
    for (options, refusal) in [
        ("-b 4096", ""),
        ("-b 2048 -I 128 -O ^64bit", ""),
        ("-b 1024 -g 1024 -O meta_bg,^resize_inode", ""),
        ("-b 1024 -g 2048 -O ^flex_bg,^metadata_csum,uninit_bg,^huge_file,^large_file", ""),
        ("-O ^metadata_csum,^has_journal,^dir_index,^filetype,^sparse_super,^resize_inode", ""),
        ("-I 1024 -O sparse_super2,large_dir,orphan_file,fast_commit", ""),
        ("-b 65536 -N 3000 -O ^has_journal", ""),
        ("-b 1024 -O ^extent,^64bit", "extent"),
        ("-O bigalloc", "bigalloc"),
        ("-O quota", "quota"),
    ] {
        let image = Image::mke2fs(128 * MIB, &format!("{options} -d {}", tree.display()));
        assert_same(&untar(&fetched(&image, "/"))[1..], &items[1..]);
        if !refusal.is_empty() {
            assert!(write(&image, "new", b"").unwrap_err().to_string().contains(refusal));
            if refusal != "extent" {
                continue;
            }
            image.shell("tune2fs -O extent $IMAGE");
        }
        (0..150).for_each(|index| write(&image, format!("many/{}", name(index)), b"more").unwrap());
        write(&image, "large", &noise(40 << 20)).unwrap();
        for path in ["labelled", "longer", "short", "drive", "many/file number 0"] {
            remove(&image, path, false).unwrap();
        }
        let below = sample()
            .into_iter()
            .map(|(member, data)| (Member { path: [b"ours/", &member.path[..]].concat(), ..member }, data));
        fill(&image, &mut &tar(&below.collect::<Vec<_>>())[..]).unwrap();
        image.assert_clean();
        let dump = Image::new(0);
        image.shell(&format!("debugfs -R 'dump ours/large {}' $IMAGE", dump.path().display()));
        assert!(std::fs::read(dump.path()).unwrap() == noise(700_001));
        assert!(read(&image, "large") == noise(40 << 20));
        remove(&image, "many", true).and_then(|()| remove(&image, "ours", true)).unwrap();
        image.assert_clean();
    }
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
