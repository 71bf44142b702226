//! Listing, putting and removing, on our own file systems.

use super::*;
use crate::ext4::bytes::Fields;
use crate::ext4::superblock::{self, Feature, Superblock, at};
use crate::ext4::{Entry, Keep, remove};

fn free_space(disk: &dyn Disk) -> (u64, u32) {
    let sb = Superblock::read(disk).unwrap();
    (sb.count(at::FREE_BLOCKS), sb.raw.u32_at(at::FREE_INODES))
}

#[test]
fn put_makes_folders_and_another_reader_sees_it() {
    let disk = formatted(10 * GIB);
    put(&disk, "/home/u/.ssh/key", &mut &noise(300_000)[..], 0o600, (1000, 100_000), None).unwrap();
    let [Entry { name, kind: Kind::File, mode: 0o600, uid: 1000, gid: 100_000, size: 300_000, links: 1, .. }] =
        &list(&disk, "home/u/.ssh").unwrap()[..]
    else {
        panic!("wrong entry");
    };
    assert_eq!(name, "key");
    assert!(matches!(
        list(&disk, "/home").unwrap()[..],
        [Entry { kind: Kind::Folder, mode: 0o755, uid: 1000, links: 3, .. }]
    ));
    let other = ext4_view::Ext4::load(Box::new(disk)).unwrap();
    assert!(other.read("/home/u/.ssh/key").unwrap() == noise(300_000));
}

#[test]
fn put_replaces_one_name_and_keeps_only_the_label() {
    let label = (b"security.selinux".to_vec(), b"etc_t\0".to_vec());
    let old = with(file("a", b"old"), |it| it.xattrs = vec![label.clone(), (b"user.x".to_vec(), vec![1])]);
    let disk = filled(16 * MIB, &[old, item("b", Body::HardLink(b"a".into()))]);
    write(&disk, "a", b"new").unwrap();
    assert_eq!((read(&disk, "a"), read(&disk, "b")), (b"new".to_vec(), b"old".to_vec()));
    assert_eq!(untar(&fetched(&disk, "a"))[0].0.attributes.xattrs, [label]);
}

#[test]
fn put_can_keep_what_a_redirection_keeps() {
    let (mut old, _) = sample().into_iter().find(|(member, _)| member.path == b"labelled").unwrap();
    (old.attributes.uid, old.attributes.gid) = (5, 42);
    let expected = old.attributes.clone();
    old.attributes.xattrs.push((b"security.capability".to_vec(), vec![1; 20]));
    let disk = filled(16 * MIB, &[(old, b"x".to_vec())]);
    let replace = |keep| {
        put(&disk, "labelled", &mut &b"new"[..], 0o604, (1, 2), Some(keep)).unwrap();
        let mut found = untar(&fetched(&disk, "labelled")).remove(0).0.attributes;
        found.xattrs.sort();
        found
    };
    let found = replace(Keep { mode: true, owner: true });
    assert_eq!((found.permissions, found.uid, found.gid, &found.xattrs), (0o750, 5, 42, &expected.xattrs));
    assert!(found.modified.seconds > expected.modified.seconds);
    let found = replace(Keep { mode: false, owner: false });
    assert_eq!((found.permissions, found.uid, found.gid), (0o604, 1, 2));
    // The owner, a named user, the group, the mask and the others.
    let rights: Vec<_> = found.xattrs[0].1[4..].chunks(8).map(|entry| entry[2]).collect();
    assert_eq!(rights, [6, 5, 5, 0, 4]);
}

#[test]
fn links_resolve_inside_the_volume() {
    let links = [("up", "../../.."), ("a/absolute", "/etc"), ("a/dangling", "../run/new"), ("a/loop", "loop")];
    let disk = filled(16 * MIB, &links.map(|(path, target)| symlink(path, target)));
    write(&disk, "/up/../a/absolute/passwd", b"inside").unwrap();
    write(&disk, "a/dangling", b"made").unwrap();
    assert_eq!((read(&disk, "etc/passwd"), read(&disk, "run/new")), (b"inside".to_vec(), b"made".to_vec()));
    assert_eq!(names(&disk, "a/absolute"), ["passwd"]);
    assert_eq!(list(&disk, "a/loop").unwrap()[0].target.as_deref(), Some("loop"));
    assert_eq!(problem(write(&disk, "a/loop", b"")), PathProblem::Loop);
    remove(&disk, "a/absolute", true).unwrap();
    assert_eq!(names(&disk, "etc"), ["passwd"]);
}

