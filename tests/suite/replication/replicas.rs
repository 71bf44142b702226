//! `replicate` on one host.

use super::*;

#[test]
fn it_sends_what_is_missing_with_templates_before_clones_and_removes_nothing() {
    let (from, to) = (source(), TestPool::new());
    from.run("rename", &["v", "ci/z"]);
    for (template, clone) in [("ci/z@1", "ci/b"), ("ci/z@2", "ci/c"), ("ci/b@x", "ci/a")] {
        from.run("clone", &[template, clone]);
        write(&from, clone, u64::from(clone.as_bytes()[3]) * 4096, &noise(3, 4096));
        from.run("snapshot", &[&format!("{clone}@x")]);
    }
    from.import("cinema", &noise(4, 4096));
    from.run("snapshot", &["cinema@1"]);
    let expected = ["ci/z@1 -", "ci/z@2 ci/z@1", "ci/b@x ci/z@1", "ci/c@x ci/z@2", "ci/a@x ci/b@x"];
    assert_eq!(replicate(&from, "ci", &to), expected);
    assert_eq!(to.names(&[]), from.names(&["ci"]));
    to.names(&[]).iter().for_each(|name| assert_same(&from, name, &to, name));
    assert!(to.space("used") < from.space("used") + MIB);
    assert_eq!(replicate(&from, "ci/", &to), [""; 0]);

    // The newest snapshot that both had goes from the source, and an old one from the replica.
    from.run("snapshot", &["ci/z@3"]);
    from.run("remove", &["ci/z@2"]);
    from.run("rename", &["ci/a", "moved"]);
    assert_eq!(replicate(&from, "/", &to), ["ci/z@3 ci/z@1", "moved@x moved@x", "cinema@1 -"]);
    to.run("remove", &["ci/z@1"]);
    assert_eq!(replicate(&from, "ci/z", &to), [""; 0]);
    assert_eq!(to.names(&["ci/z"]), ["ci/z", "ci/z@2", "ci/z@3"]);
    assert_same(&from, "moved", &to, "moved");
    to.assert_sound();
}

#[test]
fn a_changed_replica_is_left_alone_and_the_way_back_is_open() {
    let (from, to) = (source(), TestPool::new());
    let destination = to.file("pool.img");
    replicate(&from, "v", &to);
    write(&to, "v", 0, &[9; 512]);
    from.run("snapshot", &["v@3"]);
    from.import("w", &[1; 512]);
    from.run("snapshot", &["w@1"]);
    assert_says(&from.command("replicate", &["/", &destination]).fails(), "has changed here");
    assert_eq!((to.content("v")[0], to.names(&["w"]).len()), (9, 2));
    to.run("snapshot", &["v@failover"]);
    assert_eq!(sent(&from.json("replicate", &["v", &destination, "--pull"])), ["v@failover v@2"]);
    assert_same(&to, "v", &from, "v");

    assert_says(&from.command("replicate", &["missing", &destination]).fails(), "does not exist");
    assert_says(&from.command("replicate", &["v", "./pool.img"]).fails(), "the same pool");
    assert_says(&from.command("replicate", &["v", "nowhere.img"]).fails(), "softpool init");
    from.create("bare", "1M");
    assert_says(&from.command("replicate", &["bare", &destination]).fails(), "no snapshots");
}
