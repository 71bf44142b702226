//! Registries that want tokens, redirect, fail or lie.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Stdio;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::json;

use super::build::*;
use super::mock::{Mock, reply, serve};
use super::*;

const PLAIN: &[&str] = &["--plain-http", "--size", "16M"];
/// `user:secret`.
const ENCODED: &str = "dXNlcjpzZWNyZXQ=";

fn small() -> Layout {
    Layout::of(&[layer("a=1"), layer("b=2")])
}

#[track_caller]
fn assert_pulls(pool: &TestPool, command: &mut Command) {
    command.succeeds();
    assert_eq!(pool.run("files get", &["v", "b"]), "2");
    pool.run("remove", &["v"]);
    pool.run("remove", &[".layers", "--snapshots"]);
}

#[test]
fn stored_credentials_get_tokens_that_stay_with_the_registry() {
    let (pool, layout) = (TestPool::new(), small());
    let storage = Mock::start(|request| serve(&small(), request));
    // A token is good for two requests.
    let (elsewhere, mut issued, mut uses) = (storage.address.clone(), 0, 0);
    let registry = Mock::start(move |request| {
        let proof = request.header("authorization");
        if request.line.contains(" /token") {
            let asked = format!("{}{}", request.line, request.body);
            let is_known = proof == format!("Basic {ENCODED}") || asked.contains("refresh_token=a%2Bb");
            if !is_known || !asked.contains("service=the%20service&scope=repository%3Ateam%2Fapp%3Apull") {
                return reply(401, "", b"");
            }
            (issued, uses) = (issued + 1, 0);
            return reply(200, "", json!({ "access_token": format!("t{issued}") }).to_string().as_bytes());
        }
        uses += 1;
        if proof != format!("Bearer t{issued}") || uses > 2 {
            let realm = format!("http://{}/token", request.header("host"));
            return reply(401, &format!("WWW-Authenticate: Bearer realm=\"{realm}\",service=\"the service\"\r\n"), b"");
        }
        match request.line.split_once("/blobs/") {
            Some((_, digest)) => reply(307, &format!("Location: http://{elsewhere}/{digest}\r\n"), b""),
            None => serve(&layout, request),
        }
    });
    let pull = || {
        let mut command = create(&pool, "v", &registry.image(), PLAIN);
        command.env("PATH", format!("{}:/bin", pool.folder().display()));
        command
    };
    assert_refused(&pool, pull(), "no credentials are stored");
    let helper = format!(
        "#!/bin/sh\n[ $(cat) = {} ] && echo '{{\"Username\":\"user\",\"Secret\":\"secret\"}}'",
        registry.address
    );
    fs::write(pool.file("docker-credential-test"), helper).unwrap();
    fs::set_permissions(pool.file("docker-credential-test"), fs::Permissions::from_mode(0o755)).unwrap();
    let host = &*registry.address;
    for (file, stored, opens) in [
        (".docker/config.json", json!({ "auths": { host: { "auth": ENCODED } } }), true),
        (".docker/config.json", json!({ "auths": { host: {} }, "credsStore": "test" }), true),
        (".docker/config.json", json!({ "auths": { host: { "identitytoken": "a+b" } } }), true),
        (".config/containers/auth.json", json!({ "credHelpers": { host: "test" } }), true),
        ("containers/auth.json", json!({ "auths": { format!("{host}/team"): { "auth": ENCODED } } }), true),
        ("containers/auth.json", json!({ "auths": { host: { "auth": "d3Jvbmc6MQ==" } } }), false),
    ] {
        fs::create_dir_all(pool.folder().join(file).parent().unwrap()).unwrap();
        fs::write(pool.file(file), stored.to_string()).unwrap();
        if opens {
            assert_pulls(&pool, &mut pull())
        } else {
            assert_refused(&pool, pull(), "do not open it")
        }
        fs::remove_file(pool.file(file)).unwrap();
    }
    let requests = storage.requests();
    assert!(requests.len() == 15 && requests.iter().all(|request| request.header("authorization").is_empty()));
}

#[test]
fn limits_are_waited_for_and_a_broken_download_goes_on() {
    let pool = TestPool::new();
    for obeys_ranges in [true, false] {
        let (layout, mut count) = (Layout::of(&[heavy_layer("big", 1 << 20), layer("b=2")]), 0);
        let registry = Mock::start(move |request| {
            count += 1;
            let mut request = request.clone();
            if !obeys_ranges {
                let line = std::mem::take(&mut request).line;
                request.line = line;
            }
            let answer = serve(&layout, &request);
            match count {
                1 if obeys_ranges => reply(429, "Retry-After: 1\r\n", b""),
                1 | 2 => reply(503, "Retry-After: 0\r\n", b""),
                4 => Vec::new(),
                6 => answer[..300_000].to_vec(),
                _ => answer,
            }
        });
        let start = Instant::now();
        assert_pulls(&pool, &mut create(&pool, "v", &registry.image(), PLAIN));
        assert!(!obeys_ranges || start.elapsed() > Duration::from_secs(1));
        assert_says(registry.requests()[6].header("range"), "bytes=299");
    }
}

