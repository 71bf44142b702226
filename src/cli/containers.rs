//! Recognising images that are not raw.

use std::path::Path;

use crate::device::Location;
use crate::server::quoted;

/// Where the signature is, the signature, and qemu-img's name for the format.
const CONTAINERS: [(usize, &[u8], &str); 10] = [
    (0, b"QFI\xfb\0\0\0\x01", "qcow"),
    (0, b"QFI\xfb", "qcow2"),
    (0, b"QED\0", "qed"),
    (0, b"KDMV", "vmdk"),
    (0, b"# Disk DescriptorFile", "vmdk"),
    (0, b"vhdxfile", "vhdx"),
    (0, b"conectix", "vpc"),
    (0, b"WithoutFreeSpace", "parallels"),
    (0, b"WithouFreSpacExt", "parallels"),
    (64, b"\x7f\x10\xda\xbe", "vdi"),
];

const COMPRESSORS: [(&[u8], &str); 4] =
    [(b"\x1f\x8b\x08", "gzip"), (b"\xfd7zXZ\0", "xz"), (b"\x28\xb5\x2f\xfd", "zstd"), (b"BZh91AY&SY", "bzip2")];

/// If an image that starts with `head` is not raw: what it is, and how to import it.
pub(super) fn advice(head: &[u8], pool: &Location, name: &str, file: &Path) -> Option<String> {
    let file = if file == Path::new("-") { "FILE".into() } else { quoted(file.display()) };
    let (pool, volume) = (quoted(pool), quoted(name));
    if let Some((_, tool)) = COMPRESSORS.iter().find(|(signature, _)| head.starts_with(signature)) {
        return Some(format!("it is compressed, not raw; run: {tool} -dc {file} | softpool import {pool} {volume} -"));
    }
    let (_, _, format) =
        CONTAINERS.iter().find(|(at, signature, _)| head.get(*at..).is_some_and(|rest| rest.starts_with(signature)))?;
    let size = match head.get(24..).and_then(<[u8]>::first_chunk) {
        Some(&bytes) if format.starts_with("qcow") => u64::from_be_bytes(bytes).to_string(),
        _ => "VIRTUAL_SIZE".into(),
    };
    let escape = |byte: u8| match byte {
        b'/' | b'-' | b'.' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    let export: String = name.bytes().map(escape).collect();
    Some(format!(
        "it is a {format} image, not a raw one; with the pool being served, run: \
         softpool create {pool} {volume} --size {size} --fs none && \
         qemu-img convert -n --target-is-zero -f {format} -O raw {file} nbd://127.0.0.1/{export}"
    ))
}
