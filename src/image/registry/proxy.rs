//! Which proxy the environment names for a URL.

use std::io;
use std::net::IpAddr;

use ureq::Proxy;
use ureq::http::Uri;

use crate::image::problem::refusal;

fn setting(name: &str) -> Option<String> {
    let value = |name: String| std::env::var(name).ok().filter(|value| !value.is_empty());
    value(name.to_ascii_uppercase()).or_else(|| value(name.into()))
}

pub(super) fn proxy_for(url: &Uri) -> io::Result<Option<Proxy>> {
    let is_secure = url.scheme_str() == Some("https");
    let (name, port) = if is_secure { ("https_proxy", 443) } else { ("http_proxy", 80) };
    let (host, port) = (url.host().unwrap_or_default(), url.port_u16().unwrap_or(port));
    if setting("no_proxy").is_some_and(|list| list.split(',').any(|entry| exempts(entry.trim(), host, port))) {
        return Ok(None);
    }
    // The value may hold a password, so it is not shown.
    let malformed = |_| refusal(format!("{} or ALL_PROXY is not the URL of a proxy", name.to_ascii_uppercase()));
    setting(name).or_else(|| setting("all_proxy")).map(|proxy| Proxy::new(&proxy).map_err(malformed)).transpose()
}

/// An entry is `*`, a network, or an address or a domain with or without a port.
fn exempts(entry: &str, host: &str, port: u16) -> bool {
    let (entry, host) = (entry.to_ascii_lowercase(), host.trim_matches(['[', ']']).to_ascii_lowercase());
    if let Some((network, bits)) = entry.split_once('/') {
        let (network, host, width) = match (network.parse(), host.parse()) {
            (Ok(IpAddr::V4(network)), Ok(IpAddr::V4(host))) => (network.to_bits().into(), host.to_bits().into(), 32),
            (Ok(IpAddr::V6(network)), Ok(IpAddr::V6(host))) => (network.to_bits(), host.to_bits(), 128),
            _ => return false,
        };
        return bits.parse().is_ok_and(|bits: u32| (network ^ host).leading_zeros() - (128 - width) >= bits);
    }
    let is_address = entry.parse::<IpAddr>().is_ok();
    let name = entry.strip_suffix(&format!(":{port}")).filter(|_| !is_address).unwrap_or(&entry);
    let name = name.trim_start_matches(['*', '.']).trim_matches(['[', ']']);
    entry == "*" || !name.is_empty() && (host == name || host.ends_with(&format!(".{name}")))
}

#[cfg(test)]
mod tests {
    use super::exempts;

    #[test]
    fn exemptions_cover_domains_ports_and_networks() {
        for (entry, host, expected) in [
            ("*", "a.test", true),
            ("", "a.test", false),
            ("A.test", "b.a.test", true),
            (".a.test", "a.test", true),
            ("a.test", "ba.test", false),
            ("a.test:443", "a.test", true),
            ("a.test:80", "a.test", false),
            ("10.0.0.0/8", "10.9.9.9", true),
            ("10.0.0.0/8", "11.0.0.0", false),
            ("fd00::/8", "[fd12::1]", true),
            ("::1", "[::1]", true),
        ] {
            assert_eq!(exempts(entry, host, 443), expected, "{entry} {host}");
        }
    }
}
