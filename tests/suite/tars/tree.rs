//! Random trees of files, and all that can be said about a tree.

use std::collections::{BTreeMap, HashMap};
use std::ffi::OsString;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{Mode, SFlag, UtimensatFlags, makedev, mknod, utimensat};
use nix::sys::time::TimeSpec;

use crate::support::noise;

/// What a format can hold. Each has all that the one before has.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Range {
    /// Files, folders and links, with short names and small numbers.
    Old,
    /// Devices, and paths of over 100 bytes.
    Ustar,
    /// Names, link targets and owners of any size.
    Long,
    /// Any device number, and whole seconds before 1970 and after 2242.
    AnySecond,
    /// Fractions of a second before 1970, on which the tools differ.
    All,
}

struct Grower<'a> {
    rng: &'a mut Rng,
    range: Range,
}

pub fn grow(top: &Path, range: Range, rng: &mut Rng) {
    // The names in an ACL then mean the same in the volume as on this machine.
    fs::create_dir_all(top.join("etc")).unwrap();
    for list in ["etc/passwd", "etc/group"] {
        fs::copy(Path::new("/").join(list), top.join(list)).unwrap();
    }
    let mut grower = Grower { rng, range };
    let (mut folders, mut others) = (vec![top.to_owned()], Vec::<PathBuf>::new());
    for number in 0..grower.rng.usize(10..60) {
        let path = grower.rng.choice(&folders).unwrap().join(grower.name(number));
        let length = path.as_os_str().len() - top.as_os_str().len();
        if length
            > if range == Range::Old {
                90
            } else if range == Range::Ustar {
                150
            } else {
                2000
            }
        {
            continue;
        }
        let linkable = |other: &&PathBuf| range >= Range::Long || other.as_os_str().len() - top.as_os_str().len() < 90;
        match (grower.rng.u8(..10), grower.rng.choice(&others).filter(linkable)) {
            (0..3, _) => {
                fs::create_dir(&path).unwrap();
                folders.push(path);
            }
            (3, Some(other)) if linkable(&&path) => fs::hard_link(other, &path).unwrap(),
            _ => {
                grower.make(&path);
                others.push(path);
            }
        }
    }
    others.iter().chain(&folders).for_each(|path| grower.adorn(path));
}

