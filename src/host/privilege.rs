//! Saying that root is needed, before anything is half done.

use crate::{Error, ErrorKind, Result};

const CAP_SYS_ADMIN: u32 = 21;

/// Passes if this process may do `what`, as far as can be told without trying.
pub(crate) fn require_root(what: &str) -> Result<()> {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let field = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    match field.and_then(|bits| u64::from_str_radix(bits.trim(), 16).ok()) {
        Some(bits) if bits >> CAP_SYS_ADMIN & 1 == 0 => Err(not_root(what)),
        _ => Ok(()),
    }
}

pub(super) fn not_root(what: &str) -> Error {
    let advice = "run this with sudo, or give its container the host's CAP_SYS_ADMIN";
    Error::new(ErrorKind::Invalid, format!("only root can {what}; {advice}"))
}
