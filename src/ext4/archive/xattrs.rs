//! Extended attributes and ACLs in PAX records, as GNU tar, bsdtar and star write them.

use std::collections::{BTreeMap, HashSet};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;

use super::header::until_nul;
use super::pax::Records;
use crate::ext4::acl::{Accounts, Acl};
use crate::ext4::attributes::Xattr;
use crate::ext4::warnings::Warning;
use crate::ext4::xattr::{ACCESS_ACL, DEFAULT_ACL, SELINUX_LABEL, is_acl};

/// Before a name in which `%` and `=` are escaped. The value is as it is.
const PLAIN: &[u8] = b"SCHILY.xattr.";
/// Before a name in which any byte may be escaped. The value is in base 64.
const ENCODED: &[u8] = b"LIBARCHIVE.xattr.";

pub(super) fn is_xattr(key: &[u8]) -> bool {
    key.starts_with(PLAIN) || key.starts_with(ENCODED)
}

/// Undoes those escapes of the form `%3D` that stand for a byte that `is_escaped`.
fn unescaped(mut text: &[u8], is_escaped: fn(&u8) -> bool) -> Vec<u8> {
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let mut name = Vec::new();
    while let [first, rest @ ..] = text {
        let escape = rest.first_chunk().filter(|_| *first == b'%');
        let byte = escape.and_then(|[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8)).filter(is_escaped);
        name.push(byte.unwrap_or(*first));
        text = if byte.is_some() { &rest[2..] } else { rest };
    }
    name
}

impl Records {
    pub fn add_xattr(&mut self, (name, value): &Xattr) {
        let escaped = name.iter().flat_map(|byte| match byte {
            b'%' => b"%25",
            b'=' => b"%3D",
            _ => std::slice::from_ref(byte),
        });
        self.add(PLAIN.iter().chain(escaped).copied().collect::<Vec<_>>(), value.clone());
    }

    /// The extended attributes by name, with ACLs and SELinux labels among them. `warn` hears of the others.
    pub fn xattrs(&self, accounts: &mut Accounts, mut warn: impl FnMut(Warning, &[u8])) -> Vec<Xattr> {
        let (mut xattrs, mut encoded) = (BTreeMap::new(), HashSet::new());
        for (name, value) in self.iter().filter_map(|(key, value)| Some((key.strip_prefix(ENCODED)?, value))) {
            let digits: Vec<_> = value.iter().copied().filter(|&byte| byte != b'=' && byte > b' ').collect();
            match STANDARD_NO_PAD.decode(digits) {
                Ok(value) => {
                    xattrs.insert(unescaped(name, |_| true), value);
                    encoded.insert(name);
                }
                Err(_) => warn(Warning::BadField, name),
            }
        }
        // bsdtar writes both forms, with the same escapes in each.
        for (name, value) in self.iter().filter_map(|(key, value)| Some((key.strip_prefix(PLAIN)?, value))) {
            if !encoded.contains(name) {
                xattrs.insert(unescaped(name, |byte| b"%=".contains(byte)), value.clone());
            }
        }
        xattrs.retain(|name, value| {
            let is_bad = is_acl(name) && !Acl::is_valid(value);
            is_bad.then(|| warn(Warning::BadAcl, name)).is_none()
        });
        if let Some(label) = self.get("RHT.security.selinux") {
            xattrs.entry(SELINUX_LABEL.to_vec()).or_insert_with(|| [until_nul(label), b"\0"].concat());
        }
        for (key, name) in [("SCHILY.acl.access", ACCESS_ACL), ("SCHILY.acl.default", DEFAULT_ACL)] {
            let Some(text) = self.get(key).filter(|_| !xattrs.contains_key(name)) else { continue };
            let mut acl = Acl::default();
            match acl_entries(text).try_for_each(|entry| acl.add_text(entry, accounts)) {
                Some(()) => drop(xattrs.insert(name.to_vec(), acl.encode())),
                None => warn(Warning::BadAcl, name),
            }
        }
        for (key, warning) in [("SCHILY.acl.ace", Warning::BadAcl), ("SCHILY.fflags", Warning::ForeignXattr)] {
            self.get(key).inspect(|_| warn(warning, key.as_bytes()));
        }
        xattrs.into_iter().collect()
    }

    /// Takes in the data of Solaris's own header: a kind and count in octal, a NUL, and the entries of both ACLs.
    pub fn add_solaris_acl(&mut self, data: &[u8]) {
        let kind = until_nul(data);
        let text = until_nul(data.get(kind.len() + 1..).unwrap_or_default());
        if kind.len() < 7 || kind[kind.len() - 7] != b'1' {
            return self.add("SCHILY.acl.ace", text);
        }
        let default = acl_entries(text).filter_map(|entry| entry.strip_prefix(b"default"));
        let default: Vec<_> = default.map(|entry| entry.strip_prefix(b":").unwrap_or(entry)).collect();
        let access: Vec<_> = acl_entries(text).filter(|entry| !entry.starts_with(b"default")).collect();
        self.add("SCHILY.acl.access", access.join(&b','));
        self.add("SCHILY.acl.default", default.join(&b','));
    }
}

fn acl_entries(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = until_nul(text).split(|&byte| byte == b'\n').filter_map(|line| line.split(|&byte| byte == b'#').next());
    lines.flat_map(|line| line.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii).filter(|entry| !entry.is_empty())
}
