//! Sizes as people read them.

/// `bytes` in the largest binary unit that it fills, to one decimal: `512 B`, `1.5 GiB`.
pub(crate) fn shown(bytes: u64) -> String {
    let step = (bytes.max(1).ilog2() / 10) as usize;
    let number = format!("{:.1}", bytes as f64 / (1u64 << (10 * step)) as f64);
    format!("{} {}", number.trim_end_matches(".0"), ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"][step])
}
