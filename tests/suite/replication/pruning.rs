//! `prune`, snapshots named by the time, and the timer's script.

use std::path::Path;

use super::*;

#[test]
fn it_keeps_what_rules_filters_clients_and_replicas_ask_for() {
    let (from, to) = (source(), TestPool::new());
    replicate(&from, "v", &to);
    from.run("snapshot", &["v@3"]);
    replicate(&from, "v", &to);
    assert_eq!(from.volume("v@3")["labels"], serde_json::json!({}));
    ["v@4", "v@manual", "v@5", "v@6"].into_iter().for_each(|name| drop(from.run("snapshot", &[name])));
    let all = from.names(&[]);
    from.command("prune", &["v"]).fails_with(2);
    assert_says(&from.command("prune", &["v", "--keep-last", "0"]).fails(), "keep nothing");
    assert_says(&from.command("prune", &["w", "--keep-last", "1"]).fails(), "does not exist");
    assert_eq!(from.run("prune", &["v", "--keep-last", "1", "--dry-run"]).matches("would be removed").count(), 5);
    assert_eq!(from.names(&[]), all);

    let server = from.serve();
    let _client = Client::simple(&server.socket, "v@4");
    let report = from.run("prune", &["v", "--keep-last", "1", "--tag", "?"]);
    ["in use", "needed by", &to.file("pool.img")].into_iter().for_each(|reason| assert_says(&report, reason));
    assert_eq!(from.names(&[]), ["v", "v@3", "v@4", "v@manual", "v@6"]);

    to.run("snapshot", &["v@local"]);
    to.run("prune", &["/", "--keep-last", "1"]);
    assert_eq!(to.names(&[]), ["v", "v@3", "v@local"]);
    assert_eq!(replicate(&from, "v", &to)[0], "v@4 v@3");
}

#[test]
fn the_timers_script_snapshots_replicates_and_prunes() {
    let (from, to) = (source(), TestPool::new());
    let backup = |destination: &str| {
        let settings =
            format!("POOL='{}' VOLUMES=v DESTINATION='{destination}' KEEP='--keep-last 1'", from.path.display());
        std::fs::write(from.file("backup.conf"), settings).unwrap();
        let mut script = program(concat!(env!("CARGO_MANIFEST_DIR"), "/systemd/softpool-backup"));
        script.arg(from.file("backup.conf")).env("PATH", Path::new(BINARY).parent().unwrap()).output().unwrap().status
    };
    assert!(backup(&to.file("pool.img")).success() && backup(&to.file("pool.img")).success());
    assert_eq!((from.names(&[]).len(), to.names(&[]).len()), (4, 5));
    let needed = from.names(&[]).pop().unwrap();
    assert!(!backup("/nowhere").success() && !backup("/nowhere").success());
    assert_eq!(from.names(&[])[..4], ["v", "v@1", "v@2", &needed]);
    assert_eq!(from.names(&[]).len(), 5);
}
