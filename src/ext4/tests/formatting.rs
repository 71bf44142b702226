//! Formatting, and new UUIDs.

use super::{Body, GIB, Image, MIB, MemoryDisk, TIB, fetched, file, formatted, item, tar, untar};
use crate::ext4::bytes::Fields;
use crate::ext4::identity::renew_uuid;
use crate::ext4::superblock::{self, Feature, Superblock, at};
use crate::ext4::{Disk, Error, Recipe, format};

#[test]
fn a_new_file_system_is_thin() {
    for (size, most) in
        [(8 * MIB, MIB / 4), (GIB, 5 * MIB / 8), (10 * GIB, MIB / 2), (TIB, 3 * MIB / 2), (64 * TIB, 65 * MIB)]
    {
        let disk = formatted(size);
        assert!(disk.touched_bytes() <= most, "{size}: {}", disk.touched_bytes());
        let sb = Superblock::read(&disk).unwrap();
        assert_eq!(sb.offset_of(sb.blocks), size);
        // All that is neither free nor overhead is the root and lost+found.
        assert_eq!(sb.blocks - sb.count(at::FREE_BLOCKS) - u64::from(sb.raw.u32_at(at::OVERHEAD)), 5);
        assert!(sb.has(Feature::JOURNAL) && sb.has(Feature::CHECKSUM_SEED) && sb.is_clean());
    }
}

#[test]
fn each_file_system_has_its_own_uuid_and_hash_seed() {
    let [one, other] = [(); 2].map(|()| Superblock::read(&formatted(16 * MIB)).unwrap());
    assert_ne!(one.uuid(), other.uuid());
    assert_ne!(one.raw[at::HASH_SEED..][..16], other.raw[at::HASH_SEED..][..16]);
}

#[test]
fn impossible_sizes_are_refused() {
    assert!(matches!(format(&MemoryDisk::new(8 * MIB - 512)), Err(Error::TooSmall { .. })));
    assert!(matches!(format(&MemoryDisk::new(65 * TIB)), Err(Error::TooLarge { .. })));
}

#[test]
fn renewing_takes_two_writes() {
    let disk = formatted(TIB);
    let (old, writes) = (Superblock::read(&disk).unwrap(), disk.writes.get());
    assert!(renew_uuid(&disk).unwrap());
    let new = Superblock::read(&disk).unwrap();
    assert_ne!(old.uuid(), new.uuid());
    assert_eq!((old.seed, writes + 2), (new.seed, disk.writes.get()));
}

