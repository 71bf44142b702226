//! Recognising images and tars in forms that are not read, and saying how to bring them in.

use std::path::Path;

use crate::commands::quoted;
use crate::device::Location;
use crate::ext4::{Packing, is_tar, packing_of, unread_packing};

/// Where the signature is, the signature, and qemu-img's name for the format.
const CONTAINERS: [(usize, &[u8], &str); 13] = [
    (0, b"QFI\xfb\0\0\0\x01", "qcow"),
    (0, b"QFI\xfb", "qcow2"),
    (0, b"QED\0", "qed"),
    (0, b"KDMV", "vmdk"),
    (0, b"COWD", "vmdk"),
    (0, b"# Disk DescriptorFile", "vmdk"),
    (0, b"vhdxfile", "vhdx"),
    (0, b"conectix", "vpc"),
    (0, b"WithoutFreeSpace", "parallels"),
    (0, b"WithouFreSpacExt", "parallels"),
    (0, b"Bochs Virtual HD Image", "bochs"),
    (0, b"#!/bin/sh\n#V2.0 Format\n", "cloop"),
    (64, b"\x7f\x10\xda\xbe", "vdi"),
];

/// Those that have a signature only in their last sector.
const TRAILERS: [(&[u8], &str); 2] = [(b"conectix", "vpc"), (b"koly\0\0\0\x04", "dmg")];

/// The signature, what it is, and the commands that bring a raw image in. `IMPORT` takes a file, or `-`.
const OTHERS: [(&[u8], &str, &str); 14] = [
    (b"PK\x03\x04", "a zip archive", "unzip -p FILE | IMPORT -"),
    (b"PK\x07\x08PK", "a zip archive", "unzip -p FILE | IMPORT -"),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive", "7z x -so FILE | IMPORT -"),
    (b"Rar!\x1a\x07", "a RAR archive", "bsdtar -xOf FILE | IMPORT -"),
    (b"MSCF\0\0\0\0", "a cabinet archive", "bsdtar -xOf FILE | IMPORT -"),
    (b"xar!\0\x1c", "a xar archive", "bsdtar -xOf FILE | IMPORT -"),
    (b"070701", "a cpio archive", "bsdtar -xOf FILE | IMPORT -"),
    (b"070702", "a cpio archive", "bsdtar -xOf FILE | IMPORT -"),
    (b"070707", "a cpio archive", "bsdtar -xOf FILE | IMPORT -"),
    (b"\x3a\xff\x26\xed", "an Android sparse image", "simg2img FILE raw.img && IMPORT raw.img"),
    (b"EVF\x09\x0d\x0a\xff\0", "an EWF image", "ewfexport -u -f raw -t - FILE | IMPORT -"),
    (b"partclone-image", "a Partclone image", "partclone.restore -W -s FILE -o raw.img && IMPORT raw.img"),
    (b"\0ntfsclone-image", "an ntfsclone image", "ntfsclone -r -o raw.img FILE && IMPORT raw.img"),
    (b"VMA\0\0\0\0\x01", "a Proxmox backup", "vma extract FILE disks && IMPORT disks/DISK.raw"),
];

fn trailer(tail: &[u8]) -> Option<&'static str> {
    TRAILERS.iter().find(|(signature, _)| tail.starts_with(signature)).map(|&(_, format)| format)
}

/// The compression of an image with this start and last sector, if it is one that is read.
pub(super) fn read_packing(head: &[u8], tail: &[u8]) -> Option<Packing> {
    // A dmg starts with its first compressed block.
    packing_of(head).filter(|_| unread_packing(head).is_none() && trailer(tail).is_none())
}

/// A file, and the volume that is to be made from it.
#[derive(Clone, Copy)]
pub(super) struct Subject<'a> {
    pub pool: &'a Location,
    pub name: &'a str,
    pub file: &'a Path,
}

