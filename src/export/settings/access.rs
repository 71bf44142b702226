//! Access rules: who may read or write which folder.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::values::{Folder, in_any_case};
use crate::export::peer::{Origin, Peer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Mode {
    ReadOnly,
    ReadWrite,
}

/// Grants `mode` on `folder` to the clients that meet all its conditions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rule {
    pub certificate: Option<String>,
    user: Option<User>,
    address: Option<AddressRange>,
    folder: Folder,
    #[serde(deserialize_with = "in_any_case")]
    mode: Mode,
}

/// The most that any rule grants `peer` on the volume or snapshot at `path`. With no rules, all is allowed.
pub(crate) fn granted(rules: &[Rule], peer: &Peer, path: &str) -> Option<Mode> {
    let matching = rules.iter().filter(|rule| rule.folder.holds(path) && rule.admits(peer));
    matching.map(|rule| rule.mode).max().or(rules.is_empty().then_some(Mode::ReadWrite))
}

impl Rule {
    fn admits(&self, peer: &Peer) -> bool {
        let (uid, ip) = match peer.origin {
            Origin::Unix { uid, .. } => (Some(uid), None),
            Origin::Tcp { address, .. } => (None, Some(address.ip())),
        };
        let is_shown = |name: &String| peer.certificate_names.iter().any(|shown| shown.eq_ignore_ascii_case(name));
        self.certificate.as_ref().is_none_or(is_shown)
            && self.user.is_none_or(|user| uid == Some(user.0))
            && self.address.is_none_or(|range| ip.is_some_and(|ip| range.holds(ip)))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "WrittenUser")]
struct User(u32);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a user's name or number")]
enum WrittenUser {
    Number(u32),
    Name(String),
}

impl TryFrom<WrittenUser> for User {
    type Error = String;

    fn try_from(written: WrittenUser) -> Result<Self, String> {
        match written {
            WrittenUser::Number(uid) => Ok(Self(uid)),
            WrittenUser::Name(name) => {
                let known = nix::unistd::User::from_name(&name).ok().flatten().map(|user| user.uid.as_raw());
                known.or(name.parse().ok()).map(Self).ok_or_else(|| format!("there is no user {name:?} on this host"))
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
struct AddressRange {
    network: IpAddr,
    prefix: u32,
}

/// An address with its first bit at the top, and its width.
fn bits(ip: IpAddr) -> (u128, u32) {
    match ip {
        IpAddr::V4(ip) => (u128::from(ip.to_bits()) << 96, 32),
        IpAddr::V6(ip) => (ip.to_bits(), 128),
    }
}

impl AddressRange {
    fn holds(self, ip: IpAddr) -> bool {
        let ((network, width), (ip, its_width)) = (bits(self.network), bits(ip.to_canonical()));
        width == its_width && (network ^ ip).leading_zeros() >= self.prefix
    }
}

impl TryFrom<String> for AddressRange {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let parse = || {
            let (network, prefix) = text.split_once('/').map_or((&*text, None), |(network, n)| (network, Some(n)));
            let network: IpAddr = network.parse().ok()?;
            let width = bits(network).1;
            let prefix = prefix.map_or(Some(width), |prefix| prefix.parse().ok())?;
            (prefix <= width).then_some(Self { network, prefix })
        };
        parse().ok_or_else(|| format!("{text:?} is not an address range; write one such as 10.1.0.0/16 or fd00::/8"))
    }
}

impl From<AddressRange> for String {
    fn from(range: AddressRange) -> Self {
        format!("{}/{}", range.network, range.prefix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_widest_matching_rule_wins_and_the_rest_is_refused() {
        let text = r#"access = [
            { address = "10.1.0.0/16", folder = "ci", mode = "read-only" },
            { address = "10.1.0.0/16", certificate = "Runner", folder = "ci/7", mode = "read-write" },
            { address = "::/0", folder = "six", mode = "read-write" },
            { user = "root", folder = "/", mode = "read-only" },
        ]"#;
        let rules = toml::from_str::<toml::Table>(text).unwrap()["access"].clone().try_into::<Vec<Rule>>().unwrap();
        let tcp = |address: &str| Origin::Tcp { address: address.parse().unwrap(), server: [127, 0, 0, 1].into() };
        let (read, write) = (Some(Mode::ReadOnly), Some(Mode::ReadWrite));
        for (origin, name, path, expected) in [
            (tcp("10.1.255.3:1"), "other", "ci/7", read),
            (tcp("[::ffff:10.1.0.1]:1"), "runner", "ci/7", write),
            (tcp("10.1.0.1:1"), "runner", "ci/7@tag", write),
            (tcp("10.1.0.1:1"), "runner", "ci/70", read),
            (tcp("10.1.0.1:1"), "runner", "city", None),
            (tcp("10.1.0.1:1"), "runner", "ci/../secret", None),
            (tcp("10.2.0.1:1"), "runner", "ci/7", None),
            (tcp("10.1.0.1:1"), "runner", "six", None),
            (tcp("[fd00::1]:1"), "runner", "six", write),
            (Origin::Unix { uid: 0, pid: 1 }, "runner", "ci/7", read),
            (Origin::Unix { uid: 1, pid: 1 }, "runner", "ci/7", None),
        ] {
            let peer = Peer { origin, tls: true, certificate_names: vec![name.into()] };
            assert_eq!(granted(&rules, &peer, path), expected, "{peer} on {path}");
            assert_eq!(granted(&[], &peer, path), write);
        }
    }
}