impl Grower<'_> {
    /// Of pieces that tars escape, split at or recode.
    fn text(&mut self, length: usize) -> Vec<u8> {
        let pieces = ["a", "Z", "-", ".", " ", "\n", "\\", "=", "%", "%3D", "#", ":", "*", "é", "日", "😀"];
        let mut text = Vec::new();
        while text.len() + 4 <= length {
            text.extend(self.rng.choice(pieces).unwrap().as_bytes());
        }
        text.resize(length, b'x');
        text
    }

    fn name(&mut self, number: usize) -> OsString {
        let lengths = if self.range >= Range::Long { &[1, 8, 20, 95, 96, 97, 152, 253][..] } else { &[1, 8, 20, 60] };
        let length = *self.rng.choice(lengths).unwrap();
        let mut name = self.text(length);
        if length == 1 && self.rng.bool() {
            name[0] = 0xff;
        }
        OsString::from_vec([name, format!("{number:02}").into_bytes()].concat())
    }

    fn make(&mut self, path: &Path) {
        match self.rng.u8(..8) {
            0 | 1 => {
                let lengths = [1, 59, 60, 99, 100, 101, 1000, 4095];
                let length = lengths[self.rng.usize(..if self.range >= Range::Long { lengths.len() } else { 4 })];
                symlink(OsString::from_vec(self.text(length)), path).unwrap();
            }
            2 if self.range >= Range::Ustar => {
                let kind = self.rng.choice([SFlag::S_IFIFO, SFlag::S_IFCHR, SFlag::S_IFBLK]).unwrap();
                let minors = self.rng.choice([256, if self.range > Range::Long { 1 << 20 } else { 1 << 18 }]).unwrap();
                mknod(path, kind, Mode::empty(), makedev(self.rng.u64(1..4096), self.rng.u64(..minors))).unwrap();
            }
            3 => {
                let (file, size) = (File::create(path).unwrap(), self.rng.u64(1..600_000));
                for _ in 0..self.rng.choice([0, 1, 4, 40]).unwrap() {
                    file.write_all_at(&noise(self.rng.u64(..), self.rng.usize(1..3000)), self.rng.u64(..size)).unwrap();
                }
                file.set_len(size).unwrap();
            }
            _ => {
                let length = self.rng.choice([0, 1, 511, 512, 513, 4096, 20_000]).unwrap();
                fs::write(path, noise(self.rng.u64(..), length)).unwrap();
            }
        }
    }

    fn id(&mut self) -> u32 {
        let ids = [0, 4, 12_345, 200_000, 2_097_151, 2_097_152, 2_000_000_000];
        ids[self.rng.usize(..if self.range >= Range::Long { ids.len() } else { 4 })]
    }

    fn acl(&mut self) -> Vec<u8> {
        let mut entries: BTreeMap<(u32, u32), u32> = BTreeMap::new();
        let named: Vec<_> = (0..self.rng.u8(..4)).map(|_| (self.rng.choice([2, 8]).unwrap(), self.id())).collect();
        for party in [1, 4, 16, 32].map(|tag| (tag, u32::MAX)).into_iter().chain(named) {
            entries.insert(party, self.rng.u32(..8));
        }
        let words = entries.into_iter().flat_map(|((tag, id), rights)| [rights << 16 | tag, id]);
        [2].into_iter().chain(words).flat_map(u32::to_le_bytes).collect()
    }

    fn time(&mut self) -> TimeSpec {
        let seconds = [0, 1, 1_700_000_000, 1 << 31, (1 << 33) - 1, 1 << 33, 15_000_000_000, -1, -2_000_000_000];
        let seconds = seconds[self.rng.usize(..if self.range >= Range::AnySecond { seconds.len() } else { 5 })];
        let nanoseconds = self.rng.choice([0, 1, 500_000_000, 999_999_999]).unwrap();
        TimeSpec::new(seconds, if seconds < 0 && self.range < Range::All { 0 } else { nanoseconds })
    }

    fn adorn(&mut self, path: &Path) {
        let kind = path.symlink_metadata().unwrap().file_type();
        lchown(path, Some(self.id()), Some(self.id())).unwrap();
        if !kind.is_symlink() {
            fs::set_permissions(path, fs::Permissions::from_mode(self.rng.u32(..0o10000))).unwrap();
        }
        for (name, is_possible) in [("access", kind.is_file() || kind.is_dir()), ("default", kind.is_dir())] {
            if is_possible && self.rng.u8(..4) == 0 {
                xattr::set(path, format!("system.posix_acl_{name}"), &self.acl()).unwrap();
            }
        }
        for _ in 0..self.rng.choice([0, 0, 1, 3]).unwrap() {
            let spaces = &["trusted.", "security.", "user."][..2 + usize::from(kind.is_file() || kind.is_dir())];
            let (space, length) = (*self.rng.choice(spaces).unwrap(), self.rng.usize(1..16));
            let name = OsString::from_vec([space.as_bytes(), &self.text(length)].concat());
            xattr::set(path, name, &noise(self.rng.u64(..), self.rng.choice([0, 1, 2, 40, 400]).unwrap())).unwrap();
        }
        let time = self.time();
        utimensat(AT_FDCWD, path, &time, &time, UtimensatFlags::NoFollowSymlink).unwrap();
    }
}

#[derive(Debug, PartialEq)]
pub struct Facts {
    mode: u32,
    owner: (u32, u32),
    pub modified: (i64, i64),
    device: u64,
    /// The first path of the same inode.
    inode: PathBuf,
    /// The length and hash of its data or its target.
    content: (usize, u64),
    pub xattrs: BTreeMap<OsString, Vec<u8>>,
}

/// By path from `top`.
pub fn describe(top: &Path) -> BTreeMap<PathBuf, Facts> {
    let (mut tree, mut inodes, mut pending) = (BTreeMap::new(), HashMap::new(), vec![PathBuf::from(".")]);
    while let Some(relative) = pending.pop() {
        let path = top.join(&relative);
        let (found, mut hasher) = (path.symlink_metadata().unwrap(), DefaultHasher::new());
        let content = match found.file_type() {
            kind if kind.is_file() => fs::read(&path).unwrap(),
            kind if kind.is_symlink() => fs::read_link(&path).unwrap().into_os_string().into_vec(),
            _ => Vec::new(),
        };
        content.hash(&mut hasher);
        if found.is_dir() {
            let names = fs::read_dir(&path).unwrap().map(|entry| entry.unwrap().file_name());
            pending.extend(names.filter(|name| name != "lost+found").map(|name| relative.join(name)));
            pending.sort();
        }
        let with_value = |name: OsString| (name.clone(), xattr::get(&path, name).unwrap().unwrap());
        let facts = Facts {
            mode: found.mode(),
            owner: (found.uid(), found.gid()),
            modified: (found.mtime(), found.mtime_nsec()),
            device: found.rdev(),
            inode: inodes.entry(found.ino()).or_insert(relative.clone()).clone(),
            content: (content.len(), hasher.finish()),
            xattrs: xattr::list(&path).unwrap().map(with_value).collect(),
        };
        tree.insert(relative, facts);
    }
    tree
}
