//! Giving fstab's `softpool` lines their place in a boot under systemd.
//!
//! systemd takes an unknown type for a local file system, which it mounts before any service can start. So this has
//! systemd's own generator make those units again as network mounts, where they override the first, and then orders
//! each after its pool.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;
use std::{fs, io};

use super::launch::service_of;
use crate::Location;

const GENERATORS: [&str; 2] = [
    "/usr/lib/systemd/system-generators/systemd-fstab-generator",
    "/lib/systemd/system-generators/systemd-fstab-generator",
];

/// Splits `POOL:NAME`. Both may hold a colon, so the pool is the shortest start that `exists`.
pub(crate) fn split_source(source: &OsStr, exists: impl Fn(&OsStr) -> bool) -> Option<(&OsStr, &str)> {
    let bytes = source.as_bytes();
    let colons = (0..bytes.len()).filter(|&at| bytes[at] == b':' && bytes[..at] != *b"rbd");
    let splits: Vec<_> = colons
        .filter_map(|at| Some((OsStr::from_bytes(&bytes[..at]), str::from_utf8(&bytes[at + 1..]).ok()?)))
        .collect();
    splits.iter().find(|(pool, _)| exists(pool)).or(splits.first()).copied()
}

/// The `softpool` lines of `fstab`, as network mounts that no fsck runs on.
fn own_lines(fstab: &[u8]) -> Vec<u8> {
    let rewrite = |line: &[u8]| {
        let fields: Vec<_> = line.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).collect();
        let &[source, folder, b"softpool", ref rest @ ..] = &fields[..] else { return None };
        let options = rest.first().copied().unwrap_or(b"defaults");
        (!source.starts_with(b"#")).then(|| [source, b" ", folder, b" softpool ", options, b",_netdev 0 0\n"].concat())
    };
    fstab.split(|&byte| byte == b'\n').filter_map(rewrite).flatten().collect()
}

/// What a mount of `pool` needs. `Requires` would also unmount it at each restart of the server.
fn ordering(pool: &Location) -> String {
    match (service_of(pool), pool) {
        (Some(unit), _) => format!("Wants={unit}\nAfter={unit}\n"),
        (None, Location::Path(path)) => {
            let path = path.display().to_string().replace('%', "%%").replace('\\', "\\\\").replace('"', "\\\"");
            format!("RequiresMountsFor=\"{}\"\n", path.replace('\n', "\\n"))
        }
        _ => "Wants=network-online.target\nAfter=network-online.target\n".into(),
    }
}

/// Writes units into `early`, the generators' folder of the highest priority. `locate` finds a source's pool.
pub(crate) fn generate(early: &Path, locate: impl Fn(&OsStr) -> Option<Location>) -> io::Result<()> {
    let (lines, copy) = (own_lines(&fs::read("/etc/fstab").unwrap_or_default()), early.join("softpool.fstab"));
    let Some(generator) = GENERATORS.iter().find(|path| Path::new(path).exists()).filter(|_| !lines.is_empty()) else {
        return Ok(());
    };
    fs::write(&copy, lines)?;
    // With no kernel command line, it leaves out the mounts that are named there.
    Command::new(generator).args([early; 3]).env("SYSTEMD_FSTAB", &copy).env("SYSTEMD_PROC_CMDLINE", "").status()?;
    let mark = format!("SourcePath={}", copy.display());
    for unit in fs::read_dir(early)?.collect::<io::Result<Vec<_>>>()? {
        let (name, text) = (unit.file_name(), fs::read(unit.path()).unwrap_or_default());
        let mut lines = text.split(|&byte| byte == b'\n');
        if !lines.clone().any(|line| line == mark.as_bytes()) {
            continue;
        }
        for links in ["local-fs.target.requires", "local-fs.target.wants"].map(|folder| early.join(folder)) {
            fs::create_dir_all(&links)?;
            std::os::unix::fs::symlink("/dev/null", links.join(&name))?;
        }
        let source = lines
            .find_map(|line| line.strip_prefix(b"What="))
            .map(|what| String::from_utf8_lossy(what).replace("%%", "%"));
        let order = source.and_then(|source| locate(source.as_ref())).as_ref().map(ordering).unwrap_or_default();
        // Default dependencies would be worked out again from the mounted device, which looks local.
        let own = "SourcePath=/etc/fstab\nDefaultDependencies=no\nConflicts=umount.target\nBefore=umount.target\n";
        let mut folder = unit.path().into_os_string();
        folder.push(".d");
        fs::create_dir_all(&folder)?;
        fs::write(Path::new(&folder).join("softpool.conf"), format!("[Unit]\n{own}{order}"))?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_softpools_lines_are_taken() {
        let fstab = b"/dev/a / ext4 defaults 0 1\n#@:v /x softpool ro\n  @:a\\040b\t/srv  softpool  nofail 0 2\r\n/p:v /y softpool";
        assert_eq!(
            own_lines(fstab),
            b"@:a\\040b /srv softpool nofail,_netdev 0 0\n/p:v /y softpool defaults,_netdev 0 0\n"
        );
    }

    #[test]
    fn a_colon_may_be_the_pools_or_the_names() {
        let split = |source: &'static str| split_source(source.as_ref(), |pool| pool == "/dev/pci-0:1");
        assert_eq!(split("/dev/pci-0:1:a:b"), Some(("/dev/pci-0:1".as_ref(), "a:b")));
        assert_eq!(split("rbd:p/i:id:1-2-0"), Some(("rbd:p/i".as_ref(), "id:1-2-0")));
        assert_eq!((split("@:v@t"), split("/p")), (Some(("@".as_ref(), "v@t")), None));
    }
}