#[test]
fn only_the_layers_that_the_pool_lacks_are_downloaded() {
    let (pool, mut layout) = (TestPool::new(), small());
    let image = layout.image(NATIVE, &[layer("a=1"), layer("b=2"), layer("c=3")]);
    let by_digest = format!("@{}", image["digest"].as_str().unwrap());
    let registry = Mock::start(move |request| serve(&layout, request));
    for (name, version, requests) in [("a", "", 4), ("b", &by_digest, 3), ("c", &by_digest, 2)] {
        create(&pool, name, &(registry.image() + version), PLAIN).succeeds();
        assert_eq!(registry.requests().len(), requests);
    }
    assert_eq!(contents(&pool, "c", "").len(), 3);
}

#[test]
fn a_proxy_is_used_unless_the_host_is_exempt() {
    let pool = TestPool::new();
    let [proxy, registry] = [(); 2].map(|()| Mock::start(|request| serve(&small(), request)));
    let pull = || create(&pool, "v", &registry.image(), PLAIN);
    let url = format!("http://user:secret@{}", proxy.address);
    assert_pulls(&pool, pull().env("http_proxy", &url));
    assert!(registry.requests().is_empty());
    assert_says(proxy.requests()[0].header("proxy-authorization"), ENCODED);
    assert_pulls(&pool, pull().env("HTTP_PROXY", &url).env("NO_PROXY", "a.test, 127.0.0.0/8"));
    assert_pulls(&pool, pull().env("HTTPS_PROXY", &url));
    assert!(proxy.requests().is_empty());
}

#[test]
fn a_bad_registry_is_refused_in_one_line() {
    let pool = TestPool::new();
    let registry = Mock::start(|request| {
        let mut layout = small();
        match request.line.rsplit('/').next().unwrap() {
            "circle" => reply(302, "Location: circle\r\n", b""),
            "file" => reply(302, "Location: file:///etc/passwd\r\n", b""),
            "tomorrow" => reply(429, "Retry-After: 86400\r\n", b""),
            "down" => reply(503, "Retry-After: 0\r\n", b""),
            "huge" => reply(200, "", &vec![b' '; 5 << 20]),
            "page" => reply(200, "", b"<html>"),
            "old" => reply(200, "", br#"{"schemaVersion":1}"#),
            "lie" => reply(200, &format!("Docker-Content-Digest: {}\r\n", digest(b"")), b"{}"),
            name if name == digest(b"") => reply(200, "", b"{}"),
            _ => {
                layout.blobs.insert(digest(&gzip(&layer("b=2"))), gzip(&layer("b=3")));
                serve(&layout, request)
            }
        }
    });
    for (version, why) in [
        (":circle", "redirects more than"),
        (":file", "no URL for HTTP"),
        (":tomorrow", "try again in 86400 s"),
        (":down", "503 Service Unavailable; gave up"),
        (":huge", "larger than 4 MiB"),
        (":page", "malformed"),
        (":old", "schema 1"),
        (":lie", "its digest is"),
        (&format!("@{}", digest(b"")), "its digest is"),
        (":missing", "404 Not Found (not"),
        (":latest", "layer 2: it is damaged"),
    ] {
        assert_refused(&pool, create(&pool, "v", &(registry.image() + version), PLAIN), why);
    }
    registry.requests();
    assert_refused(&pool, create(&pool, "v", &registry.image(), &[]), "--plain-http");
    assert!(registry.requests().is_empty());
    pool.assert_sound();
}

#[test]
fn a_slow_pull_holds_up_nobody_and_leaves_nothing_when_it_is_interrupted() {
    both_ways(|pool| {
        let ((reached, is_waiting), (_release, held)) = (mpsc::channel(), mpsc::channel::<()>());
        let registry = Mock::start(move |request| {
            if request.line.ends_with(&digest(&gzip(&layer("b=2")))) {
                _ = (reached.send(()), held.recv());
            }
            serve(&small(), request)
        });
        let mut pull = create(pool, "slow", &registry.image(), PLAIN).stderr(Stdio::null()).spawn().unwrap();
        is_waiting.recv_timeout(Duration::from_secs(60)).unwrap();
        assert!(pool.names(&[]).is_empty());
        small().write(pool, "image");
        let others =
            ["a", "b", "c"].map(|name| create(pool, name, "oci:image", &[]).stdout(Stdio::null()).spawn().unwrap());
        assert!(others.map(|mut other| other.wait().unwrap().success()) == [true; 3]);
        kill(Pid::from_raw(pull.id() as i32), Signal::SIGINT).unwrap();
        assert!(!pull.wait().unwrap().success());
        assert_eq!(pool.names(&[]).len(), 3 + 1 + 2);
    });
}
