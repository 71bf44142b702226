//! `send` and `receive`.

use std::fs;
use std::io::Write;

use serde_json::json;

use super::*;

#[test]
fn a_snapshot_arrives_with_size_labels_and_time_and_a_clone_as_a_clone() {
    let from = source();
    from.run("label", &["v", "kept=1", "dropped=2"]);
    from.run("label", &["v@1", "note=first"]);
    from.run("send", &["v@1", "full"]);
    from.run("label", &["v", "--unset", "dropped"]);
    from.run("clone", &["v@2", "job"]);
    from.run("resize", &["job", "--size", "5M"]);
    write(&from, "job", 4 * MIB, &noise(3, 512));
    from.run("snapshot", &["job@done"]);
    std::thread::sleep(std::time::Duration::from_secs(1));
    let _server = from.serve();
    both_ways(|to| {
        assert_eq!(to.json("receive", &["old", &from.file("full")])["name"], "old@1");
        assert_eq!(to.volume("old")["labels"], json!({ "kept": "1", "dropped": "2" }));
        to.run("rename", &["old", "v"]);
        to.run("rename", &["v@1", "v@renamed"]);
        to.run("mark", &["v", "--read-only"]);
        assert_eq!(pipe(&from, &["v@2", "--since", "@1"], to, &["v"])["received"], true);
        pipe(&from, &["job@done", "--since", "v@2"], to, &["ci/job"]);
        for (name, copy) in
            [("v", "v"), ("v@1", "v@renamed"), ("v@2", "v@2"), ("job", "ci/job"), ("job@done", "ci/job@done")]
        {
            assert_same(&from, name, to, copy);
            let (ours, theirs) = (from.volume(name), to.volume(copy));
            assert!(["size", "labels", "created"].iter().all(|field| ours[field] == theirs[field]), "{ours} {theirs}");
        }
        to.run("remove", &["ci/job@done"]);
        assert_eq!(to.volume("ci/job")["exclusive"], BLOCK);
        let before = to.json("list", &[]);
        assert_eq!(to.json("receive", &["v", &from.file("full")])["received"], false);
        assert_eq!(to.json("list", &[]), before);
    });
}

#[test]
fn a_pipe_works_within_one_pool_and_from_one_that_is_only_read() {
    let pool = source();
    let watch = WriteWatch::on(&pool.path);
    pool.run("send", &["v@2", "stream"]);
    assert!(!watch.has_seen_a_writer());
    pipe(&pool, &["v@2"], &pool, &["copy"]);
    assert_same(&pool, "v@2", &pool, "copy");
    pool.assert_sound();
}

#[test]
fn refusals_name_their_cause_and_change_nothing() {
    let from = source();
    let (full, step) =
        (from.command("send", &["v@1"]).bytes(), from.command("send", &["v@2", "--since", "@1"]).bytes());
    let changed = |stream: &[u8], place: usize| [&stream[..place], &[stream[place] ^ 2], &stream[place + 1..]].concat();
    assert_says(&from.command("send", &["v"]).fails(), "is no snapshot");
    assert_says(&from.command("send", &["v@1", "--since", "@2"]).fails(), "older");
    both_ways(|to| {
        let refuses = |name: &str, stream: &[u8], why: &str| {
            let before = to.json("list", &[]);
            fs::write(to.file("stream"), stream).unwrap();
            assert_says(&to.command("receive", &[name, "stream"]).fails(), why);
            assert_eq!(to.json("list", &[]), before);
        };
        refuses("f/v", &step, "\"v@1\", is not here");
        refuses("f/v", &full[..full.len() - 1], "cut short");
        refuses("f/v", &changed(&full, 2 * MIB as usize), "damaged");
        refuses("f/v", &changed(&full, 8), "version 3");
        refuses("f/v", b"a raw image", "no stream");
        refuses("f/v", b"", "empty");
        refuses("f/v@x", &full, "the stream has the tag");
        to.command("receive", &["v"]).fed(&full);
        refuses("v", &changed(&step, 2000), "damaged");
        refuses("v", &full[..MIB as usize], "cut short");
        to.create("other", "3M");
        refuses("other", &full, "none of its snapshots");
        to.run("resize", &["v", "--size", "4M"]);
        to.run("snapshot", &["v@2"]);
        refuses("v", &step, "is another snapshot");
        to.run("rename", &["v@2", "v@mine"]);
        refuses("v", &step, "has changed here");
        to.run("label", &["v", "mine=1"]);
        to.command("receive", &["v", "--force"]).fed(&step);
        assert_same(&from, "v@2", to, "v");
        assert_eq!(to.names(&["v"]).len(), 4);
        assert_eq!(to.volume("v")["labels"], json!({ "mine": "1" }));
    });
}

