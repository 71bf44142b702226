//! Tars and other containers, as real tools write them.

mod random;
pub mod tree;

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::*;

/// Runs a script beside the pool, with `softpool` on its path.
#[track_caller]
pub fn shell(pool: &TestPool, script: &str) {
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut command = Command::new("bash");
    command.current_dir(pool.folder()).env("PATH", path).env("LC_ALL", "C.UTF-8");
    command.args(["-eo", "pipefail", "-c", script]).bytes();
}

/// Whether it succeeded, and its stderr.
pub fn output_of(command: &mut Command) -> (bool, String) {
    let output = command.output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(matches!(output.status.code(), Some(0 | 1)), "{command:?}: {}: {said}", output.status);
    (output.status.success(), said)
}

/// The commands that a refusal advises.
#[track_caller]
fn advised(refusal: &str) -> &str {
    let commands = refusal.split_once("run: ").unwrap_or_else(|| panic!("{refusal}")).1;
    commands.split(" (for").next().unwrap()
}

#[test]
fn warnings_about_a_tar_reach_the_user() {
    both_ways(|pool| {
        let mut builder = tar::Builder::new(Vec::new());
        builder.append_pax_extensions([("SCHILY.xattr.com.apple.provenance", &b"1"[..])]).unwrap();
        for name in ["manifest.json", "1a2b/layer.tar", ".wh.gone"] {
            let mut header = tar::Header::new_ustar();
            header.set_size(0);
            builder.append_data(&mut header, name, &[][..]).unwrap();
        }
        fs::write(pool.file("tar"), builder.into_inner().unwrap()).unwrap();
        let (is_made, said) = output_of(&mut pool.command("create", &["v", "--size", "16M", "--from", "tar"]));
        assert!(is_made && said.lines().all(|line| line.starts_with("softpool: warning: ")), "{said}");
        ["docker-archive:FILE", ".wh.gone", "com.apple.provenance"].iter().for_each(|part| assert_says(&said, part));
    });
}

#[test]
fn import_names_containers_by_their_first_or_last_sector() {
    let pool = TestPool::new();
    let at_end = |signature: &[u8]| [&noise(1, 4096), signature, &vec![0; 512 - signature.len()]].concat();
    for (content, hint) in [
        (b"\x3a\xff\x26\xed\x01\0".to_vec(), "simg2img image raw.img && softpool import"),
        (b"7z\xbc\xaf\x27\x1c".to_vec(), "7z x -so image | softpool import"),
        (b"\x89LZO\0".to_vec(), "lzop -dc image |"),
        (b"\x50\x2a\x4d\x18\x04\0\0\0".to_vec(), "ends too early"),
        (at_end(b"conectix"), "-f vpc"),
        (at_end(b"koly\0\0\0\x04"), "-f dmg"),
    ] {
        fs::write(pool.file("image"), content).unwrap();
        assert_says(&pool.command("import", &["v", "image"]).fails(), hint);
    }
    assert!(pool.names(&[]).is_empty());
    // With the blanks of a tar's checksum field, its bytes add up to zero as signed ones.
    pool.import("mbr", &[&[0; 446][..], &[0x80, 0x81], &[0; 62], &[0x55, 0xaa]].concat());
}

#[test]
#[ignore = "needs GNU tar, bsdtar, unzip and compressors"]
fn a_packed_image_is_read_or_the_advice_imports_it() {
    let (pool, image) = (TestPool::new(), noise(1, 64 << 10));
    fs::write(pool.file("raw"), &image).unwrap();
    let read =
        ["gzip", "bzip2 -1", "xz", "xz --format=lzma", "lzip", "zstd", "lz4"].map(|tool| format!("{tool} -c raw"));
    let archives = ["tar -S", "tar --format=v7", "bsdtar --format=zip", "bsdtar --format=newc", "bsdtar --format=odc"];
    let others = ["lz4 -l -c raw", "tar -czf - raw", "xz -c raw | gzip", "bsdtar --format=zip -cf - raw | zstd"];
    let unread = archives.iter().map(|tool| format!("{tool} -cf - raw")).chain(others.map(String::from));
    for pack in read.iter().cloned().chain(unread) {
        shell(&pool, &format!("{pack} > 'my image'"));
        let mut import = pool.command("import", &["v", "my image"]);
        if read.contains(&pack) {
            import.succeeds();
        } else {
            shell(&pool, advised(&import.fails()));
        }
        assert!(pool.content("v") == image, "{pack}");
        pool.run("remove", &["v"]);
    }
}

#[test]
#[ignore = "needs GNU tar, bsdtar and compressors"]
fn a_rarer_packing_is_read_or_named_with_a_pipe_that_works() {
    let pool = TestPool::new();
    // Enough for `compress` to fill its table, and to start it anew.
    let content = [noise(1, 200_000), vec![7; 50_000], noise(2, 100_000)].concat();
    fs::write(pool.file("file"), &content).unwrap();
    let packings = [("--lzma", true), ("--lzip", true), ("--lz4", true), ("-Z", true), ("-I 'lz4 -l'", false)];
    for (packing, is_read) in packings {
        let (tool, cut) = (if is_read { "bsdtar" } else { "tar" }, if packing == "-Z" { 3000 } else { 3 });
        shell(&pool, &format!("{tool} {packing} -cf - file | cat > tar"));
        shell(&pool, &format!("{tool} {packing} -cf cut file; truncate -s -{cut} cut"));
        let create = |source| pool.command("create", &["v", "--size", "16M", "--from", source]);
        create("cut").fails();
        if is_read {
            create("tar").succeeds();
        } else {
            shell(&pool, advised(&create("tar").fails()));
        }
        assert!(pool.command("files get", &["v", "file"]).bytes() == content, "{packing}");
        pool.run("remove", &["v"]);
    }
}