#[test]
fn other_content_keeps_its_bytes() {
    let changes: [fn(&mut Superblock); 6] = [
        |sb| sb.enable(Feature::RECOVER),
        |sb| sb.enable(Feature::STABLE_INODES),
        |sb| sb.raw.set_u16(at::STATE, 0),
        |sb| sb.raw.set_u16(at::STATE, 3),
        |sb| sb.raw.set_u32(at::LAST_ORPHAN, 12),
        |sb| sb.raw.set_u32(at::BLOCKS_PER_GROUP, 0),
    ];
    let changed = changes.map(|change| {
        let disk = formatted(16 * MIB);
        let mut sb = Superblock::read(&disk).unwrap();
        change(&mut sb);
        disk.write_at(superblock::OFFSET, &sb.sealed()).unwrap();
        disk
    });
    for disk in changed.into_iter().chain([MemoryDisk::new(512), MemoryDisk::new(GIB)]) {
        let writes = disk.writes.get();
        assert!(!renew_uuid(&disk).unwrap());
        assert_eq!(disk.writes.get(), writes);
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn e2fsck_accepts_every_size() {
    let odd = [128 * MIB + 512, 130 * MIB, 2 * GIB + 4096, 2 * GIB + 3 * MIB, 25 * 128 * MIB + 2200 * 1024];
    for size in [8 * MIB, 16 * MIB, 100 * MIB, GIB, 2 * GIB, 10 * GIB, TIB, 4 * TIB].into_iter().chain(odd) {
        let image = Image::new(size);
        format(&image).unwrap();
        image.assert_clean();
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn resize2fs_grows_it_and_the_backup_restores_it() {
    for (size, grown) in [(16 * MIB, "20G"), (GIB, "100G"), (10 * GIB, "200G")] {
        let image = Image::new(size);
        format(&image).unwrap();
        assert!(renew_uuid(&image).unwrap());
        if size >= GIB {
            image.write_at(0, &[0; 8192]).unwrap();
            image.shell("e2fsck -fy $IMAGE || [ $? = 1 ]");
            image.assert_clean();
        }
        image.shell(&format!("truncate -s {grown} $IMAGE; resize2fs $IMAGE"));
        image.assert_clean();
        let sb = Superblock::read(&image).unwrap();
        assert_eq!(sb.offset_of(sb.blocks), image.size());
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn what_mke2fs_made_is_clean_under_a_new_uuid() {
    for options in [
        "-O metadata_csum_seed",
        "-O ^metadata_csum_seed",
        "-O ^metadata_csum_seed,sparse_super2,bigalloc",
        "-O ^metadata_csum,^metadata_csum_seed,uninit_bg",
        "-O ^metadata_csum,^metadata_csum_seed,uninit_bg,meta_bg,^resize_inode,^64bit -b 1024",
        "-O ^metadata_csum,^metadata_csum_seed,^uninit_bg",
    ] {
        let image = Image::mke2fs(GIB, options);
        let uuid = || image.shell("dumpe2fs -h $IMAGE | grep 'Filesystem UUID'");
        let old = uuid();
        assert!(renew_uuid(&image).unwrap(), "{options}");
        assert_ne!(uuid(), old);
        image.assert_clean();
        assert!(image.shell("e2fsck -p $IMAGE").contains(": clean, "), "{options}");
    }
}

fn with_inodes(inodes: u32) -> Recipe {
    Recipe { inodes: Some(inodes), label: Some("sixteen byte tag".into()), root_owner: Some((70_000, 8)) }
}

#[test]
fn a_recipe_wins_over_a_tar_and_its_limits_are_named() {
    let mut items = vec![item(".", Body::Folder)];
    items.extend((0..100).map(|index| file(index.to_string(), b"")));
    let make = |recipe: Recipe| {
        let disk = MemoryDisk::new(16 * MIB);
        recipe.format_from(&disk, &mut &tar(&items)[..]).map(|_| disk)
    };
    assert!(matches!(make(with_inodes(50)), Err(Error::TooFewInodes { needed: 111 })));
    let root = untar(&fetched(&make(with_inodes(111)).unwrap(), "/")).remove(0).0.attributes;
    assert_eq!((root.uid, root.gid, root.permissions), (70_000, 8, 0o750));
    assert!(matches!(make(with_inodes(16_385)), Err(Error::TooManyInodes { most: 16_384 })));
    assert!(matches!(make(Recipe { label: Some("x".repeat(17)), ..Recipe::default() }), Err(Error::BadLabel)));
}

#[test]
#[ignore = "needs e2fsprogs"]
fn e2fsck_accepts_the_fewest_and_the_most_inodes() {
    for size in [8 * MIB, 130 * MIB, GIB, 2 * GIB, 2 * GIB + 3 * MIB, 10 * GIB + 64 * MIB] {
        let Err(Error::TooManyInodes { most }) = with_inodes(u32::MAX).format(&MemoryDisk::new(size)) else { panic!() };
        for inodes in [1, 5000, most as u32] {
            let image = Image::new(size);
            with_inodes(inodes).format(&image).unwrap();
            image.assert_clean();
            let sb = Superblock::read(&image).unwrap();
            assert!((inodes..=inodes + 16 * sb.groups).contains(&sb.raw.u32_at(at::INODES)), "{size} {inodes}");
            assert_eq!(image.shell("e2label $IMAGE"), "sixteen byte tag\n");
            assert!(image.shell("debugfs -R 'stat /' $IMAGE").contains("User: 70000   Group:     8"));
        }
    }
}