#[test]
fn a_volume_in_use_or_written_to_is_refused() {
    let (from, to) = (source(), TestPool::new());
    from.run("send", &["v@1", &to.file("full")]);
    from.run("send", &["v@2", "--since", "@1", &to.file("step")]);
    to.run("receive", &["v", "full"]);
    let server = to.serve();
    let mut client = Client::simple(&server.socket, "v");
    assert_says(&to.command("receive", &["v", "step", "--force"]).fails(), "in use");
    assert_says(&to.run("receive", &["v", "full"]), "here already");
    client.write(0, &[1; 512]);
    drop(client);
    assert_says(&to.command("receive", &["v", "step"]).fails(), "--force");
    assert_eq!(to.content("v")[..512], [1; 512]);
}

#[test]
fn copies_of_a_pool_file_give_their_snapshots_different_identities() {
    let (one, other, to) = (source(), TestPool::missing(), TestPool::new());
    program("cp --sparse=always").arg(&one.path).arg(&other.path).succeeds();
    for (seed, pool) in [(5, &one), (6, &other)] {
        write(pool, "v", 0, &noise(seed, 4096));
        pool.run("snapshot", &["v@3"]);
        pool.run("snapshot", &["v@4"]);
    }
    replicate(&one, "v", &to);
    other.run("send", &["v@4", "--since", "@3", "step"]);
    assert_says(&to.command("receive", &["w", &other.file("step")]).fails(), "is not here");
    pipe(&other, &["v@3", "--since", "@2"], &to, &["w"]);
    assert_same(&other, "v@3", &to, "w");
}

#[test]
fn a_full_pool_is_left_as_it_was() {
    let (from, to) = (source(), TestPool::sized("32M"));
    replicate(&from, "v", &to);
    from.run("resize", &["v", "--size", "40M"]);
    let server = from.serve();
    let mut client = Client::simple(&server.socket, "v");
    (0..32).for_each(|at| client.write(at * MIB, &[at as u8 + 1; MIB as usize]));
    from.run("snapshot", &["v@3"]);
    from.run("send", &["v@3", "--since", "@2", &to.file("step")]);
    let before = to.json("list", &[]);
    for name in ["v", "new/v"] {
        assert_says(&to.command("receive", &[name, "step"]).env("SOFTPOOL_LOG", "error").fails(), "full");
    }
    assert_eq!(to.json("list", &[]), before);
    assert_same(&from, "v@2", &to, "v");
    to.assert_sound();
}

#[test]
fn a_stalled_sender_holds_up_no_client_and_its_end_leaves_nothing() {
    let (from, to) = (source(), TestPool::new());
    to.create("busy", "8M");
    let (server, stream) = (to.serve(), from.command("send", &["v@1"]).bytes());
    let mut receiver = to.command("receive", &["v"]).stdin(Stdio::piped()).spawn().unwrap();
    receiver.stdin.as_ref().unwrap().write_all(&stream[..stream.len() - 1]).unwrap();
    let mut client = Client::simple(&server.socket, "busy");
    (0..100).for_each(|block| client.write(block * BLOCK, &[1; 4096]));
    to.run("snapshot", &["busy@1"]);
    receiver.kill().unwrap();
    receiver.wait().unwrap();
    assert_eq!(to.names(&[]), ["busy", "busy@1"]);
    server.stop();
    to.assert_sound();
}

#[test]
fn the_size_of_a_stream_follows_what_changed() {
    let (from, to, mut rng) = (TestPool::new(), TestPool::new(), fastrand::Rng::with_seed(1));
    from.create("v", "1T");
    let server = from.serve();
    let mut client = Client::simple(&server.socket, "v");
    let blocks: Vec<u64> = (0..256).map(|_| rng.u64(..1 << 23) * 2 * BLOCK).collect();
    blocks.iter().for_each(|&at| client.write(at, &noise(at, BLOCK as usize)));
    client.write((1 << 40) - 8 * MIB, &[0; 8 * MIB as usize]);
    from.run("snapshot", &["v@1"]);
    // Over shared data, into holes, and in whole blocks that are nearly as they were.
    for (number, &at) in blocks.iter().enumerate() {
        let (page, rest) = (noise(at + 1, 4096), &noise(at, BLOCK as usize)[4096..]);
        client.write(at, &[&page[..], if number % 2 == 0 { rest } else { &[] }].concat());
        client.write(at + BLOCK + 8192, &noise(at + 2, 4096));
    }
    from.run("snapshot", &["v@2"]);
    assert!(from.json("send", &["v@1", "full"])["stream_bytes"].as_u64().unwrap() < 16 * MIB + 20_000);
    from.run("send", &["v@2", "--since", "@1", "step"]);
    let described: Value =
        serde_json::from_str(&softpool().args(["receive", "--verify", "--json", &from.file("step")]).succeeds())
            .unwrap();
    assert_eq!((&described["base"], &described["data_bytes"]), (&json!("v@1"), &json!(2 * MIB)));
    assert!(fs::metadata(from.file("step")).unwrap().len() < 2 * MIB * 101 / 100);
    ["full", "step"].into_iter().for_each(|stream| drop(to.run("receive", &["v", &from.file(stream)])));
    let other = to.serve();
    let mut copy = Client::simple(&other.socket, "v");
    assert!(blocks.iter().all(|&at| copy.read(at, 2 * BLOCK as usize) == client.read(at, 2 * BLOCK as usize)));
}
