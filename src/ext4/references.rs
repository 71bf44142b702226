//! Whether a file system's own start-up files find it by its UUID.

use uuid::Uuid;

use super::attributes::Kind;
use super::directory::Directory;
use super::error::one_line;
use super::filesystem::Filesystem;
use super::inode::Inode;
use super::{Disk, Error};

const SYSTEM_FILES: [&str; 4] = ["/etc/fstab", "/etc/kernel/cmdline", "/etc/default/grub", "/etc/update-extlinux.conf"];
/// These lie in `/boot`, or at the top of a volume that is mounted there.
const LOADER_FILES: [&str; 13] = [
    "grub/grub.cfg",
    "grub/grub.conf",
    "grub/menu.lst",
    "grub2/grub.cfg",
    "grub2/grubenv",
    "extlinux.conf",
    "extlinux/extlinux.conf",
    "syslinux/syslinux.cfg",
    "refind_linux.conf",
    "cmdline.txt",
    "uEnv.txt",
    "armbianEnv.txt",
    "loader/entries",
];
// A clone takes no longer for what is inside it.
const MOST_LOOKS: u64 = 4096;
const MOST_BYTES: u64 = 256 << 10;
const MOST_ENTRIES: usize = 16;

/// The first start-up file that names the UUID. One that cannot be read, for whatever reason, names nothing.
pub(super) fn file_naming_uuid(disk: &dyn Disk) -> Option<String> {
    let search = |fs: &Filesystem<'_>| {
        fs.looks_left.set(MOST_LOOKS);
        let uuid = Uuid::from_slice(fs.sb.uuid()).unwrap_or_default().to_string();
        let loaders = ["/boot", ""].into_iter().flat_map(|folder| LOADER_FILES.map(|file| format!("{folder}/{file}")));
        let mut paths = SYSTEM_FILES.map(String::from).into_iter().chain(loaders);
        Ok(paths.find_map(|path| search_at(fs, &path, &uuid).ok()?))
    };
    Filesystem::read(disk, search).ok()?
}

/// Searches a file, or the files in a folder.
fn search_at(fs: &Filesystem<'_>, path: &str, uuid: &str) -> Result<Option<String>, Error> {
    let inode = fs.resolve(path.as_bytes(), true, None)?.existing()?;
    if inode.kind != Kind::Folder {
        return Ok(names(fs, &inode, uuid)?.then(|| path.into()));
    }
    let mut entries = Directory::open(fs, inode)?.names_from(0)?.0.into_iter().take(MOST_ENTRIES);
    let found = entries.find(|(_, number)| fs.inode(*number).and_then(|file| names(fs, &file, uuid)).unwrap_or(false));
    Ok(found.map(|(name, _)| format!("{path}/{}", one_line(&name))))
}

fn names(fs: &Filesystem<'_>, file: &Inode, uuid: &str) -> Result<bool, Error> {
    let text = if file.kind == Kind::File { fs.start_of(file, MOST_BYTES)? } else { Vec::new() };
    let text = String::from_utf8_lossy(&text).to_ascii_lowercase();
    Ok(text.lines().any(|line| !line.trim_start().starts_with('#') && line.contains(uuid)))
}
