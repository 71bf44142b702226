//! Big-endian fields, read with bounds checks.

/// The longest string that the protocol allows.
pub(super) const MAX_STRING: usize = 4096;

pub(super) struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (head, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*head)
    }

    pub(super) fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    pub(super) fn u64(&mut self) -> Option<u64> {
        self.array().map(u64::from_be_bytes)
    }

    /// A string after its 32-bit length.
    pub(super) fn string(&mut self) -> Option<&'a str> {
        let length = self.u32()? as usize;
        let (bytes, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        string(bytes)
    }
}

pub(super) fn string(bytes: &[u8]) -> Option<&str> {
    str::from_utf8(bytes).ok().filter(|text| text.len() <= MAX_STRING && !text.contains('\0'))
}

/// A message for people, short enough for every client. nbd-client drops the last byte, so that is a full stop.
pub(super) fn sentence(text: &str) -> String {
    let end = (0..=text.len().min(1000)).rfind(|&end| text.is_char_boundary(end)).unwrap_or(0);
    format!("{}.", text[..end].trim_end_matches('.').replace('\0', " "))
}
