//! Random trees, packed by GNU tar and by bsdtar. `SOFTPOOL_TAR_SEEDS=FIRST..END` chooses others.

use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use fastrand::Rng;

use super::tree::{self, Range};
use super::{output_of, shell};
use crate::support::*;

const GNU_XATTRS: &str = "--xattrs --xattrs-include='*'";

/// The tool, its options for packing, and what the format holds.
const FORMATS: [(&str, &str, Range); 14] = [
    ("tar", "--format=v7", Range::Old),
    ("tar", "--format=ustar", Range::Ustar),
    ("tar", "--format=oldgnu -S", Range::All),
    ("tar", "--format=gnu -S --label=volume", Range::All),
    ("tar", "--format=pax -S --acls", Range::All),
    ("tar", "--format=pax --sparse-version=0.0 --acls --numeric-owner", Range::All),
    ("tar", "--format=pax --sparse-version=0.1 --xattrs --pax-option=comment=global", Range::All),
    ("tar", "--format=pax --sparse-version=1.0 --xattrs --acls", Range::All),
    ("bsdtar", "--format=v7", Range::Old),
    ("bsdtar", "--format=ustar", Range::Ustar),
    ("bsdtar", "--format=gnutar", Range::Long),
    ("bsdtar", "", Range::AnySecond),
    ("bsdtar", "--format=pax", Range::AnySecond),
    ("bsdtar", "--format=pax --options xattrheader=LIBARCHIVE", Range::AnySecond),
];
const PACKINGS: [&str; 5] = ["", "--gzip", "--zstd", "--xz", "--bzip2"];

/// A random tree as a tar, in the file `tar` beside a pool.
struct Case {
    seed: usize,
    rng: Rng,
    pool: TestPool,
    tool: &'static str,
    options: &'static str,
    packing: &'static str,
}

impl Case {
    /// Any 70 seeds in a row pair each format with each packing.
    fn new(seed: usize, may_pipe: bool) -> Self {
        let ((tool, options, range), packing) = (FORMATS[seed % FORMATS.len()], PACKINGS[seed % PACKINGS.len()]);
        let mut case =
            Self { seed, rng: Rng::with_seed(seed as u64), pool: TestPool::sized("256M"), tool, options, packing };
        tree::grow(Path::new(&case.pool.file("tree")), range, &mut case.rng);
        let target = if may_pipe && case.rng.bool() { "- . | cat > tar" } else { "tar ." };
        shell(&case.pool, &format!("{tool} -C tree {options} {packing} -cf {target}"));
        case
    }

    fn create(&self, source: &str) -> Command {
        self.pool.command("create", &["v", "--size", "64M", "--from", source])
    }
}

impl Drop for Case {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let Self { seed, tool, options, packing, .. } = self;
            eprintln!("SOFTPOOL_TAR_SEEDS={seed}..{} ({tool} {options} {packing})", *seed + 1);
        }
    }
}

fn seeds(usual: usize) -> std::ops::Range<usize> {
    let Ok(text) = std::env::var("SOFTPOOL_TAR_SEEDS") else { return 0..usual };
    let (first, end) = text.split_once("..").expect("seeds are given as FIRST..END");
    first.parse().unwrap()..end.parse().unwrap()
}

struct Mount(PathBuf);

impl Drop for Mount {
    fn drop(&mut self) {
        _ = Command::new("umount").arg(&self.0).status();
    }
}

