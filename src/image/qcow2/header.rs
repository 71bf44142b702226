//! The first cluster. All numbers are big-endian.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::host::{Host, damaged};
use super::run::Codec;

pub(super) const MAGIC: &[u8] = b"QFI\xfb";

/// Offsets of fields.
pub(super) mod at {
    pub const VERSION: usize = 4;
    pub const BACKING_OFFSET: usize = 8;
    pub const BACKING_LENGTH: usize = 16;
    pub const CLUSTER_BITS: usize = 20;
    pub const SIZE: usize = 24;
    pub const ENCRYPTION: usize = 32;
    pub const L1_ENTRIES: usize = 36;
    pub const L1_OFFSET: usize = 40;
    pub const REFCOUNT_OFFSET: usize = 48;
    pub const REFCOUNT_CLUSTERS: usize = 56;
    pub const SNAPSHOTS: usize = 60;
    /// Version 2 ends here.
    pub const INCOMPATIBLE: usize = 72;
    pub const REFCOUNT_ORDER: usize = 96;
    pub const LENGTH: usize = 100;
    /// Version 3 may end here.
    pub const COMPRESSION: usize = 104;
}

// Incompatible features. A dirty image only has wrong reference counts, which are not read.
const DIRTY: u64 = 1;
const CORRUPT: u64 = 2;
const DATA_FILE: u64 = 4;
const COMPRESSION: u64 = 8;
const EXTENDED: u64 = 16;

const BACKING_FORMAT: u32 = 0xe279_2aca;
const DATA_FILE_NAME: u32 = 0x4441_5441;
const MAX_CLUSTER: u64 = 2 << 20;

/// Not the first version, which is another format.
pub(crate) fn is_qcow2(head: &[u8]) -> bool {
    head.starts_with(MAGIC) && !head[MAGIC.len()..].starts_with(&1u32.to_be_bytes())
}

pub(super) fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|index| bytes[at + index]))
}

pub(super) fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_be_bytes(std::array::from_fn(|index| bytes[at + index]))
}

pub(super) struct Header {
    pub cluster_bits: u32,
    pub size: u64,
    pub l1_offset: u64,
    pub l1_entries: u64,
    pub is_extended: bool,
    /// Whether bit 0 of an L2 entry may mark a cluster of zeroes.
    pub has_zero_flag: bool,
    pub codec: Codec,
    pub snapshots: u32,
    pub backing: Option<PathBuf>,
    pub backing_format: Option<String>,
    pub data_file: Option<PathBuf>,
    /// What it uses that is not read here.
    pub unread: Option<&'static str>,
}

impl Header {
    pub fn read(host: &Host) -> io::Result<Self> {
        let mut bytes = host.read(0, at::INCOMPATIBLE as u64)?;
        let (version, cluster_bits) = (u32_at(&bytes, at::VERSION), u32_at(&bytes, at::CLUSTER_BITS));
        if !bytes.starts_with(MAGIC) || !(2..=3).contains(&version) {
            return Err(damaged("it has neither version 2 nor version 3"));
        }
        if !(9..=MAX_CLUSTER.ilog2()).contains(&cluster_bits) {
            return Err(damaged("its clusters have an impossible size"));
        }
        bytes = host.read(0, host.length.min(1 << cluster_bits))?;
        bytes.resize(1 << cluster_bits, 0);
        let (features, length) = match version {
            2 => (0, at::INCOMPATIBLE),
            _ => (u64_at(&bytes, at::INCOMPATIBLE), u32_at(&bytes, at::LENGTH) as usize),
        };
        if version == 3 && !(at::COMPRESSION..=bytes.len()).contains(&length) {
            return Err(damaged("its header has an impossible length"));
        }
        if features & CORRUPT != 0 {
            return Err(damaged("QEMU has marked it as corrupt"));
        }
        let compression = if length > at::COMPRESSION { bytes[at::COMPRESSION] } else { 0 };
        if (compression != 0) != (features & COMPRESSION != 0) || features & EXTENDED != 0 && cluster_bits < 14 {
            return Err(damaged("its header contradicts itself"));
        }
        let is_known = features & !(DIRTY | DATA_FILE | COMPRESSION | EXTENDED) == 0 && compression <= 1;
        let (backing, extensions_end) = backing_name(host, &bytes)?;
        let extensions = bytes.get(length..extensions_end).unwrap_or_default();
        let data_file = extension(extensions, DATA_FILE_NAME)?.map(path_of).filter(|_| features & DATA_FILE != 0);
        if features & DATA_FILE != 0 && data_file.is_none() {
            return Err(damaged("it has a data file, and does not name it"));
        }
        Ok(Self {
            cluster_bits,
            size: u64_at(&bytes, at::SIZE),
            l1_offset: u64_at(&bytes, at::L1_OFFSET),
            l1_entries: u32_at(&bytes, at::L1_ENTRIES).into(),
            is_extended: features & EXTENDED != 0,
            has_zero_flag: version == 3 && features & EXTENDED == 0,
            codec: if compression == 0 { Codec::Deflate } else { Codec::Zstd },
            snapshots: u32_at(&bytes, at::SNAPSHOTS),
            backing,
            backing_format: extension(extensions, BACKING_FORMAT)?.map(|name| String::from_utf8_lossy(name).into()),
            data_file,
            unread: match u32_at(&bytes, at::ENCRYPTION) {
                0 => (!is_known).then_some("with a feature that is not known here"),
                _ => Some("that is encrypted"),
            },
        })
    }
}

fn path_of(name: &[u8]) -> PathBuf {
    OsStr::from_bytes(name).into()
}

/// With the place in the first cluster before which the extensions end.
fn backing_name(host: &Host, cluster: &[u8]) -> io::Result<(Option<PathBuf>, usize)> {
    match (u64_at(cluster, at::BACKING_OFFSET), u32_at(cluster, at::BACKING_LENGTH)) {
        (0, _) | (_, 0) => Ok((None, cluster.len())),
        (offset, length @ ..1024) => {
            Ok((Some(path_of(&host.read(offset, length.into())?)), offset.min(cluster.len() as u64) as usize))
        }
        _ => Err(damaged("the name of its backing file is too long")),
    }
}

fn extension(mut extensions: &[u8], wanted: u32) -> io::Result<Option<&[u8]>> {
    while let Some(head) = extensions.split_off(..8).filter(|head| u32_at(head, 0) != 0) {
        let length = u32_at(head, 4) as usize;
        let data = extensions.get(..length).ok_or_else(|| damaged("an extension of its header is too long"))?;
        if u32_at(head, 0) == wanted {
            return Ok(Some(data));
        }
        extensions = extensions.get(length.next_multiple_of(8)..).unwrap_or_default();
    }
    Ok(None)
}
