//! The grammar of `send`, `receive`, `replicate` and `prune`.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};

use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{ArgGroup, Args};

use super::pool::{At, locate};
use crate::device::Location;

/// Keeps up with a fast drive on a few cores.
pub(in crate::cli) const USUAL_LEVEL: i32 = 1;

#[derive(Args)]
pub(in crate::cli) struct SendArgs {
    #[command(flatten)]
    pub at: At,
    /// The snapshot
    #[arg(value_name = "NAME@TAG")]
    pub name: String,
    /// Where the stream goes; - is stdout
    #[arg(default_value = "-")]
    pub file: PathBuf,
    /// Send only what differs from an older snapshot or a clone's template: NAME@TAG, or @TAG of the same volume
    #[arg(long, value_name = "SNAPSHOT")]
    pub since: Option<String>,
    /// How hard zstd tries: up to 19, and below 1 for speed
    #[arg(long, default_value_t = USUAL_LEVEL, value_parser = clap::value_parser!(i32).range(-100..=19), allow_negative_numbers = true)]
    pub level: i32,
}

#[derive(Args)]
#[command(override_usage = "softpool receive [OPTIONS] <POOL> <NAME> [FILE]\n       softpool receive --verify [FILE]")]
pub(in crate::cli) struct Receive {
    /// The pool; with --verify, the stream
    #[arg(value_parser = OsStringValueParser::new().try_map(locate), value_hint = clap::ValueHint::FilePath)]
    #[arg(required_unless_present = "verify")]
    pub pool: Option<Location>,
    /// The volume, which is made if it is missing; the snapshot keeps its tag
    #[arg(required_unless_present = "verify")]
    pub name: Option<String>,
    /// The stream; - is stdin
    #[arg(default_value = "-")]
    pub file: PathBuf,
    /// Overwrite what has been written to the volume here; its snapshots stay
    #[arg(long)]
    pub force: bool,
    /// Check and describe a stream, with no pool
    #[arg(long, conflicts_with_all = ["name", "force"])]
    pub verify: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(in crate::cli) enum Destination {
    Local(Location),
    Remote { host: String, pool: String },
}

/// As scp reads it: a colon before any slash ends a host. A file of that very name comes first.
fn destination(text: OsString) -> Result<Destination, String> {
    let may_be_remote =
        |text: &&str| matches!(Location::parse(text), Location::Path(_)) && Path::new(text).symlink_metadata().is_err();
    let split = |text: &str| {
        let (host, pool) = text.split_once("]:").filter(|(host, _)| host.contains('[')).or(text.split_once(':'))?;
        (!host.contains('/')).then(|| (host.replacen('[', "", 1), pool.to_owned()))
    };
    match OsStr::to_str(&text).filter(may_be_remote).and_then(split) {
        None => locate(text).map(Destination::Local),
        Some((host, pool)) if host.is_empty() || pool.is_empty() => Err("write [USER@]HOST:POOL".into()),
        Some((host, _)) if host.starts_with('-') || host.contains("@-") => Err("a host cannot begin with `-`".into()),
        Some((host, pool)) => Ok(Destination::Remote { host, pool }),
    }
}

#[derive(Args)]
pub(in crate::cli) struct Replicate {
    #[command(flatten)]
    pub at: At,
    /// A volume, a folder, or / for all
    #[arg(value_name = "NAME|FOLDER")]
    pub name: String,
    /// The other pool: one on this host, or [USER@]HOST:POOL
    #[arg(value_parser = OsStringValueParser::new().try_map(destination), value_hint = clap::ValueHint::FilePath)]
    pub destination: Destination,
    /// Bring POOL up to date from DESTINATION
    #[arg(long)]
    pub pull: bool,
    /// Overwrite what has been written to the receiving volumes; their snapshots stay
    #[arg(long)]
    pub force: bool,
    /// A shell command that is given the host, and the command to run there
    #[arg(long, value_name = "COMMAND", default_value = "ssh")]
    pub ssh: String,
    /// The shell command for softpool on the other host, such as 'sudo softpool'
    #[arg(long, value_name = "COMMAND", default_value = "softpool")]
    pub remote_command: String,
    /// How hard zstd tries [default: 1 between hosts, and hardly at all on one]
    #[arg(long, value_parser = clap::value_parser!(i32).range(-100..=19), allow_negative_numbers = true)]
    pub level: Option<i32>,
}

fn count(text: &str) -> Result<u64, &'static str> {
    if text == "unlimited" { Ok(u64::MAX) } else { text.parse().map_err(|_| "give a number, or `unlimited`") }
}

