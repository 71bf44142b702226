//! Features in actual use, put there by Linux where it can and by debugfs otherwise.

use super::*;
use crate::ext4::casefold::fold;
use crate::ext4::{Keep, remove};
use crate::iam::htree::{Hash, Parameters};

/// Runs a script in the root of the mounted image. The mount ends with its namespace.
fn mounted(image: &Image, script: &str) {
    let place = tempfile::tempdir().unwrap();
    let place = place.path().display();
    image.shell(&format!(
        "unshare -m bash -e <<'END'\nmount -o loop $IMAGE {place}\ncd {place}\n{script}\ncd /\numount {place}\nEND"
    ));
}

/// Runs commands of debugfs, and has e2fsck do the accounting that they leave out.
fn debugfs(image: &Image, commands: &str) {
    image.shell(&format!("debugfs -w -f - $IMAGE <<'END'\n{commands}\nEND\ne2fsck -fy $IMAGE || [ $? = 1 ]"));
}

fn replace(image: &Image, path: &str, mut data: &[u8]) {
    put(image, path, &mut data, 0, (0, 0), Some(Keep { mode: true, owner: true })).unwrap();
}

#[test]
#[ignore = "needs e2fsprogs and root"]
fn what_linux_keeps_inline() {
    let image = Image::mke2fs(16 * MIB, "-b 4096 -O inline_data");
    mounted(
        &image,
        "mkdir d e; touch d/name-{1..6} e/name-{1..5}; setfattr -n user.a -v b e; printf %0120d 7 > file
         printf x > grown; ln -s $(printf %080d 7) link",
    );
    debugfs(&image, "sif grown size 100");
    for path in ["d", "e", "file", "grown"] {
        image.shell(&format!("debugfs -R 'stat {path}' $IMAGE | grep 'Size of inline data'"));
    }
    assert_eq!(read(&image, "file"), format!("{:0120}", 7).as_bytes());
    assert_eq!(read(&image, "grown"), [&b"x"[..], &[0; 99]].concat());
    assert_eq!(untar(&fetched(&image, "file"))[0].0.attributes.xattrs, []);
    for name in ["d/name-1", "d/name-4", "d/name-6", "link"] {
        remove(&image, name, false).unwrap();
    }
    write(&image, "e/new", b"new").unwrap();
    replace(&image, "file", b"other");
    image.assert_clean();
    mounted(
        &image,
        "[ \"$(echo d/* e/* $(cat e/new file) $(getfattr --only-values -n user.a e))\" = \
           \"$(echo d/name-{2,3,5} e/name-{1..5} e/new newother b)\" ]; touch d/more-{1..9}",
    );
    image.assert_clean();
}

#[test]
#[ignore = "needs e2fsprogs and root"]
fn large_attributes_that_linux_shares() {
    for options in ["-b 4096", "-b 1024 -I 128 -O ^metadata_csum", "-b 4096 -C 16384 -O bigalloc"] {
        let image = Image::mke2fs(32 * MIB, &format!("{options} -O ea_inode"));
        mounted(&image, "touch a b c; setfattr -n user.big -v $(printf %020000d 7) a b c");
        // Linux cannot be relied on to have the quota format.
        image.shell("tune2fs -O quota $IMAGE; e2fsck -fy $IMAGE || [ $? = 1 ]");
        let expected = [(b"user.big".to_vec(), format!("{:020000}", 7).into_bytes())];
        remove(&image, "a", false).unwrap();
        replace(&image, "b", b"new");
        image.assert_clean();
        assert!(untar(&fetched(&image, "c"))[0].0.attributes.xattrs == expected);
        remove(&image, "c", false).unwrap();
        image.assert_clean();
        image.shell("tune2fs -O ^quota $IMAGE");
        mounted(&image, "[ $(getfattr --only-values -n user.big b) = $(printf %020000d 7) ]; rm b");
        image.assert_clean();
    }
}