impl Subject<'_> {
    /// The file, and the pool with the name, as a shell must be given them.
    fn words(self) -> (String, String) {
        let file = if self.file == Path::new("-") { "FILE".into() } else { quoted(self.file.display()) };
        (file, format!("{} {}", quoted(self.pool), quoted(self.name)))
    }

    /// If an image with this start and last sector is not raw: what it is, and how to import it.
    pub fn advice(self, head: &[u8], tail: &[u8]) -> Option<String> {
        let (file, target) = self.words();
        if is_tar(head) {
            return Some(format!(
                "it is a tar, not a raw image; for the one image in it, run: tar -xOf {file} | softpool import {target} - \
                 (for a file system with its files: softpool create {target} --from {file})"
            ));
        }
        let packing = Packing::of(head).filter(|_| trailer(tail).is_none());
        if let Some((packing, command)) = packing.map(Packing::name_and_command) {
            return Some(format!(
                "it is compressed with {packing}, not raw; run: {command} {file} | softpool import {target} -"
            ));
        }
        if let Some((_, what, commands)) = OTHERS.iter().find(|(signature, ..)| head.starts_with(signature)) {
            let word = |word| match word {
                "FILE" => file.clone(),
                "IMPORT" => format!("softpool import {target}"),
                _ => String::from(word),
            };
            let commands: Vec<_> = commands.split(' ').map(word).collect();
            let several = if what.ends_with("archive") { " (for one of several members, add its name)" } else { "" };
            return Some(format!("it is {what}, not a raw image; run: {}{several}", commands.join(" ")));
        }
        let is_there = |at: usize, signature| head.get(at..).is_some_and(|rest| rest.starts_with(signature));
        let format = CONTAINERS.iter().find(|(at, signature, _)| is_there(*at, signature)).map(|it| it.2);
        let format = format.or(trailer(tail))?;
        Some(format!("it is a {format} image, not a raw one; {}", self.conversion(format, head)))
    }

    /// The same for what starts with `head` once `packing` is undone.
    pub fn advice_inside(self, packing: Packing, head: &[u8]) -> Option<String> {
        let ((file, target), (packing, command)) = (self.words(), packing.name_and_command());
        let advice = Self { file: Path::new("unpacked"), ..self }.advice(head, &[])?;
        Some(match advice.split_once("run: ") {
            _ if is_tar(head) => format!(
                "it is a tar, not a raw image; for the one image in it, run: {command} {file} | tar -xOf - | \
                 softpool import {target} - (for a file system with its files: softpool create {target} --from {file})"
            ),
            Some((what, commands)) => {
                format!("inside its {packing}, {what}run: {command} {file} > unpacked && {commands}")
            }
            None => advice,
        })
    }

    /// How qemu-img brings in an image that starts with `head`.
    pub fn conversion(self, format: &str, head: &[u8]) -> String {
        let (file, target) = self.words();
        let size = match head.get(24..).and_then(<[u8]>::first_chunk) {
            Some(&bytes) if format.starts_with("qcow") => u64::from_be_bytes(bytes).to_string(),
            _ => "VIRTUAL_SIZE".into(),
        };
        let escape = |byte: u8| match byte {
            b'/' | b'-' | b'.' | b'_' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
            _ => format!("%{byte:02X}"),
        };
        let export: String = self.name.bytes().map(escape).collect();
        format!(
            "with the pool being served, run: softpool create {target} --size {size} --fs none && \
             qemu-img convert -n --target-is-zero -f {format} -O raw {file} nbd://127.0.0.1/{export}"
        )
    }

    /// If a tar that starts with `head` is packed in a way that is not read: that way, and a pipe that brings it in.
    pub fn tar_advice(self, head: &[u8], size: Option<u64>) -> Option<String> {
        let ((file, target), (packing, command)) = (self.words(), unread_packing(head)?.name_and_command());
        let size = size.map(|size| format!(" --size {size}")).unwrap_or_default();
        Some(format!("it is packed with {packing}; run: {command} {file} | softpool create {target}{size} --from -"))
    }
}
