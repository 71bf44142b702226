//! Whatever mke2fs can make is read and changed, as debugfs and e2fsck see it.

use std::path::Path;

use super::*;
use crate::ext4::{Keep, remove, unpack};

/// Each follows `-t ext4`. A later option wins.
pub(super) const VARIANTS: [&str; 27] = [
    "-b 4096",
    "-r 0 -t ext2 -b 1024 -O none",
    "-t ext2 -b 2048 -o hurd",
    "-t ext2 -b 4096 -I 128",
    "-t ext3 -b 1024",
    "-t ext2 -b 65536 -N 3000",
    "-b 2048 -I 128 -O ^64bit",
    "-b 1024 -O ^extent,^64bit,quota,inline_data",
    "-b 1024 -g 1024 -O meta_bg,^resize_inode",
    "-b 1024 -g 2048 -O ^flex_bg,^metadata_csum,uninit_bg,^huge_file,^large_file",
    "-O ^metadata_csum,^has_journal,^dir_index,^filetype,^sparse_super,^resize_inode,^ext_attr",
    "-b 4096 -I 1024 -O sparse_super2,large_dir,orphan_file,fast_commit,stable_inodes",
    "-b 1024 -g 4096 -O sparse_super2 -E num_backup_sb=0,packed_meta_blocks=1,desc_size=128",
    "-b 8192 -E stride=16,stripe_width=64",
    "-b 16384 -O inline_data,quota",
    "-b 32768 -N 3000 -O ^has_journal,bigalloc -C 65536",
    "-b 65536 -N 3000 -O ^has_journal",
    "-b 4096 -O bigalloc -C 16384",
    "-b 1024 -O bigalloc,^flex_bg -C 4096 -g 1024",
    "-b 1024 -O bigalloc,meta_bg,^resize_inode,^metadata_csum,uninit_bg -C 2048 -g 512",
    "-b 4096 -O inline_data",
    "-b 1024 -I 1024 -O inline_data,^metadata_csum",
    "-b 1024 -O quota,project -E quotatype=usrquota:grpquota:prjquota",
    "-b 4096 -I 128 -O quota -E quotatype=grpquota",
    "-b 4096 -O verity,encrypt,casefold,ea_inode",
    "-b 4096 -O mmp",
    "-b 2048 -I 512 -C 8192 -O bigalloc,inline_data,quota,project,ea_inode,casefold,orphan_file,large_dir",
];

/// mke2fs drops fractions of seconds, cuts late times short, and can lose the hole at a file's end.
fn what_mke2fs_keeps() -> Vec<Item> {
    let mut items = sample();
    items.retain(|(member, _)| member.path != b"future" && member.path != b"sparse");
    items.extend([
        item("few", Body::Folder),
        file("few/a", b"a"),
        file("few/b", &noise(70)),
        item("few/c", Body::Folder),
    ]);
    items.iter_mut().for_each(|(member, _)| member.attributes.modified.nanoseconds = 0);
    items
}

/// Compares our copy of all folders, files and links with that of debugfs, which pads inline files to 60 bytes.
fn assert_debugfs_agrees(image: &Image) {
    let scratch = tempfile::tempdir().unwrap();
    unpack(&mut &fetched(image, "/")[..], &scratch.path().join("ours")).unwrap();
    image.shell(&format!(
        "cd {}; mkdir theirs; debugfs -R 'rdump / theirs' $IMAGE
         diff <(cd ours; find -type d,f,l | sort) <(cd theirs; find | sort)
         find -type f -size -61c -delete; diff -r --no-dereference -x null -x drive -x fifo ours theirs",
        scratch.path().display()
    ));
}