#[test]
fn bad_paths_are_named() {
    let disk = filled(16 * MIB, &[file("dir/file", b"x")]);
    assert_eq!(list(&disk, "no\nsuch").unwrap_err().to_string(), "no\\nsuch: no such file or folder");
    assert_eq!(problem(list(&disk, "dir/file/below")), PathProblem::NotAFolder);
    assert_eq!(problem(write(&disk, "dir/file/below", b"")), PathProblem::NotAFolder);
    assert_eq!(problem(write(&disk, "n".repeat(256), b"")), PathProblem::BadName);
    assert_eq!(problem(write(&disk, "a\0b", b"")), PathProblem::BadName);
    assert_eq!(problem(remove(&disk, "dir", false)), PathProblem::NotEmpty);
    assert_eq!(problem(remove(&disk, "dir/other", true)), PathProblem::NotFound);
    for path in ["", "/", "dir", "new/", "new/.", "dir/.."] {
        assert_eq!(problem(write(&disk, path, b"")), PathProblem::IsAFolder, "{path}");
    }
    for path in ["", "/", "dir/.", "dir/.."] {
        assert_eq!(problem(remove(&disk, path, true)), PathProblem::NotRemovable, "{path}");
    }
}

#[test]
fn removing_a_tree_gives_all_its_space_back() {
    let mut items = sample();
    items.push(item("twin", Body::HardLink(b"top/large".into())));
    items.iter_mut().for_each(|(member, _)| member.path = [b"top/", &member.path[..]].concat());
    let disk = filled(64 * MIB, &items);
    remove(&disk, "top", true).unwrap();
    assert_eq!(free_space(&disk), free_space(&formatted(64 * MIB)));
    assert_eq!(list(&disk, "/").unwrap().len(), 1);
}

#[test]
fn a_file_can_take_every_free_block_but_no_more() {
    let disk = formatted(8 * MIB);
    let free = free_space(&disk).0 * 4096;
    let error = write(&disk.clone(), "file", &noise(9 << 20)).unwrap_err();
    assert!(matches!(error, Error::FileDoesNotFit { needed, free: left } if (needed, left) == (9 * MIB, free)));
    let error = write(&disk.clone(), "new/file", &noise(9 << 20)).unwrap_err();
    assert!(matches!(error, Error::FileDoesNotFit { free: left, .. } if left == free - 4096), "{error}");
    for _ in 0..2 {
        write(&disk, "file", &noise(free as usize)).unwrap();
    }
    assert!(free_space(&disk).0 == 0 && read(&disk, "file") == noise(free as usize));
}

#[test]
fn a_lack_of_inodes_is_named() {
    let disk = MemoryDisk::new(8 * MIB);
    Recipe { inodes: Some(16), ..Recipe::default() }.format(&disk).unwrap();
    write(&disk, "1/2/3/4/5", b"x").unwrap();
    assert!(matches!(write(&disk, "6", b"x"), Err(Error::OutOfInodes)));
}

#[test]
fn an_attribute_too_large_for_the_users_file_system_is_counted() {
    let large = with(file("file", b"x"), |it| it.xattrs = vec![(b"user.large".to_vec(), noise(70_000))]);
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(crate::ext4::unpack(&mut &tar(&[large])[..], folder.path()).unwrap().xattrs, 1);
}

#[test]
fn zeroes_become_holes_and_writes_are_gathered() {
    let disk = formatted(TIB);
    let (before, writes) = (disk.touched_bytes(), disk.writes.get());
    let data = [vec![0; 8 << 20], noise(8 << 20), vec![0; 5000]].concat();
    write(&disk, "file", &data).unwrap();
    assert!(disk.touched_bytes() - before <= 8 * MIB + MIB / 8 && disk.writes.get() - writes <= 8);
    assert!(read(&disk, "file") == data);
}

#[test]
fn writing_says_why_it_refuses() {
    for (feature, reason) in [
        (Feature::RECOVER, "journal needs replay"),
        (Feature::ORPHAN_PRESENT, "not unmounted cleanly"),
        (Feature::READ_ONLY, "marked read-only"),
        (Feature::SHARED_BLOCKS, "share blocks"),
        (Feature(at::RO_COMPAT, 0x800), "the feature replica"),
        (Feature(at::RO_COMPAT, 1 << 30), "an unknown feature"),
    ] {
        let disk = formatted(16 * MIB);
        let mut sb = Superblock::read(&disk).unwrap();
        sb.enable(feature);
        disk.write_at(superblock::OFFSET, &sb.sealed()).unwrap();
        let writes = disk.writes.get();
        assert!(write(&disk, "file", b"").unwrap_err().to_string().contains(reason), "{reason}");
        assert_eq!((names(&disk, "/"), disk.writes.get()), (vec!["lost+found".to_owned()], writes));
    }
    assert!(matches!(list(&MemoryDisk::new(GIB), "/"), Err(Error::NotExt4)));
}
