//! Growing, as e2fsck and resize2fs see it.

use super::variants::VARIANTS;
use super::*;
use crate::ext4::grow;

fn grow_and_check(image: &Image, sizes: &[u64]) {
    write(image, "/before", &noise(70_000)).unwrap();
    for &size in sizes {
        image.shell(&format!("truncate -s {size} $IMAGE"));
        grow(image).unwrap();
        let free = "dumpe2fs -h $IMAGE 2>&1 | awk '/^Block count/ {n = $3} /^Block size/ {printf \"%.0f\", n * $3}'";
        assert!(size - image.shell(free).trim().parse::<u64>().unwrap() < 40 * MIB);
        image.assert_clean();
    }
    write(image, "/after", &noise(300_000)).unwrap();
    assert!(read(image, "/before") == noise(70_000));
    image.assert_clean();
}

#[test]
#[ignore = "needs e2fsprogs"]
fn whatever_mke2fs_makes_grows() {
    for options in VARIANTS {
        println!("{options}");
        let (image, kind) = (Image::new(61 * MIB), if options.contains("-t ") { "" } else { "-t ext4" });
        image.shell(&format!("mke2fs -qF {kind} {options} $IMAGE"));
        grow_and_check(&image, &[61 * MIB + 16384, 128 * MIB + 16384, 1100 * MIB]);
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn reserved_descriptors_are_used_up_before_meta_groups() {
    let features = |image: &Image| image.shell("dumpe2fs -h $IMAGE 2>&1 | grep features:");
    let image = Image::mke2fs(64 * MIB, "-b 1024 -E resize=1048576");
    grow_and_check(&image, &[600 * MIB]);
    assert!(features(&image).contains("resize_inode") && !features(&image).contains("meta_bg"));
    grow_and_check(&image, &[3 * GIB, 5 * GIB + 4096]);
    assert!(!features(&image).contains("resize_inode") && features(&image).contains("meta_bg"));
    // The first backup alone must lead e2fsck to the same files. It always finds the backup's free counts out of date.
    image.shell("e2fsck -fy -b 8193 -B 1024 $IMAGE || [ $? = 1 ]; truncate -s 6G $IMAGE; resize2fs $IMAGE");
    image.assert_clean();
    assert!(read(&image, "/after") == noise(300_000));
}

#[test]
#[ignore = "needs e2fsprogs"]
fn our_own_grow_from_any_size() {
    for (size, sizes) in
        [(8 * MIB, &[9 * MIB, 20 * GIB][..]), (GIB, &[2 * GIB + 4096, TIB]), (9 * GIB, &[10 * GIB, 100 * GIB])]
    {
        let image = Image::new(size);
        format(&image).unwrap();
        grow_and_check(&image, sizes);
    }
}

#[test]
fn growing_is_thin_and_knows_its_limits() {
    let grown = |size: u64| {
        let disk = MemoryDisk::new(size);
        disk.pages.replace(formatted(GIB).pages.take());
        grow(&disk).map(|()| disk.touched_bytes())
    };
    assert!(grown(8 * GIB).unwrap() < MIB && grown(TIB).unwrap() < 18 * MIB);
    assert!(matches!(grown(65 * TIB), Err(Error::CannotGrow { lack: "inode numbers", .. })));
}
