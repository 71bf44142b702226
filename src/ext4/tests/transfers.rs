//! The user's half: packing and unpacking.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink as make_symlink};
use std::path::Path;

use super::*;
use crate::ext4::{Skipped, pack, unpack};

fn packed(folder: &Path) -> Vec<u8> {
    let mut stream = Vec::new();
    pack(folder, &mut stream).unwrap();
    stream
}

fn listing(folder: &Path) -> Vec<String> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[test]
fn a_local_tree_survives_a_volume() {
    let scratch = tempfile::tempdir().unwrap();
    let (source, copy) = (scratch.path().join("source"), scratch.path().join("copy"));
    fs::create_dir_all(source.join("a/b")).unwrap();
    fs::write(source.join("a/b/file"), noise(600_000)).unwrap();
    fs::hard_link(source.join("a/b/file"), source.join("twin")).unwrap();
    fs::File::create(source.join("hole")).unwrap().set_len(GIB).unwrap();
    make_symlink("/nowhere", source.join("a/link")).unwrap();
    let disk = MemoryDisk::new(16 * MIB);
    format_from(&disk, &mut &packed(&source)[..]).unwrap();
    crate::ext4::remove(&disk, "lost+found", false).unwrap();
    unpack(&mut &fetched(&disk, "/")[..], &copy).unwrap();
    assert_same(&untar(&packed(&copy))[1..], &untar(&packed(&source))[1..]);
    assert_eq!(fs::metadata(copy.join("twin")).unwrap().nlink(), 2);
}

#[test]
fn one_file_lands_as_cp_would_put_it_or_not_at_all() {
    let (scratch, stream) = (tempfile::tempdir().unwrap(), tar(&[file("name", &noise(2000))]));
    let target = scratch.path().join("name");
    fs::write(&target, "old").unwrap();
    assert!(unpack(&mut &stream[..stream.len() - 1024], &target).is_err());
    assert_eq!((listing(scratch.path()), fs::read(&target).unwrap()), (vec!["name".to_owned()], b"old".to_vec()));
    for target in [scratch.path(), &scratch.path().join("other")] {
        unpack(&mut &stream[..], target).unwrap();
    }
    assert!(["name", "other"].iter().all(|name| fs::read(scratch.path().join(name)).unwrap() == noise(2000)));
    let tree = tar(&[item(".", Body::Folder)]);
    assert_eq!(copy_file(&mut &tree[..], &mut Vec::new()).unwrap_err().to_string(), "is a folder");
}

#[test]
fn nothing_reaches_outside_the_target() {
    let scratch = tempfile::tempdir().unwrap();
    let (outside, target) = (scratch.path().join("outside"), scratch.path().join("target"));
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("victim"), "safe").unwrap();
    let before = untar(&packed(&outside));
    let (door, victim) = (symlink("door", "../outside"), symlink("door", "../outside/victim"));
    let link = |target: &str| item("link", Body::HardLink(target.into()));
    for (items, allowed) in [
        (vec![file("../outside/victim", b"bad")], false),
        (vec![file(outside.join("victim").to_str().unwrap(), b"bad")], false),
        (vec![door.clone(), file("door/victim", b"bad")], false),
        (vec![door.clone(), item("door", Body::Folder), file("door/victim", b"bad")], false),
        (vec![item("door", Body::Folder), door.clone(), file("door/victim", b"bad")], false),
        (vec![link("../outside/victim")], false),
        (vec![door, link("door/victim")], false),
        (vec![victim.clone(), file("door", b"bad")], true),
        (vec![victim, link("door"), file("link", b"bad")], true),
    ] {
        let stream = tar(&[vec![item(".", Body::Folder)], items].concat());
        assert_eq!(unpack(&mut &stream[..], &target).is_ok(), allowed);
        assert_eq!(listing(scratch.path()).len(), 1 + usize::from(allowed));
        fs::create_dir_all(&target).unwrap();
        assert_eq!(unpack(&mut &stream[..], &target).is_ok(), allowed);
        assert_same(&untar(&packed(&outside)), &before);
        assert_eq!(fs::metadata(outside.join("victim")).unwrap().nlink(), 1);
        fs::remove_dir_all(&target).unwrap();
    }
    assert!(unpack(&mut &tar(&[file("../outside/victim", b"bad")])[..], scratch.path()).is_err());
}

#[test]
#[ignore = "needs root"]
fn every_kind_of_file_survives_the_local_disk() {
    let scratch = tempfile::tempdir().unwrap();
    let target = scratch.path().join("tree");
    assert_eq!(unpack(&mut &tar(&sample())[..], &target).unwrap(), Skipped::default());
    assert_same(&untar(&packed(&target)), &sample());
}

#[test]
#[ignore = "needs e2fsprogs and root"]
fn usr_share_goes_in_and_comes_out_equal() {
    let (image, scratch) = (Image::new(20 * GIB), tempfile::tempdir().unwrap());
    let copy = scratch.path().join("copy");
    std::thread::scope(|scope| {
        let (mut reader, mut writer) = std::io::pipe().unwrap();
        scope.spawn(move || pack(Path::new("/usr/share"), &mut writer).unwrap());
        format_from(&image, &mut reader).unwrap();
    });
    image.assert_clean();
    std::thread::scope(|scope| {
        let ((mut reader, mut writer), image) = (std::io::pipe().unwrap(), &image);
        scope.spawn(move || get(image, "/", &mut writer).unwrap());
        assert_eq!(unpack(&mut reader, &copy).unwrap(), Skipped::default());
    });
    image.shell(&format!(
        r"describe() {{ (cd $1; find . -mindepth 1 ! -name lost+found -printf '%p %y %m %U %G %T@ %l\n' | sort); }}
          diff <(describe /usr/share) <(describe {0}); diff -r --no-dereference -x lost+found /usr/share {0}",
        copy.display()
    ));
}