#[test]
#[ignore = "needs e2fsprogs, python3 and root"]
fn only_what_is_encrypted_is_refused() {
    let image = Image::mke2fs(32 * MIB, "-b 4096 -O encrypt");
    // FS_IOC_ADD_ENCRYPTION_KEY, and FS_IOC_SET_ENCRYPTION_POLICY with the key's identifier.
    mounted(
        &image,
        "mkdir -p home/secret; echo plain > home/plain; python3 -c '
import fcntl, os, struct
folder, key = os.open(\"home/secret\", 0), bytearray(struct.pack(\"<I36xI36x\", 2, 64) + bytes(range(64)))
fcntl.ioctl(folder, 0xc0506617, key)
fcntl.ioctl(folder, 0x800c6613, bytes([2, 1, 4, 0, 0, 0, 0, 0]) + key[8:24])'
         mkdir home/secret/{a,b}; touch home/secret/a/file-{1..500}; echo text > home/secret/file
         ln -s file home/secret/link; cp -a home/secret/{file,link} home/secret/b; mv home/secret/{file,link} .",
    );
    assert_eq!(
        (names(&image, "home"), read(&image, "home/plain")),
        (vec!["plain".into(), "secret".into()], b"plain\n".into())
    );
    assert_eq!(list(&image, "link").unwrap()[0].target, None);
    for path in ["home/secret", "home/secret/a"] {
        assert_eq!(problem(list(&image, path)), PathProblem::Encrypted);
    }
    for path in ["home/secret/new", "file"] {
        assert_eq!(problem(write(&image, path, b"")), PathProblem::Encrypted);
    }
    for (path, said) in [("file", "file: it is encrypted"), ("home", "secret: it is encrypted")] {
        assert!(get(&image, path, &mut Vec::new()).unwrap_err().to_string().starts_with(said));
    }
    write(&image, "home/new", b"new").unwrap();
    assert_eq!(problem(remove(&image, "home/secret", false)), PathProblem::NotEmpty);
    for path in ["home/secret", "file", "link"] {
        remove(&image, path, true).unwrap();
    }
    image.assert_clean();
}

#[test]
#[ignore = "needs e2fsprogs and root"]
fn fast_commits_are_never_passed_over() {
    let (image, copies) = (Image::mke2fs(32 * MIB, "-b 4096 -O fast_commit"), [Image::new(0), Image::new(0)]);
    let [whole, fast] = copies.each_ref().map(|copy| copy.path().display());
    mounted(&image, &format!("echo a > a; sync -f .; cp $IMAGE {whole}; echo b >> a; sync a; cp $IMAGE {fast}"));
    assert!(matches!(write(&copies[0], "a", b""), Err(Error::NeedsReplay)));
    assert_eq!(read(&copies[0], "a"), b"a\n");
    // Linux may choose a full commit instead.
    assert!(matches!(list(&copies[1], "a").map(|entries| entries[0].size), Ok(4) | Err(Error::NeedsReplay)));
}

#[test]
#[ignore = "needs e2fsprogs"]
fn the_tree_behind_a_verity_file_is_not_its_content() {
    let image = Image::mke2fs(16 * MIB, "-b 4096 -O verity");
    write(&image, "file", &[noise(5000), vec![0; 65536 - 5000], noise(8192)].concat()).unwrap();
    debugfs(&image, "sif file size 5000\nsif file flags 0x180000");
    assert!(read(&image, "file") == noise(5000));
    replace(&image, "file", b"new");
    image.assert_clean();
    image.shell("debugfs -R 'stat file' $IMAGE | grep 'Flags: 0x80000$'");
}

#[test]
#[ignore = "needs e2fsprogs"]
fn quotas_follow_many_owners_and_projects() {
    let image = Image::mke2fs(32 * MIB, "-b 1024 -O quota,project");
    debugfs(&image, "mkdir p\nsif p flags 0x20080000\nsif p projid 77");
    for id in (0..100).map(|index| index * index * 40_000) {
        put(&image, format!("p/sub/{id}"), &mut &noise(2000)[..], 0o644, (id, id / 7), None).unwrap();
    }
    remove(&image, "p/sub/40000", false).unwrap();
    replace(&image, "p/sub/160000", &noise(5000));
    image.assert_clean();
    let usage = |which: &str| {
        let row = image.shell(&format!("debugfs -R 'get_quota {which}' $IMAGE | tail -1"));
        row.split_whitespace().skip(1).step_by(3).map(|number| number.parse().unwrap()).collect::<Vec<u64>>()
    };
    assert_eq!([usage("user 40000"), usage("user 160000")], [[0, 0], [5120, 1]]);
    assert_eq!(usage("project 77")[1], 101);
}

#[test]
#[ignore = "needs e2fsprogs"]
fn a_folder_that_ignores_case() {
    for flags in ["none", "strict"] {
        let options = if flags == "strict" { "-E encoding=utf8,encoding_flags=strict" } else { "" };
        let image = Image::mke2fs(32 * MIB, &format!("-b 1024 -O casefold {options}"));
        debugfs(&image, "mkdir c\nsif c flags 0x40080000");
        (0..200).for_each(|index| write(&image, format!("c/Sub/Straße É{index} ❤\u{fe0f}"), b"old").unwrap());
        image.assert_clean();
        image.shell("e2fsck -fyD $IMAGE || [ $? = 1 ]");
        write(&image, "c/SUB/STRASSE e\u{301}7 ❤", b"new").unwrap();
        remove(&image, "c/sub/strasse é8 ❤", false).unwrap();
        assert_eq!((names(&image, "c/sub").len(), read(&image, "c/sub/straße é7 ❤")), (199, b"new".into()));
        assert_eq!(problem(list(&image, "C")), PathProblem::NotFound);
        image.assert_clean();
        match write(&image, b"c/Latin \xe9", b"") {
            refused if flags == "strict" => assert_eq!(problem(refused), PathProblem::NotUtf8),
            taken => taken.unwrap(),
        }
    }
}

#[test]
#[ignore = "needs e2fsprogs"]
fn every_character_folds_as_in_debugfs() {
    let all: Vec<_> = ('\u{80}'..'\u{31400}').chain('\u{e0000}'..'\u{e1100}').collect();
    // Between two marks that are out of order, a character shows its combining class too.
    let names: Vec<String> =
        all.chunks(20).map(|some| some.iter().flat_map(|&it| ['\u{301}', it, '\u{323}']).collect()).collect();
    let commands = Image::new(0);
    let text: String = names.iter().map(|name| format!("dx_hash -h half_md4 -c -e utf8 {name}\n")).collect();
    commands.write_at(0, text.as_bytes()).unwrap();
    let output = commands.shell("debugfs -f $IMAGE | grep -ao ' is 0x[0-9a-f]*'");
    assert_eq!(output.lines().count(), names.len());
    let ours = |name: &str| format!(" is {:#x}", Hash::HalfMd4.of(&fold(name.as_bytes()), &Parameters::default()));
    let wrong = names.iter().zip(output.lines()).filter(|(name, theirs)| ours(name) != *theirs);
    let wrong: Vec<_> = wrong.map(|(name, _)| name.chars().nth(1).map(u32::from)).collect();
    assert!(wrong.is_empty(), "{} differ: {:x?}", wrong.len(), &wrong[..wrong.len().min(60)]);
}

#[test]
#[ignore = "needs e2fsprogs"]
fn an_unfinished_check_under_mmp_forbids_changes() {
    let image = Image::mke2fs(16 * MIB, "-b 4096 -O mmp,^metadata_csum");
    let block: u64 = image.shell("dumpe2fs -h $IMAGE | sed -n 's/^MMP block number://p'").trim().parse().unwrap();
    image.write_at(block * 4096 + 4, &0xe24d_4d50u32.to_le_bytes()).unwrap();
    assert!(matches!(write(&image, "file", b""), Err(Error::Unchangeable(_))));
}

#[test]
#[ignore = "needs e2fsprogs"]
fn the_flag_of_an_attributes_value_counts_only_with_its_feature() {
    for (features, is_damage) in [("ea_inode", true), ("^ea_inode", false)] {
        let image = Image::mke2fs(16 * MIB, &format!("-O {features}"));
        write(&image, "file", b"x").unwrap();
        image.shell("debugfs -w -R 'sif file flags 0x280000' $IMAGE");
        assert_eq!(matches!(remove(&image, "file", false), Err(Error::Damaged(_))), is_damage);
    }
}
