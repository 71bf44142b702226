//! Which clones keep their UUID.

use super::*;
use crate::ext4::filesystem::Filesystem;
use crate::ext4::superblock::Superblock;
use crate::ext4::{Identity, UuidChoice, identify_clone};

fn uuid(disk: &dyn Disk) -> String {
    uuid::Uuid::from_slice(Superblock::read(disk).unwrap().uuid()).unwrap().to_string()
}

#[test]
fn only_a_start_up_file_that_names_the_uuid_keeps_it() {
    let empty = formatted(16 * MIB);
    let own = uuid(&empty);
    for (path, text, keeps) in [
        ("/etc/fstab", format!("proc /proc proc\nUUID={own} / ext4 defaults 0 1\n"), true),
        ("/etc/fstab", format!("/dev/disk/by-uuid/{} / ext4", own.to_uppercase()), true),
        ("/boot/grub/grub.cfg", format!("\tlinux /vmlinuz root=UUID={own} ro\n"), true),
        ("/grub2/grub.cfg", format!("search --fs-uuid --set=root {own}\n"), true),
        ("/boot/loader/entries/6.1.conf", format!("options root=UUID={own}\n"), true),
        ("/etc/fstab", format!("  # UUID={own} / ext4\nLABEL=root / ext4\n"), false),
        ("/etc/fstab", format!("UUID={} / ext4\n", uuid::Uuid::new_v4()), false),
        ("/notes", format!("UUID={own}"), false),
        ("/etc", "not a folder".into(), false),
    ] {
        let disk = empty.clone();
        write(&disk, path, text.as_bytes()).unwrap();
        assert_eq!(identify_clone(&disk, UuidChoice::Keep).unwrap(), Identity::Untouched);
        let expected = if keeps { Identity::NamedIn(path.into()) } else { Identity::Renewed };
        assert_eq!((identify_clone(&disk, UuidChoice::Automatic).unwrap(), uuid(&disk) == own), (expected, keeps));
        assert_eq!((identify_clone(&disk, UuidChoice::New).unwrap(), uuid(&disk) == own), (Identity::Renewed, false));
    }
}

#[test]
fn a_damaged_fstab_does_not_hide_the_boot_loader() {
    let disk = formatted(16 * MIB);
    for path in ["/etc/fstab", "/boot/extlinux.conf"] {
        write(&disk, path, uuid(&disk).as_bytes()).unwrap();
    }
    let folder = Filesystem::read(&disk, |fs| Ok(fs.map(&fs.resolve(b"etc", true, None)?.existing()?)?.find(0)));
    disk.write_at(folder.unwrap().unwrap() * 4096, b"damage").unwrap();
    assert!(matches!(list(&disk, "/etc"), Err(Error::Damaged(_))));
    assert_eq!(identify_clone(&disk, UuidChoice::Automatic).unwrap(), Identity::NamedIn("/boot/extlinux.conf".into()));
}
