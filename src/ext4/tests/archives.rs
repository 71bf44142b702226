//! Making file systems from tars.

use std::io::Write;

use super::*;

fn attempt(size: u64, mut tar: &[u8]) -> Result<(), Error> {
    format_from(&MemoryDisk::new(size), &mut tar)
}

pub(super) fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub(super) fn zstd(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = ::zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.include_checksum(true).and_then(|()| encoder.write_all(bytes)).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn everything_comes_out_as_it_went_in() {
    let disk = filled(64 * MIB, &sample());
    assert_same(&untar(&fetched(&disk, "/")), &sample());
    assert!(disk.writes.get() < 40, "{}", disk.writes.get());
    let other = ext4_view::Ext4::load(Box::new(disk)).unwrap();
    assert!((0..300).all(|index| other.read(&format!("/many/file number {index}")).unwrap() == noise(index)));
}

#[test]
fn hard_links_stay_links() {
    let links = ["b", "c/d"].map(|path| item(path, Body::HardLink(b"./a".into())));
    let disk = filled(16 * MIB, &[&[file("a", b"shared")], &links[..]].concat());
    assert_eq!(list(&disk, "c/d").unwrap()[0].links, 3);
    let items = untar(&fetched(&disk, "/"));
    assert_eq!(items.iter().filter(|(member, _)| member.body == Body::HardLink(b"a".into())).count(), 2);
}

#[test]
fn later_members_replace_earlier_ones() {
    let folder = with(item("d", Body::Folder), |it| it.uid = 7);
    let last = [file("f", b"second"), folder, file("d/inner", b"kept"), item("was a file", Body::Folder)];
    let first = [item(".", Body::Folder), file("f", &noise(9000)), file("was a file", b"x"), last[2].clone()];
    let disk = filled(16 * MIB, &[&first[..], &last[..2], &last[3..]].concat());
    assert_same(&untar(&fetched(&disk, "/")), &[&first[..1], &last[..]].concat());
}

#[test]
fn regions_need_not_start_at_blocks() {
    let regions = vec![512..1024, 1536..5120, 8192..8704, 300_032..900_096];
    let (mut expected, mut data) = (vec![0; 1_000_000], Vec::new());
    for region in &regions {
        let bytes = noise((region.end - region.start) as usize);
        expected[region.start as usize..region.end as usize].copy_from_slice(&bytes);
        data.extend(bytes);
    }
    let disk = filled(
        16 * MIB,
        &[file("dirt", &noise(300_000)), (item("f", Body::File { size: 1_000_000, regions }).0, data)],
    );
    assert!(read(&disk, "f") == expected);
}

#[test]
fn compressed_tars_may_have_many_frames_and_must_be_whole() {
    let plain = tar(&[file("f", &noise(20_000))]);
    let (start, rest) = plain.split_at(7000);
    let skippable = vec![0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 9, 9];
    for mut packed in [[gzip(start), gzip(rest)].concat(), [skippable, zstd(start), zstd(rest)].concat()] {
        let disk = MemoryDisk::new(16 * MIB);
        format_from(&disk, &mut &packed[..]).unwrap();
        assert!(read(&disk, "f") == noise(20_000));
        assert!(attempt(16 * MIB, &packed[..packed.len() - 2]).is_err());
        let checksum = packed.len() - if packed[0] == 0x1f { 6 } else { 2 };
        packed[checksum] ^= 1;
        assert!(matches!(attempt(16 * MIB, &packed), Err(Error::Stream(_))));
    }
}

#[test]
fn bad_tars_are_refused() {
    let plain = tar(&[file("a", &noise(600)), file("b", b"")]);
    let (first_end, last_end) = (5 * 512, plain.len() - 1024);
    for length in (0..last_end).step_by(128).filter(|&length| length != first_end) {
        assert_eq!(
            attempt(8 * MIB, &plain[..length]).unwrap_err().to_string(),
            "cannot read the tar: it ends too early"
        );
    }
    let message = |tar: &[u8]| attempt(8 * MIB, tar).unwrap_err().to_string();
    assert!(message(&noise(2000)).contains("not a tar") && message(b"\x02\x21\x4c\x18...").contains("lz4 -dc FILE |"));
    for (bad, expected) in [
        (file("a/../../b", b""), PathProblem::Escapes),
        (file(".", b""), PathProblem::IsAFolder),
        (symlink("link", ""), PathProblem::BadTarget),
        (item("link", Body::HardLink(b"missing".into())), PathProblem::NotFound),
        (item("link", Body::HardLink(b"lost+found".into())), PathProblem::IsAFolder),
        (item("device", Body::Special(Kind::BlockDevice, (5000, 0))), PathProblem::BadDevice),
    ] {
        assert_eq!(problem(attempt(8 * MIB, &tar(&[bad]))), expected);
    }
}

#[test]
fn the_size_that_is_asked_for_is_enough() {
    let bytes: Vec<_> = (0..12).map(|index| file(format!("{index}/f"), &noise(1 << 20))).collect();
    let inodes: Vec<_> = (0..2500).map(|index| file(format!("{}/{index}", index / 100), b"")).collect();
    for tar in [tar(&bytes), tar(&inodes)] {
        let Err(Error::DoesNotFit { needed }) = attempt(8 * MIB, &tar) else { panic!("it fitted") };
        attempt(needed, &tar).unwrap();
        assert!(matches!(attempt(needed / 5 * 4, &tar), Err(Error::DoesNotFit { .. })), "{needed} is too much");
    }
}

#[test]
#[ignore = "needs GNU tar, zstd, e2fsprogs and root"]
fn gnu_tar_reads_ours_and_we_read_each_of_its_formats() {
    let (scratch, ours) = (tempfile::tempdir().unwrap(), Image::new(0));
    let tree = scratch.path().display();
    ours.write_at(0, &tar(&sample())).unwrap();
    ours.shell(&format!("tar -xpf $IMAGE --xattrs --xattrs-include='*' --numeric-owner -C {tree}"));
    for options in [
        "--xattrs --sparse-version=1.0 --zstd",
        "--xattrs --sparse-version=0.1 --gzip",
        "--xattrs --sparse-version=0.0 --pax-option=comment=global",
        "--format=gnu --label=volume",
    ] {
        let (theirs, image) = (Image::new(0), Image::new(64 * MIB));
        theirs.shell(&format!("tar -cSf $IMAGE {options} -C {tree} ."));
        format_from(&image, &mut std::fs::File::open(theirs.path()).unwrap()).unwrap();
        image.assert_clean();
        let mut expected = sample();
        for (Member { attributes, .. }, _) in expected.iter_mut().filter(|_| options.contains("gnu")) {
            (attributes.modified.nanoseconds, attributes.xattrs) = (0, Vec::new());
        }
        assert_same(&untar(&fetched(&image, "/")), &expected);
    }
    ours.shell(&format!("tar -cf $IMAGE --acls --numeric-owner -C {tree} labelled"));
    let labelled = sample().into_iter().find(|(member, _)| member.path == b"labelled").unwrap();
    assert_eq!(untar(&std::fs::read(ours.path()).unwrap())[0].0.attributes.xattrs, labelled.0.attributes.xattrs[..1]);
}
