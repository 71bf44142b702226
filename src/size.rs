//! Sizes as people read and type them.

/// `bytes` in the largest binary unit that it fills, to one decimal: `512 B`, `1.5 GiB`.
pub(crate) fn shown(bytes: u64) -> String {
    let step = (bytes.max(1).ilog2() / 10) as usize;
    let number = format!("{:.1}", bytes as f64 / (1u64 << (10 * step)) as f64);
    format!("{} {}", number.trim_end_matches(".0"), ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][step])
}

/// Reads a binary size: `10G`, `10g`, `10GiB`, `10GB`, `1.5T`, `10 G`, or bytes. Fractions of a byte are dropped.
pub(crate) fn parse_size(text: &str) -> Result<u64, String> {
    let malformed = || format!("{text:?} is not a size; write bytes, or a number with K, M, G or T, such as 10G");
    let too_large = || format!("{text:?} is too large a size");
    let trimmed = text.trim();
    let (number, unit) =
        trimmed.split_at(trimmed.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(trimmed.len()));
    let shift = match unit.trim_start().to_ascii_lowercase().as_bytes() {
        b"" | b"b" => 0,
        [prefix] | [prefix, b'b'] | [prefix, b'i'] | [prefix, b'i', b'b'] => {
            10 + 10 * b"kmgtpe".iter().position(|known| known == prefix).ok_or_else(malformed)?
        }
        _ => return Err(malformed()),
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let splits_a_byte = shift == 0 && number.contains('.');
    if whole.len() + fraction.len() == 0 || fraction.contains('.') || splits_a_byte {
        return Err(malformed());
    }
    let whole: u64 = if whole.is_empty() { 0 } else { whole.parse().map_err(|_| too_large())? };
    let part = fraction.bytes().rev().fold(0, |part, digit| (part + (u128::from(digit - b'0') << shift)) / 10);
    u64::try_from((u128::from(whole) << shift) + part).map_err(|_| too_large())
}

#[cfg(test)]
mod tests {
    use super::parse_size;

    #[test]
    fn every_spelling_is_binary() {
        for text in ["10G", "10g", "10GiB", "10GB", "10Gi", "10 G", " 10\u{a0}gb ", "10737418240", "10737418240B"] {
            assert_eq!(parse_size(text), Ok(10 << 30), "{text}");
        }
        assert_eq!(parse_size("1.5T"), Ok(3 << 39));
        assert_eq!(parse_size(".25k"), Ok(256));
        assert_eq!(parse_size("0.1K"), Ok(102));
    }

    #[test]
    fn anything_else_is_refused() {
        for text in ["", "G", ".G", "-1G", "1,5G", "1.5", "1.2.3G", "10X", "10 GG", "1e3", "0x10", "1 000"] {
            assert!(parse_size(text).unwrap_err().contains("is not a size"), "{text}");
        }
        for text in ["16E", "18446744073709551616", "99999999999T"] {
            assert!(parse_size(text).unwrap_err().contains("too large"), "{text}");
        }
    }

    proptest::proptest! {
        #[test]
        fn no_text_panics(text in "[0-9.]{0,45} ?[kKeEiBb\u{e9}]{0,3}") {
            let _ = parse_size(&text);
        }
    }
}
