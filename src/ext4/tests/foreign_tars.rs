//! Tars as other writers make them, built here byte by byte.

use std::io::Write;

use super::archives::{gzip, zstd};
use super::*;
use crate::ext4::bytes::Fields;
use crate::ext4::filesystem::Filesystem;
use crate::ext4::xattr::DEFAULT_ACL;

const END: [u8; 1024] = [0; 1024];
const NONE: u32 = u32::MAX;

/// A header with mode 644, after `changes` at their offsets, and its data.
fn member(name: &[u8], flag: u8, data: &[u8], changes: &[(usize, &[u8])]) -> Vec<u8> {
    let (mut bytes, size) = (vec![0; 512], format!("{:011o}", data.len()));
    let usual = [(0, name), (100, b"0000644"), (124, size.as_bytes()), (156, &[flag]), (257, b"ustar\x0000")];
    for (at, value) in usual.iter().chain(changes).chain(&[(148, &b"        "[..])]) {
        bytes[*at..][..value.len()].copy_from_slice(value);
    }
    let sum = format!("{:06o}\0", bytes.iter().map(|&byte| u32::from(byte)).sum::<u32>());
    bytes[148..155].copy_from_slice(sum.as_bytes());
    bytes.extend(data);
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    bytes
}

fn plain(name: &str, data: &[u8]) -> Vec<u8> {
    member(name.as_bytes(), if name.ends_with('/') { b'5' } else { b'0' }, data, &[])
}

fn pax(flag: u8, records: &[(&str, &str)]) -> Vec<u8> {
    let record = |(key, value): &(&str, &str)| format!("{:09} {key}={value}\n", key.len() + value.len() + 12);
    member(b"pax", flag, records.iter().map(record).collect::<String>().as_bytes(), &[])
}

fn acl(entries: &[(u16, u16, u32)]) -> Vec<u8> {
    let entry = |&(tag, rights, id): &(u16, u16, u32)| [u32::from(rights) << 16 | u32::from(tag), id];
    [2].into_iter().chain(entries.iter().flat_map(entry)).flat_map(u32::to_le_bytes).collect()
}

#[derive(Debug)]
struct Made {
    items: BTreeMap<String, Item>,
    warnings: Vec<String>,
}

impl Made {
    fn of(mut stream: &[u8]) -> Result<Self, Error> {
        let disk = MemoryDisk::new(8 * MIB);
        let warnings = Recipe::default().format_from(&disk, &mut stream)?;
        let named = |item: Item| (String::from_utf8_lossy(&item.0.names().unwrap().join(&b'/')).into_owned(), item);
        let items = untar(&fetched(&disk, "/")).into_iter().map(named);
        Ok(Self { items: items.filter(|(name, _)| !["", "lost+found"].contains(&&name[..])).collect(), warnings })
    }

    #[track_caller]
    fn from(members: &[Vec<u8>]) -> Self {
        Self::of(&[&members.concat()[..], &END].concat()).unwrap()
    }

    fn attributes(&self, name: &str) -> &Attributes {
        &self.items[name].0.attributes
    }

    fn xattrs(&self, name: &str) -> Vec<(&str, &[u8])> {
        self.attributes(name).xattrs.iter().map(|(name, value)| (str::from_utf8(name).unwrap(), &value[..])).collect()
    }

    #[track_caller]
    fn assert_warns(&self, parts: &[&str]) {
        let is_each_said = parts.iter().zip(&self.warnings).all(|(part, line)| line.contains(part));
        assert!(is_each_said && parts.len() == self.warnings.len(), "{:#?}", self.warnings);
    }
}

