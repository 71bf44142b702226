//! Recognising compressed streams by their first bytes.

/// A way to compress one stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Packing {
    Gzip,
    Zstd,
    Xz,
    Bzip2,
    Lzma,
    Lzip,
    Lz4,
    /// What `lz4 -l` writes.
    OldLz4,
    Lzop,
    Lrzip,
    Grzip,
    Compress,
}

impl Packing {
    /// How many bytes tell them apart.
    pub(super) const SIGNATURE: usize = 14;

    pub fn of(head: &[u8]) -> Option<Self> {
        Some(match head {
            [0x1f, 0x8b, 8, ..] => Self::Gzip,
            // Or a frame to be skipped, with which pzstd starts.
            [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Self::Zstd,
            [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Self::Xz,
            // Then a block, or the end of an empty stream.
            [b'B', b'Z', b'h', b'1'..=b'9', b'1', b'A', b'Y', ..] | [b'B', b'Z', b'h', b'1'..=b'9', 0x17, 0x72, ..] => {
                Self::Bzip2
            }
            [b'L', b'Z', b'I', b'P', 0 | 1, ..] => Self::Lzip,
            [0x04, 0x22, 0x4d, 0x18, ..] => Self::Lz4,
            [0x02, 0x21, 0x4c, 0x18, ..] => Self::OldLz4,
            [0x89, b'L', b'Z', b'O', 0, ..] => Self::Lzop,
            [b'L', b'R', b'Z', b'I', 0, ..] => Self::Lrzip,
            [b'G', b'R', b'Z', b'i', b'p', b'I', b'I', 0, ..] => Self::Grzip,
            [0x1f, 0x9d, 0x09..=0x10 | 0x89..=0x90, ..] => Self::Compress,
            _ if is_lzma(head) => Self::Lzma,
            _ => return None,
        })
    }

    /// Whether `head` may be what is left of a stream that was cut off within its signature.
    pub(super) fn may_start_with(self, head: &[u8]) -> bool {
        let starts: [&[u8]; 7] = [
            b"\x1f\x8b\x08",
            b"\x28\xb5\x2f\xfd",
            b"\x50\x2a\x4d\x18",
            b"\xfd7zXZ\0",
            b"BZh91AY",
            b"\x04\x22\x4d\x18",
            b"LZIP\x01",
        ];
        let mut completed = starts.iter().filter_map(|start| Some([head, start.get(head.len()..)?].concat()));
        completed.any(|whole| Self::of(&whole) == Some(self))
    }

    /// Its name, and the command that undoes it from a file to stdout.
    pub fn name_and_command(self) -> (&'static str, &'static str) {
        match self {
            Self::Gzip => ("gzip", "gzip -dc"),
            Self::Zstd => ("zstd", "zstd -dc"),
            Self::Xz => ("xz", "xz -dc"),
            Self::Bzip2 => ("bzip2", "bzip2 -dc"),
            Self::Lzma => ("lzma", "xz --format=lzma -dc"),
            Self::Lzip => ("lzip", "lzip -dc"),
            Self::Lz4 => ("lz4", "lz4 -dc"),
            Self::OldLz4 => ("the old format of lz4", "lz4 -dc"),
            Self::Lzop => ("lzop", "lzop -dc"),
            Self::Lrzip => ("lrzip", "lrzcat"),
            Self::Grzip => ("grzip", "grzip -d <"),
            Self::Compress => ("compress", "gzip -dc"),
        }
    }
}

/// It has no signature: only settings, a dictionary of a round size, a length that is unknown or sane, and a zero.
fn is_lzma(head: &[u8]) -> bool {
    let Some(&[settings, a, b, c, d, ref length @ .., 0]) = head.first_chunk::<{ Packing::SIGNATURE }>() else {
        return false;
    };
    let (dictionary, length) = (u32::from_le_bytes([a, b, c, d]), u64::from_le_bytes(*length));
    let is_round = dictionary >= 4096 && matches!(dictionary >> dictionary.trailing_zeros(), 1 | 3);
    is_round
        && (settings < 225 && length == u64::MAX || matches!(settings, 0x5d | 0x5e) && (1..1 << 46).contains(&length))
}
