//! Making a first pool, and telling the user how to attach it.

use std::fs::{self, File};
use std::io::Write;
use std::ops::ControlFlow;
use std::path::Path;

use nix::fcntl::{AT_FDCWD, RenameFlags, renameat2};

use super::config::Config;
use crate::commands::quoted;
use crate::export::DEFAULT_VOLUME;
use crate::export::net::Endpoint;
use crate::{Content, Error, InitOptions, Location, OpenOptions, Pool, nbd};

const DEFAULT_VOLUME_SIZE: u64 = 100 << 30;

/// Makes a pool file at `path` unless something is there. It is built under another name, so it appears whole.
pub(super) async fn create_if_missing(path: &Path, config: &Config) -> Result<(), Error> {
    let is_missing = fs::symlink_metadata(path).is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
    let Some(name) = path.file_name().filter(|_| is_missing) else { return Ok(()) };
    let draft = path.with_file_name(format!(".{}.softpool-draft", name.display()));
    let folder = File::open(path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new(".")))?;
    // The lock keeps two servers from building one draft.
    folder.lock()?;
    if path.exists() {
        return Ok(());
    }
    let _ = fs::remove_file(&draft);
    let built = build(&Location::from(&draft), config).await.and_then(|()| {
        let renamed = renameat2(AT_FDCWD, &draft, AT_FDCWD, path, RenameFlags::RENAME_NOREPLACE);
        Ok(renamed.or_else(|_| fs::hard_link(&draft, path))?)
    });
    let _ = fs::remove_file(&draft);
    built?;
    folder.sync_all()?;
    tracing::info!("made the pool {}, with an ext4 volume named {DEFAULT_VOLUME}", path.display());
    Ok(())
}

async fn build(location: &Location, config: &Config) -> Result<(), Error> {
    let size = config.pool_size.map(|size| size.0);
    Pool::init(location, &InitOptions { size, ..InitOptions::default() }).await?;
    let pool = Pool::open(location, &OpenOptions { sweep: false, ..OpenOptions::default() }).await?;
    let made = pool.create(DEFAULT_VOLUME, config.size.map_or(DEFAULT_VOLUME_SIZE, |size| size.0), Content::Ext4).await;
    made.and(pool.close().await)
}

/// A volume to use in the example: `default`, or else any.
pub(super) async fn example_volume(pool: &Pool) -> Option<String> {
    if pool.attach(DEFAULT_VOLUME, None).await.is_ok() {
        return Some(DEFAULT_VOLUME.into());
    }
    let mut first = None;
    let take = |name: &str| {
        first = Some(name.into());
        ControlFlow::Break(())
    };
    pool.names(take).await.ok().and(first)
}

pub(super) fn announce(location: &Location, endpoints: &[Endpoint], volume: Option<&str>, needs_tls: bool) {
    let addresses: Vec<String> = endpoints.iter().map(Endpoint::to_string).collect();
    let place = if addresses.is_empty() {
        "with no listener for NBD".into()
    } else {
        format!("on {}", addresses.join(" and "))
    };
    let mut text = format!("Serving {location} {place}\n");
    if volume.is_none() {
        let pool = quoted(location);
        text += &format!("Make a volume:\n  softpool create {pool} NAME --size 10G\n");
    }
    if let Some(endpoint) = endpoints.first() {
        let server = match endpoint {
            Endpoint::Unix(path) => {
                format!("-unix {}", quoted(std::path::absolute(path).as_ref().unwrap_or(path).display()))
            }
            Endpoint::Tcp(address) => {
                let host = if address.ip().is_unspecified() { "localhost".into() } else { address.ip().to_string() };
                if address.port() == nbd::PORT { host } else { format!("{host} {}", address.port()) }
            }
        };
        let (name, tls) =
            (quoted(volume.unwrap_or("NAME")), if needs_tls { " -enable-tls -cacertfile CA.pem" } else { "" });
        text +=
            &format!("Attach and mount, as root:\n  modprobe nbd\n  nbd-client {server} /dev/nbd0 -N {name}{tls}\n");
        text += "  mount /dev/nbd0 /mnt\n";
    }
    // Nobody need be reading.
    let _ = std::io::stdout().write_all(text.as_bytes());
}