fn read_and_change(options: &str, tree: &Path, items: &[Item]) {
    let image = Image::new(96 * MIB);
    let kind = if options.contains("-t ") { "" } else { "-t ext4" };
    image.shell(&format!("mke2fs -qF {kind} {options} -d {} $IMAGE", tree.display()));
    if options.contains("quota") {
        // mke2fs counts usage before it copies the tree.
        image.shell("e2fsck -fy $IMAGE || [ $? = 1 ]");
    }
    image.assert_clean();
    let mut expected = items.to_vec();
    if ["-O none", "^ext_attr"].iter().any(|option| options.contains(option)) {
        expected.iter_mut().for_each(|(member, _)| member.attributes.xattrs.clear());
    }
    assert_same(&untar(&fetched(&image, "/"))[1..], &expected[1..]);
    assert_eq!(names(&image, "few"), ["a", "b", "c"]);

    for path in ["few/a", "longer", "long", "short", "drive", "many/file number 0", "many/file number 99"] {
        remove(&image, path, false).unwrap();
    }
    assert_eq!(names(&image, "few"), ["b", "c"]);
    for index in 0..40 {
        let path = format!("{}/{index:0100}", ["many", "few/c", "new/folder"][index % 3]);
        put(&image, path, &mut &noise(index * 999)[..], 0o600, (index as u32 * 70_000, index as u32), None).unwrap();
    }
    write(&image, "large", &noise(9 << 20)).unwrap();
    put(&image, "labelled", &mut &b"kept"[..], 0, (0, 0), Some(Keep { mode: true, owner: true })).unwrap();
    image.assert_clean();
    assert_debugfs_agrees(&image);
    assert!(read(&image, "large") == noise(9 << 20));

    // Holes, late times, and a file past 4 GiB.
    let mut ours = sample();
    ours.retain(|(member, _)| !["future", "many/file"].iter().any(|start| member.path.starts_with(start.as_bytes())));
    ours.iter_mut().for_each(|(member, _)| member.path = [b"ours/", &member.path[..]].concat());
    let far = vec![1024..2048, 70 * MIB..70 * MIB + 4096];
    ours.push((item("ours/far", Body::File { size: 70 * MIB + 4096, regions: far }).0, noise(5120)));
    fill(&image, &mut &tar(&ours)[..]).unwrap();
    image.assert_clean();
    let size = crate::ext4::superblock::Superblock::read(&image).unwrap().block_size as u64;
    let block = image.shell(&format!("debugfs -R 'bmap ours/far {}' $IMAGE", 70 * MIB / size));
    let mut found = [0; 1024];
    image.read_at(block.trim().parse::<u64>().unwrap() * size, &mut found).unwrap();
    assert!(found == noise(5120)[1024..2048]);

    for name in names(&image, "/").iter().filter(|name| name.is_ascii() && *name != "lost+found") {
        remove(&image, name, true).unwrap();
    }
    image.assert_clean();
}

#[test]
#[ignore = "needs e2fsprogs and root"]
fn every_variant_is_read_and_changed() {
    let (scratch, items) = (tempfile::tempdir().unwrap(), what_mke2fs_keeps());
    let tree = scratch.path().join("tree");
    unpack(&mut &tar(&items)[..], &tree).unwrap();
    let fails = |options: &&str| std::panic::catch_unwind(|| read_and_change(options, &tree, &items)).is_err();
    assert_eq!(VARIANTS.into_iter().filter(fails).collect::<Vec<_>>(), [""; 0]);
}

#[test]
#[ignore = "needs e2fsprogs"]
fn every_variant_fills_to_its_last_block() {
    for options in ["-b 1024 -O ^extent,^64bit", "-b 1024 -g 256 -C 4096 -O bigalloc,^flex_bg", "-O ^flex_bg -g 1024"] {
        let image = Image::mke2fs(8 * MIB, options);
        let (mut size, mut count) = (1 << 20, 0);
        while size > 0 {
            // A change that fails is dropped with its volume.
            match write(&image.to_memory(), count.to_string(), &noise(size)) {
                Ok(()) => count += write(&image, count.to_string(), &noise(size)).map(|()| 1).unwrap(),
                Err(Error::Full | Error::FileDoesNotFit { .. }) => size /= 4,
                Err(error) => panic!("{error}"),
            }
        }
        image.assert_clean();
        image.shell("dumpe2fs -h $IMAGE | grep -E '^Free blocks: +0$'");
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn mutated_variants_never_panic() {
    for features in ["^extent,^64bit,inline_data,quota,project", "bigalloc,inline_data,ea_inode,casefold -C 2048"] {
        let image =
            Image::mke2fs(2 * MIB, &format!("-b 1024 -N 96 -O ^metadata_csum,^has_journal,^resize_inode,{features}"));
        image.shell("printf 'mkdir inline\\nsymlink inline/link %070d\\n' 0 | debugfs -w -f - $IMAGE");
        image.shell("e2fsck -fy $IMAGE || [ $? = 1 ]");
        let mut items = super::damage::small_sample();
        if features.contains("ea_inode") {
            image.shell("debugfs -w -R 'sif / flags 0x40080000' $IMAGE");
            let labelled = items.iter_mut().find(|(member, _)| member.path == b"labelled").unwrap();
            labelled.0.attributes.xattrs.push((b"user.apart".to_vec(), noise(3000)));
        }
        fill(&image, &mut &tar(&items)[..]).unwrap();
        image.assert_clean();
        assert!(super::damage::mutate(&image.to_memory(), 1500) > 300);
    }
}
