//! `remove` with several names, and with folders.

use serde_json::json;

use crate::support::nbd::Client;
use crate::support::*;

fn populate(pool: &TestPool) {
    ["ci/a", "ci/deep/b", "ci/twin", "city", "other"].iter().for_each(|name| pool.create(name, "1M"));
    pool.run("link", &["ci/twin", "kept"]);
    ["ci/a@1", "ci/twin@1", "city@1"].iter().for_each(|name| drop(pool.run("snapshot", &[name])));
}

#[test]
fn a_dry_run_names_just_what_then_goes() {
    both_ways(|pool| {
        populate(pool);
        let (all, expected) = (pool.names(&[]), json!(["ci/a", "ci/a@1", "ci/deep/b", "ci/twin"]));
        assert_eq!(pool.json("remove", &["ci/", "--recursive", "--dry-run"])["removed"], expected);
        assert_says(&pool.run("remove", &["other", "--dry-run"]), "Would remove other.");
        assert_eq!(pool.names(&[]), all);
        assert_eq!(pool.json("remove", &["ci", "-r"])["removed"], expected);
        assert_eq!(pool.names(&[]), ["city", "city@1", "kept", "kept@1", "other"]);
        let id = format!("id:{}", pool.volume("other")["id"].as_str().unwrap());
        pool.run("remove", &["city", &id, "city@1", "city"]);
        assert_eq!(pool.names(&[]), ["kept", "kept@1"]);
    });
}

#[test]
fn one_name_that_cannot_go_keeps_them_all() {
    let pool = TestPool::new();
    populate(&pool);
    let (server, all) = (pool.serve(), pool.names(&[]));
    let _client = Client::simple(&server.socket, "ci/a@1");
    for (arguments, cause) in [
        (&["other", "typo"][..], "does not exist"),
        (&["other", "ci"], "--recursive"),
        (&["other", "city"], "--snapshots"),
        (&["other", "kept", "ci/twin"], "--snapshots"),
        (&["other", "ci", "--recursive"], "in use"),
        (&["", "--recursive"], "no valid name"),
        (&["/", "--recursive"], "no valid name"),
    ] {
        assert_says(&pool.command("remove", arguments).fails(), cause);
    }
    assert_eq!(pool.names(&[]), all);
}