#[test]
#[ignore = "needs GNU tar, bsdtar, compressors, e2fsprogs and root"]
fn a_volume_holds_what_the_tool_itself_extracts() {
    for seed in seeds(70) {
        let mut case = Case::new(seed, true);
        let from_stdin = case.rng.bool();
        let (pool, mut create) = (&case.pool, case.create(if from_stdin { "-" } else { "tar" }));
        assert_eq!(output_of(create.stdin(fs::File::open(pool.file("tar")).unwrap())), (true, String::new()));
        pool.run("export", &["v", "image"]);
        if (case.tool, case.packing) == ("bsdtar", "--zstd") {
            // It cannot read the zeroes with which it pads zstd on a pipe.
            shell(pool, "zstd -dcf tar > plain; mv plain tar");
        }
        let wanted = |option, extra| if case.options.contains(option) && case.tool == "tar" { extra } else { "" };
        let (acls, xattrs) = (wanted("--acls", "--acls"), wanted("--xattrs", GNU_XATTRS));
        shell(pool, &format!("mkdir theirs ours; {} -C theirs --numeric-owner {acls} {xattrs} -xpf tar", case.tool));
        shell(pool, "e2fsck -fn image; mount -o loop,ro image ours");
        let mount = Mount(pool.file("ours").into());
        let (ours, theirs) = (tree::describe(&mount.0), tree::describe(Path::new(&pool.file("theirs"))));
        assert_eq!(ours.keys().collect::<Vec<_>>(), theirs.keys().collect::<Vec<_>>());
        let source = tree::describe(Path::new(&pool.file("tree")));
        // bsdtar does not restore a folder that exists.
        for (path, mut theirs) in theirs.into_iter().skip(usize::from(case.tool == "bsdtar")) {
            // And it restores an attribute a second time, under the escaped name.
            let was_there = |name: &OsString| source.values().any(|facts| facts.xattrs.contains_key(name));
            theirs.xattrs.retain(|name, _| case.tool == "tar" || was_there(name));
            assert_eq!(ours[&path], theirs, "{path:?}");
        }
    }
}

/// Where each member of a plain tar ends. A global header and a volume's label count as members.
fn member_ends(tar: &[u8]) -> Vec<usize> {
    let (mut ends, mut at) = (Vec::new(), 0);
    while tar[at] != 0 {
        let header = &tar[at..at + 512];
        let mut has_more_of_map = header[156] == b'S' && header[482] != 0;
        at += 512;
        while has_more_of_map {
            (has_more_of_map, at) = (tar[at + 504] != 0, at + 512);
        }
        let digits = header[124..136].iter().filter(|byte| byte.is_ascii_digit());
        at += digits.fold(0, |size, digit| size * 8 + usize::from(digit - b'0')).next_multiple_of(512);
        ends.extend((!b"LKx".contains(&header[156])).then_some(at));
    }
    ends
}

#[test]
#[ignore = "needs GNU tar, bsdtar, compressors and root"]
fn a_cut_tar_is_refused_unless_it_is_plain_and_ends_between_members() {
    // Every format plain, and each tool with each packing.
    for seed in seeds(70).filter(|seed| seed % PACKINGS.len() == 0 || seed % 70 < FORMATS.len()) {
        let mut case = Case::new(seed, false);
        let tar = fs::read(case.pool.file("tar")).unwrap();
        let ends = if case.packing.is_empty() { member_ends(&tar) } else { Vec::new() };
        for round in 0..8 {
            let anywhere = case.rng.usize(..tar.len());
            let length = match (round % 4, case.rng.choice(&ends).copied()) {
                (0, _) => anywhere / 512 * 512,
                (1, Some(end)) => end,
                (2, Some(end)) => end - 512 + case.rng.choice([0, 511, 513, 1024]).unwrap(),
                (1 | 2, None) => tar.len() - case.rng.usize(1..30),
                _ => anywhere,
            };
            fs::write(case.pool.file("cut"), &tar[..length]).unwrap();
            let is_whole = ends.contains(&length) || ends.last().is_some_and(|&last| length > last);
            let (is_made, said) = output_of(&mut case.create("cut"));
            assert_eq!(is_made, is_whole, "cut at {length}: {said}");
            if is_made {
                assert_eq!(
                    said.contains("no end mark"),
                    length < ends[ends.len() - 1] + 512,
                    "cut at {length}: {said}"
                );
                case.pool.run("remove", &["v"]);
            } else {
                assert!(said.contains("ends too early"), "cut at {length}: {said}");
            }
        }
        assert!(case.pool.names(&[]).is_empty());
    }
}
