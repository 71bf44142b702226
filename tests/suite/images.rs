//! `import` and `export`.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::support::*;

#[test]
fn images_stay_sparse_both_ways() {
    both_ways(|pool| {
        let (size, places) = (1024 * GIB, [5000, 300 * GIB + 1, 1000 * GIB]);
        let image = File::create(pool.file("in")).unwrap();
        image.set_len(size).unwrap();
        image.write_all_at(&vec![0; 8 << 20], GIB).unwrap();
        places.iter().for_each(|&place| image.write_all_at(&noise(place, 70_000), place).unwrap());
        let made = pool.json("import", &["v", "in"]);
        assert!(made["size"] == size && made["used"].as_u64().unwrap() < MIB, "{made}");

        fs::write(pool.file("named"), noise(0, 1 << 20)).unwrap();
        pool.run("export", &["v", "named"]);
        pool.command("export", &["v", "-"]).stdout(File::create(pool.file("redirected")).unwrap()).succeeds();
        for name in ["named", "redirected"] {
            let copy = File::open(pool.file(name)).unwrap();
            let metadata = copy.metadata().unwrap();
            assert!(metadata.len() == size && metadata.blocks() * 512 < MIB, "{metadata:?}");
            for place in places {
                let mut found = vec![1; 72_000];
                copy.read_exact_at(&mut found, place - 1000).unwrap();
                assert!(found == [&[0; 1000], &noise(place, 70_000)[..], &[0; 1000]].concat());
            }
        }
    });
}

#[test]
fn a_pipe_is_padded_to_whole_pages_and_its_zeroes_take_no_space() {
    both_ways(|pool| {
        let mut content = [noise(1, 100), vec![0; 5 << 20], noise(2, 3)].concat();
        pool.import("v", &content);
        assert!(pool.volume("v")["used"].as_u64().unwrap() < MIB / 2);
        content.resize(content.len().next_multiple_of(4096), 0);
        assert!(pool.content("v") == content);
    });
}

#[test]
fn containers_are_refused_with_the_command_that_converts_them() {
    let pool = TestPool::new();
    let mut qcow = [&b"QFI\xfb\0\0\0\x01"[..], &[0; 4088]].concat();
    qcow[24..32].copy_from_slice(&GIB.to_be_bytes());
    fs::write(pool.file("my disk"), &qcow).unwrap();
    let line = pool.command("import", &["a b", "my disk"]).fails();
    assert_says(&line, "'a b' --size 1073741824 --fs none && qemu-img convert");
    assert_says(&line, "-f qcow -O raw 'my disk' nbd://127.0.0.1/a%20b");
    for (head, hint) in
        [(&b"KDMV"[..], "-f vmdk"), (b"vhdxfile", "-f vhdx"), (b"\x02\x21\x4c\x18", "lz4 -dc"), (b"", "empty")]
    {
        fs::write(pool.file("other"), head).unwrap();
        assert_says(&pool.command("import", &["v", "-"]).stdin(File::open(pool.file("other")).unwrap()).fails(), hint);
    }
    assert!(pool.names(&[]).is_empty());
    pool.run("import", &["v", "my disk", "--raw"]);
    assert!(pool.content("v") == qcow);
}

#[test]
fn the_pool_is_never_the_other_file() {
    both_ways(|pool| {
        pool.create("v", "1M");
        fs::hard_link(&pool.path, pool.file("same")).unwrap();
        assert_says(&pool.command("export", &["v", "same"]).fails(), "pool itself");
        assert_says(&pool.command("import", &["w", "same"]).fails(), "pool itself");
        pool.command("export", &["v", "-"]).stdout(File::options().write(true).open(&pool.path).unwrap()).fails();
    });
}

#[test]
fn a_failed_export_keeps_the_old_file() {
    let pool = TestPool::new();
    fs::write(pool.file("out"), "old").unwrap();
    pool.command("export", &["missing", "out"]).fails();
    assert_eq!(fs::read(pool.file("out")).unwrap(), b"old");
    assert_eq!(fs::read_dir(pool.folder()).unwrap().count(), 2);
}

#[test]
fn export_can_feed_import_on_the_same_pool() {
    both_ways(|pool| {
        let content = noise(3, 6 << 20);
        pool.import("a", &content);
        let mut export = pool.command("export", &["a", "-"]).stdout(Stdio::piped()).spawn().unwrap();
        pool.command("import", &["b", "-"]).stdin(export.stdout.take().unwrap()).succeeds();
        assert!(export.wait().unwrap().success());
        assert!(pool.content("b") == content);
    });
}

/// An import that has written something, and waits for more.
pub fn stalled_import(pool: &TestPool) -> Child {
    let mut command = pool.command("import", &["half", "-"]);
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(&noise(4, 4 << 20)).unwrap();
    child
}

#[test]
fn an_interrupted_import_leaves_nothing() {
    both_ways(|pool| {
        for signal in [Signal::SIGINT, Signal::SIGTERM] {
            let mut import = stalled_import(pool);
            kill(Pid::from_raw(import.id() as i32), signal).unwrap();
            // Ctrl-C also ends the writer of the pipe, as this does.
            assert!(!import.wait().unwrap().success());
            assert!(pool.names(&[]).is_empty());
        }
    });
}

#[test]
fn a_killed_import_is_not_taken_for_a_whole_one() {
    let pool = TestPool::new();
    let server = pool.serve();
    let mut import = stalled_import(&pool);
    import.kill().unwrap();
    import.wait().unwrap();
    server.stop();
    assert!(pool.names(&[]).is_empty());
    pool.assert_sound();
}

#[test]
fn an_import_that_does_not_fit_gives_its_space_back() {
    let pool = TestPool::sized("64M");
    fs::write(pool.file("image"), vec![7; 80 << 20]).unwrap();
    let output = pool.command("import", &["v", "image"]).output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_says(String::from_utf8_lossy(&output.stderr).lines().last().unwrap(), "full");
    assert!(pool.names(&[]).is_empty());
    pool.assert_sound();
}