/// In seconds. Months and years count at their longest, which errs towards keeping.
fn span(text: &str) -> Result<u64, &'static str> {
    let part = |part: &str| {
        let (number, unit) = part.split_at_checked(part.len() - 1)?;
        let hours = [("h", 1), ("d", 24), ("w", 7 * 24), ("m", 31 * 24), ("y", 366 * 24)];
        Some(u64::from(number.parse::<u16>().ok()?) * hours.iter().find(|known| known.0 == unit)?.1 * 3600)
    };
    let seconds: Option<u64> = text.split_inclusive(char::is_alphabetic).map(part).sum();
    seconds.filter(|&seconds| seconds > 0).ok_or("give years, months, weeks, days and hours, such as 1y6m or 2d12h")
}

#[derive(Args, Default)]
#[group(skip)]
#[command(group = ArgGroup::new("keep").required(true).multiple(true))]
pub(in crate::cli) struct Keep {
    /// Keep the newest N
    #[arg(long = "keep-last", value_name = "N", value_parser = count, group = "keep")]
    pub last: Option<u64>,
    /// Keep the newest of each of the last N hours that have any
    #[arg(long = "keep-hourly", value_name = "N", value_parser = count, group = "keep")]
    pub hourly: Option<u64>,
    /// The same for days, in UTC
    #[arg(long = "keep-daily", value_name = "N", value_parser = count, group = "keep")]
    pub daily: Option<u64>,
    /// The same for weeks, from Monday to Sunday
    #[arg(long = "keep-weekly", value_name = "N", value_parser = count, group = "keep")]
    pub weekly: Option<u64>,
    /// The same for months
    #[arg(long = "keep-monthly", value_name = "N", value_parser = count, group = "keep")]
    pub monthly: Option<u64>,
    /// The same for years
    #[arg(long = "keep-yearly", value_name = "N", value_parser = count, group = "keep")]
    pub yearly: Option<u64>,
    /// Keep all from this long before the newest, such as 2d12h
    #[arg(long = "keep-within", value_name = "DURATION", value_parser = span, group = "keep")]
    pub within: Option<u64>,
}

#[derive(Args)]
pub(in crate::cli) struct Prune {
    #[command(flatten)]
    pub at: At,
    /// A volume, a folder, or / for all
    #[arg(value_name = "NAME|FOLDER")]
    pub name: String,
    #[command(flatten)]
    pub keep: Keep,
    /// Look only at snapshots whose tag fits this, with * and ? as in a shell; may be repeated
    #[arg(long, value_name = "PATTERN")]
    pub tag: Vec<String>,
    /// Say what would go, and remove nothing
    #[arg(long)]
    pub dry_run: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn destinations_are_told_apart() {
        for local in ["b.img", "./a:b", "/dev/disk/by-path/pci-0:1", "rbd:pool/image"] {
            assert_eq!(destination(local.into()), Ok(Destination::Local(Location::parse(local))));
        }
        let remote = [("me@h:@", "me@h", "@"), ("h:rbd:p/i", "h", "rbd:p/i"), ("me@[::1]:/a:b", "me@::1", "/a:b")];
        for (text, host, pool) in remote {
            assert_eq!(destination(text.into()), Ok(Destination::Remote { host: host.into(), pool: pool.into() }));
        }
        assert!(["h:", ":p", "-v:p", "me@-v:p"].iter().all(|text| destination(text.into()).is_err()));
    }

    #[test]
    fn spans_add_up() {
        assert_eq!(["2d12h", "1w"].map(span), [Ok(60 * 3600), Ok(7 * 86_400)]);
        assert!(["", "3", "d", "0h", "1é", "5s", "99999999999y"].iter().all(|text| span(text).is_err()));
    }
}