fn bzip2(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// One stream of one stored chunk, with CRC-32.
fn xz_with(dictionary: u8, bytes: &[u8]) -> Vec<u8> {
    let crc = |bytes: &[u8]| {
        let mut crc = flate2::Crc::new();
        crc.update(bytes);
        crc.sum().to_le_bytes()
    };
    let padded = |bytes: &[u8]| [bytes, &[0; 3][..bytes.len().wrapping_neg() % 4]].concat();
    let number = |number: usize| [number as u8 | 0x80, (number >> 7) as u8];
    let (flags, header) = ([0, 1], [2, 0, 0x21, 1, dictionary, 0, 0, 0]);
    let chunk = [&[1][..], &(bytes.len() as u16 - 1).to_be_bytes(), bytes, &[0]].concat();
    let index = padded(&[[0, 1], number(12 + chunk.len() + 4), number(bytes.len())].concat());
    let footer = [&(index.len() as u32 / 4).to_le_bytes()[..], &flags].concat();
    let start = [&b"\xfd7zXZ\0"[..], &flags, &crc(&flags), &header, &crc(&header), &padded(&chunk), &crc(bytes)];
    [&start.concat()[..], &index, &crc(&index), &crc(&footer), &footer, b"YZ"].concat()
}

fn lz4(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = lz4_flex::frame::FrameEncoder::new(Vec::new());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

type Packer = fn(&[u8]) -> Vec<u8>;
const PACKERS: [Packer; 5] = [gzip, zstd, bzip2, lz4, |bytes| xz_with(0, bytes)];

#[test]
fn compressed_streams_may_be_joined_padded_and_nested_but_not_cut() {
    let (first, second) = (plain("a", &noise(100)), [&plain("b", b"second")[..], &END].concat());
    for pack in PACKERS {
        let (first, second) = (pack(&first), pack(&second));
        let whole = [&first[..], &second].concat();
        let padded = [&first[..], &[0; 4], &second, &[0; 4097]].concat();
        for stream in [&padded, &[&whole[..], b"a signature"].concat(), &gzip(&whole)] {
            let made = Made::of(stream).unwrap();
            assert_eq!(made.items["b"].1, b"second");
            made.assert_warns(&[]);
        }
        Made::of(&first).unwrap().assert_warns(&["no end mark"]);
        assert!(Made::of(&[&first[..], b"damage", &second].concat()).is_err());
        for length in (0..whole.len()).filter(|&length| length != first.len()) {
            let mut cut = &whole[..length];
            let read =
                Reader::of_any_writer(&mut cut).and_then(|mut reader| (0..3).try_for_each(|_| reader.next().map(drop)));
            assert_eq!(read.unwrap_err().to_string(), "cannot read the tar: it ends too early", "{length}");
        }
    }
    let message = Made::of(&xz_with(40, &second)).unwrap_err().to_string();
    assert!(message.contains("over 256 MiB") && message.contains("xz -dc FILE |"), "{message}");
}

#[test]
fn only_another_writers_tar_may_end_between_members() {
    for rest in [0, 100] {
        let stream = [plain("a", b"whole"), vec![0; rest]].concat();
        let made = Made::of(&stream).unwrap();
        assert_eq!(made.items["a"].1, b"whole");
        made.assert_warns(&["no end mark"]);
        assert!(copy_file(&mut &stream[..], &mut Vec::new()).is_err());
    }
    for begun in [pax(b'x', &[("path", "b")]), member(b"long", b'L', b"b", &[])] {
        assert!(Made::of(&[plain("a", b""), begun].concat()).is_err());
    }
    Made::from(&[plain("a", b""), END.into(), plain("b", b"")]).assert_warns(&["another tar follows"]);
}

#[test]
fn the_mode_follows_the_access_acl() {
    let made = Made::from(&[
        pax(b'x', &[("SCHILY.acl.access", "user::rw-,group::---,other::---,user:bob:rw-:1234,mask::rw-")]),
        member(b"named", b'0', b"", &[(100, b"0004600")]),
        pax(b'x', &[("SCHILY.acl.access", "user::rwx\ngroup::r-x\t#effective:r-x\nother::---\n")]),
        plain("three", b""),
        pax(b'x', &[("SCHILY.acl.access", "user::rw-,somebody"), ("SCHILY.acl.default", "user::rwx")]),
        plain("bad", b""),
    ]);
    let named = acl(&[(1, 6, NONE), (2, 6, 1234), (4, 0, NONE), (16, 6, NONE), (32, 0, NONE)]);
    assert_eq!(made.attributes("named").xattrs, [(ACCESS_ACL.to_vec(), named)]);
    assert_eq!(["named", "three", "bad"].map(|name| made.attributes(name).permissions), [0o4660, 0o750, 0o644]);
    assert!(made.xattrs("three").is_empty() && made.xattrs("bad").is_empty());
    made.assert_warns(&["bad: system.posix_acl_default", "bad: system.posix_acl_access"]);
}

#[test]
fn names_in_acls_take_the_tars_own_numbers() {
    let text =
        "user::rwx\nuser:a\\040b:r--\nuser:gone:rwx\nuser:9:--x\ngroup::r-x\ngroup:adm:r-x\nmask::rwx\nother::---";
    let made = Made::from(&[
        pax(b'x', &[("SCHILY.acl.access", text), ("SCHILY.acl.default", text)]),
        plain("var/journal/", b""),
        member(b"owned", b'0', b"", &[(108, b"0000007"), (116, b"0000077"), (265, b"a b"), (297, b"adm")]),
        plain("etc/group", b"root:x:0:\nadm:x:44:\nadm:x:45:\ngone:x:46:\n"),
    ]);
    let value = acl(&[(1, 7, NONE), (2, 4, 7), (2, 1, 9), (4, 5, NONE), (8, 5, 44), (16, 7, NONE), (32, 0, NONE)]);
    assert_eq!(
        made.attributes("var/journal").xattrs,
        [ACCESS_ACL, DEFAULT_ACL].map(|name| (name.into(), value.clone()))
    );
    made.assert_warns(&["var/journal: gone (and 1 more)"]);
}

#[test]
fn attributes_are_kept_as_far_as_linux_has_them() {
    let (huge, large) = ("a".repeat(3 << 20), "a".repeat(3000));
    let made = Made::from(&[
        pax(
            b'x',
            &[
                ("LIBARCHIVE.xattr.user.a%20b", "Mg"),
                ("SCHILY.xattr.user.a%20b", "2"),
                ("LIBARCHIVE.xattr.security.k", "MQ=="),
                ("SCHILY.xattr.user.%20%3D%25", "3"),
                ("SCHILY.xattr.com.apple.ResourceFork", &huge),
                ("SCHILY.xattr.com.apple.provenance", "4"),
            ],
        ),
        plain("f", b""),
        pax(b'x', &[("SCHILY.xattr.user.big", &large[1..]), ("SCHILY.xattr.security.big", &large)]),
        plain("full", b""),
        pax(b'x', &[("SCHILY.xattr.user.k", "1"), ("SCHILY.xattr.trusted.k", "2")]),
        member(b"link", b'2', b"", &[(157, b"f")]),
    ]);
    assert_eq!(made.xattrs("f"), [("security.k", &b"1"[..]), ("user.%20=%", b"3"), ("user.a b", b"2")]);
    assert_eq!(made.xattrs("full"), [("security.big", large.as_bytes())]);
    assert_eq!(made.xattrs("link"), [("trusted.k", &b"2"[..])]);
    made.assert_warns(&["f: com.apple.ResourceFork (and 2 more)", "no room for: full: user.big"]);
}

#[test]
fn attributes_inside_an_inode_have_no_hash() {
    let disk = filled(8 * MIB, &[with(file("f", b""), |it| it.xattrs = vec![(b"user.k".into(), b"v".into())])]);
    let inode = Filesystem::change(&disk, |fs| Ok(fs.resolve(b"f", false, None)?.existing()?)).unwrap();
    let entry = &inode.raw[inode.spare()][4..];
    assert_eq!((entry[16], entry.u32_at(12)), (b'k', 0));
}

#[test]
fn headers_of_old_systems_are_read() {
    let mut signed = plain("é", b"signed");
    let sum = u32::from_str_radix(str::from_utf8(&signed[148..154]).unwrap(), 8).unwrap() - 2 * 256;
    signed[148..154].copy_from_slice(format!("{sum:06o}").as_bytes());
    let star_map: [(usize, &[u8]); 3] = [(356, b"00000010000"), (368, b"00000000002"), (452, b"00000010002")];
    let made = Made::from(&[
        signed,
        pax(b'X', &[("path", "sun"), ("mtime", "1e-05")]),
        member(b"acl", b'A', b"1000005\0user::rw-,user:lp:--x:71,group::r--,mask:r-x,other:r--\0", &[]),
        plain("short", b""),
        member(b"d/", 0, b"", &[(124, b"00000000001")]),
        member(b"e/", b'0', b"", &[]),
        member(b"aix", b'0', b"", &[(136, b"\x001722000726 ")]),
        member(b"name", b'0', b"", &[(263, b"\0\0"), (345, b"prefix")]),
        member(b"star", b'S', b"up", &star_map),
        member(b"odd", b'Z', b"data", &[]),
        member(b"sized", b'1', b"", &[(124, b"00000000004"), (157, b"odd")]),
        member(b"with data", b'1', b"data", &[(157, b"odd")]),
        pax(b'x', &[("uid", "4294967295"), ("gid", "7"), ("mtime", "soon")]),
        member(b"nobody", b'0', b"", &[(100, b"0006755"), (136, b"00000000011")]),
    ]);
    let names = ["aix", "d", "e", "nobody", "odd", "prefix", "prefix/name", "sized", "star", "sun", "with data", "é"];
    assert!(made.items.keys().eq(names), "{:?}", made.items.keys());
    assert!(["d", "e"].iter().all(|&name| made.items[name].0.body == Body::Folder));
    assert_eq!(made.attributes("aix").modified.seconds, 0o1722000726);
    assert_eq!(made.attributes("sun").modified, Time { seconds: 0, nanoseconds: 10_000 });
    assert_eq!(made.xattrs("sun")[0].1, acl(&[(1, 6, NONE), (2, 1, 71), (4, 4, NONE), (16, 5, NONE), (32, 4, NONE)]));
    assert_eq!(made.items["star"].0.body, Body::File { size: 4098, regions: std::iter::once(4096..4098).collect() });
    let Attributes { uid, gid, permissions, modified, .. } = *made.attributes("nobody");
    assert_eq!((uid, gid, permissions, modified.seconds), (0, 7, 0o2755, 9));
    made.assert_warns(&["unknown type: odd", "hard link: with data", "nobody: mtime", "set-id bit: nobody"]);
}

#[test]
fn a_folder_keeps_its_time_when_a_missing_one_is_made_in_it() {
    let made = Made::from(&[pax(b'x', &[("mtime", "77")]), plain("listed/", b""), plain("listed/not/listed/f", b"")]);
    assert_eq!(made.attributes("listed").modified.seconds, 77);
}

#[test]
fn only_the_last_extended_header_counts() {
    let global = pax(b'g', &[("gid", "3")]);
    let made = Made::from(&[global, pax(b'x', &[("path", "a")]), pax(b'x', &[("mtime", "12x4")]), plain("f", b"")]);
    assert_eq!((made.attributes("f").gid, made.attributes("f").modified.seconds), (3, 12));
}

#[test]
fn container_images_and_layers_are_pointed_out() {
    Made::from(&[plain("manifest.json", b"[]"), plain("a/b/layer.tar", b"")]).assert_warns(&[]);
    for layer in ["1a2b/layer.tar", "./blobs/sha256/1a2b"] {
        Made::from(&[plain(layer, b""), plain("manifest.json", b"[]")]).assert_warns(&["docker-archive:FILE"]);
    }
    let made = Made::from(&[plain("etc/.wh.motd", b""), plain("var/.wh..wh..opq", b"")]);
    assert!(made.items.contains_key("etc/.wh.motd"));
    made.assert_warns(&["whiteout as a plain file: etc/.wh.motd (and 1 more)"]);
}
