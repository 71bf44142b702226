//! Reading the configuration file, however an editor saved it.

use std::io::Read;
use std::path::{Path, PathBuf};

use super::settings::Config;
use crate::export::net::Address;
use crate::export::settings::invalid;
use crate::{Error, Location};

const MAX_BYTES: u64 = 1 << 20;

pub(super) fn read(path: &Path) -> Result<Config, Error> {
    let named = |problem: String| invalid(format!("{}: {problem}", path.display()));
    let mut bytes = Vec::new();
    let outcome = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
    if outcome.map_err(|error| named(format!("cannot read the configuration: {error}")))? as u64 > MAX_BYTES {
        return Err(named("it is over 1 MiB, too large for a configuration file".into()));
    }
    let mut config = parse(&bytes).map_err(named)?;
    anchor(&mut config, path.parent().unwrap_or(Path::new("")));
    Ok(config)
}

fn parse(bytes: &[u8]) -> Result<Config, String> {
    let text = decode(bytes)?;
    toml::from_str(&text).map_err(|error| {
        let reason =
            error.message().trim().replace("unknown field", "unknown key").replace("missing field", "missing key");
        let reason = reason.replace(char::is_control, " ");
        let Some(span) = error.span() else { return reason };
        let number = line_at(text.as_bytes(), span.start);
        let line = text.split('\n').nth(number - 1).unwrap_or_default().trim_ascii();
        // What cannot be seen, such as a pasted no-break space, is often the fault.
        let spell = |c: char| if "\"'\\".contains(c) { c.to_string() } else { c.escape_debug().to_string() };
        let line: String = line.chars().take(60).map(spell).collect();
        format!("line {number} (`{line}`): {reason}")
    })
}

fn line_at(bytes: &[u8], offset: usize) -> usize {
    1 + bytes.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |units: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = units.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
        text.filter(|_| odd.is_empty()).ok_or("it is not valid UTF-16; save it as UTF-8")
    };
    let text = match bytes {
        [0xff, 0xfe, units @ ..] => utf16(units, u16::from_le_bytes)?,
        [0xfe, 0xff, units @ ..] => utf16(units, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            format!("line {} is not UTF-8; save the file as UTF-8", line_at(bytes, error.utf8_error().valid_up_to()))
        })?,
    };
    if text.contains('\0') {
        return Err("it holds NUL bytes; save it as UTF-8 text".into());
    }
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

/// Makes relative paths start at the file's own folder.
fn anchor(config: &mut Config, folder: &Path) {
    let sockets = config.listen.iter_mut().chain(&mut config.metrics).filter_map(|address| match address {
        Address::Unix(path) => Some(path),
        Address::Tcp { .. } => None,
    });
    let pool = config.pool.iter_mut().filter(|pool| Location::parse(&**pool) == Location::from(&**pool));
    let tls = [&mut config.tls.certificate, &mut config.tls.key, &mut config.tls.client_ca].into_iter().flatten();
    let vhost = config.vhost_user.iter_mut().map(|socket| &mut socket.path);
    sockets.chain(vhost).chain(pool).chain(tls).for_each(|path: &mut PathBuf| *path = folder.join(&*path));
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = "# Für alle\npool = \"p.img\"\ncache-size = \"1.5G\"\nmax-iops = \"9\"\n\n\
        [[limit]]\nfolder = \"ci/big\"\nbandwidth = 7\n\n[[limit]]\nfolder = \"ci/\"\niops = 100\nbandwidth = \"1M\"\n\
        [[limit]]\nfolder = \"/\"\n";

    #[test]
    fn every_way_of_saving_reads_the_same() {
        let config = parse(SAMPLE.as_bytes()).unwrap();
        assert_eq!(config.cache_size.unwrap().0, 3 << 29);
        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect::<Vec<u8>>();
        let printed = toml::to_string(&config).unwrap().into_bytes();
        for bytes in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), printed] {
            assert_eq!(parse(&bytes).unwrap(), config);
        }
    }

    #[test]
    fn the_deepest_folder_sets_each_limit() {
        let rules = parse(SAMPLE.as_bytes()).unwrap().rules(1);
        assert_eq!(rules.limits_of("ci/big@old"), (Some(100), Some(7)));
        assert_eq!(rules.limits_of("ci/bigger"), (Some(100), Some(1 << 20)));
        assert_eq!(rules.limits_of("city"), (Some(9), None));
    }

    #[test]
    fn a_fault_is_named_with_its_line() {
        for (text, line, reason) in [
            ("\nlisen = []", 2, "unknown key `lisen`"),
            ("create = true\r\nworkers = 0", 2, "from 1 to 256"),
            ("size = \"10X\"", 1, "is not a size"),
            ("size = -1", 1, "expected a size"),
            ("listen = [\"nowhere\"]", 1, "is not an address"),
            ("[tls]\n\nmode = \"on\"", 3, "`required`"),
            ("[[access]]\nfolder = \"a\"\nmode = \"read-only\"\nusr = 1", 4, "unknown key `usr`"),
            ("[[access]]\nfolder = \"a\"\nmode = \"read-only\"\naddress = \"10.0.0.0/33\"", 4, "address range"),
            ("[[access]]\nfolder = \"ci/*\"\nmode = \"read-only\"", 2, "is not a folder"),
            ("\n[[access]]\nfolder = \"a\"", 2, "missing key `mode`"),
            ("[[access]]\nfolder = \"\"\nmode = \"read-write\"", 2, "is not a folder"),
            ("max-iops = 1.5", 1, "a whole number"),
            ("pool =\u{a0}\"p.img\"", 1, "=\\u{a0}\"p.img"),
            ("pool = p.img", 1, ""),
        ] {
            let message = parse(text.as_bytes()).unwrap_err();
            assert!(message.starts_with(&format!("line {line} ")) && message.contains(reason), "{message}");
            assert!(!message.contains('\n'), "{message}");
        }
        assert!(parse(b"\n# F\xfcr").unwrap_err().contains("line 2 is not UTF-8"));
    }

    proptest::proptest! {
        #[test]
        fn no_damage_panics(at in 0..SAMPLE.len(), damage: Vec<u8>) {
            let _ = parse(&[&SAMPLE.as_bytes()[..at], &damage, &SAMPLE.as_bytes()[at..]].concat());
        }
    }
}
