//! STARTTLS and client certificates, with libnbd and qemu.

use std::fs;
use std::process::Command;

use crate::access::{reload, serve_configured};
use crate::support::nbd::*;
use crate::support::{Run, Server, TestPool, noise, wait_until};

const TLS: &str = "[tls]\ncertificate = \"server/cert.pem\"\nkey = \"server/key.pem\"\n";
const RULES: &str = r#"client-ca = "ca/cert.pem"
[[access]]
certificate = "runner"
folder = "ci"
mode = "read-write"
[[access]]
certificate = "backup.example"
folder = "/"
mode = "read-only"
"#;

/// Makes FOLDER/cert.pem and key.pem, with the copies that libnbd and qemu look for.
fn issue(pool: &TestPool, folder: &str, name: &str, alternative: &str, authority: Option<&str>) {
    fs::create_dir_all(pool.file(folder)).unwrap();
    let mut openssl = Command::new("openssl");
    openssl.current_dir(pool.file(folder)).args(["req", "-x509", "-nodes", "-days", "2", "-newkey", "ec"]);
    openssl.args(["-pkeyopt", "ec_paramgen_curve:P-256", "-keyout", "key.pem", "-out", "cert.pem"]);
    openssl.args(["-subj", &format!("/O=runner/CN={name}")]);
    if let Some(authority) = authority {
        openssl.args(["-CA", &format!("../{authority}/cert.pem"), "-CAkey", &format!("../{authority}/key.pem")]);
        openssl.args(["-addext", "basicConstraints=CA:FALSE", "-addext", &format!("subjectAltName=DNS:{alternative}")]);
    }
    openssl.succeeds();
    for (from, to) in
        [("cert.pem", "client-cert.pem"), ("key.pem", "client-key.pem"), ("../ca/cert.pem", "ca-cert.pem")]
    {
        fs::copy(pool.file(&format!("{folder}/{from}")), pool.file(&format!("{folder}/{to}"))).unwrap();
    }
}

fn pool_with_certificates() -> TestPool {
    let pool = TestPool::new();
    ["ci/a", "secret"].iter().for_each(|name| pool.create(name, "40M"));
    issue(&pool, "ca", "authority", "", None);
    issue(&pool, "other-ca", "authority", "", None);
    issue(&pool, "server", "localhost", "localhost", Some("ca"));
    issue(&pool, "runner", "runner", "runner.example", Some("ca"));
    issue(&pool, "backup", "nightly", "backup.example", Some("ca"));
    issue(&pool, "impostor", "runner", "runner.example", Some("other-ca"));
    fs::create_dir(pool.file("anonymous")).unwrap();
    fs::copy(pool.file("ca/cert.pem"), pool.file("anonymous/ca-cert.pem")).unwrap();
    pool
}

/// Runs Python in nbdsh, with `h` connected to `export` under TLS as `who`.
fn libnbd(pool: &TestPool, server: &Server, who: &str, export: &str, script: &str) -> Result<String, String> {
    let (certificates, socket) = (pool.file(who), &server.socket);
    let connect = format!(
        "h.set_tls(nbd.TLS_REQUIRE); h.set_tls_certificates({certificates:?}); h.set_tls_verify_peer(False); \
         h.set_export_name({export:?}); h.connect_unix({socket:?})"
    );
    // The module belongs to the system's Python, which need not be the first on the path.
    let mut nbdsh = Command::new("/usr/bin/python3");
    nbdsh.args(["-m", "nbd"]);
    let output =
        nbdsh.current_dir(pool.folder()).args(["-c", &connect, "-c", script, "-c", "h.shutdown()"]).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn qemu(pool: &TestPool, server: &Server, who: &str, arguments: &[&str]) -> Command {
    let credentials = format!("tls-creds-x509,id=tls,endpoint=client,dir={}", pool.file(who));
    let socket = server.socket.display();
    let image =
        format!("driver=nbd,server.type=unix,server.path={socket},export=ci/a,tls-creds=tls,tls-hostname=localhost");
    let mut command = Command::new("qemu-img");
    command.current_dir(pool.folder()).args(["convert", "--object", &credentials]);
    command.args(arguments.iter().map(|word| word.replace("IMAGE", &image)));
    command
}

#[test]
#[ignore = "needs openssl, nbdsh and qemu-img"]
fn certificates_decide_who_reads_and_writes() {
    let pool = pool_with_certificates();
    let server = serve_configured(&pool, &format!("{TLS}{RULES}"), &[]);
    let data = noise(1, 40 << 20);
    fs::write(pool.file("in"), &data).unwrap();
    qemu(&pool, &server, "runner", &["-n", "-W", "-f", "raw", "in", "--target-image-opts", "IMAGE"]).succeeds();
    qemu(&pool, &server, "backup", &["--image-opts", "IMAGE", "out"]).succeeds();
    assert!(fs::read(pool.file("out")).unwrap() == data);
    assert!(!qemu(&pool, &server, "impostor", &["--image-opts", "IMAGE", "out"]).output().unwrap().status.success());

    let run = |who, export, script| libnbd(&pool, &server, who, export, script);
    let largest = "d = open('in', 'rb').read(32 << 20); h.pwrite(d, 3); print(h.pread(len(d), 3) == d)";
    assert_eq!(run("runner", "ci/a", largest).unwrap(), "True\n");
    assert_eq!(run("backup", "secret", "print(h.is_read_only())").unwrap(), "True\n");
    assert!(run("runner", "secret", "").unwrap_err().contains("policy"));
    assert!(run("impostor", "ci/a", "").is_err() && run("anonymous", "ci/a", "").is_err());
    let reasons = ["(runner): no rule allows", "TLS failed: invalid peer certificate", "sent no certificates"];
    wait_until("the reasons are logged", || reasons.iter().all(|reason| server.log().contains(reason)));

    let mut plain = Client::connect(&server.socket);
    for option in [OPT_LIST, OPT_STRUCTURED_REPLY, OPT_GO, 99] {
        assert_eq!(plain.option(option, b"").unwrap_err().0, ERR_TLS_REQD);
    }
    plain.send_option(OPT_EXPORT_NAME, b"ci/a");
    plain.assert_closed();
    server.stop();
}

#[test]
#[ignore = "needs openssl and nbdsh"]
fn optional_tls_serves_both_kinds_and_certificates_reload() {
    let pool = pool_with_certificates();
    let optional = format!("{TLS}mode = \"optional\"\n");
    let server = serve_configured(&pool, &optional, &[]);
    Client::simple(&server.socket, "ci/a").write(0, b"plain");
    let read = |who| libnbd(&pool, &server, who, "ci/a", "print(h.pread(5, 0).decode())");
    assert_eq!(read("anonymous").unwrap(), "plain\n");

    reload(&pool, &server, &format!("{optional}{RULES}"), "reloaded");
    assert_eq!(Client::connect(&server.socket).go("ci/a").unwrap_err().0, ERR_TLS_REQD);
    let mut plain = Client::connect(&server.socket);
    plain.option(OPT_STRUCTURED_REPLY, b"").unwrap();
    assert_eq!(plain.ask(OPT_INFO, "ci/a", &[]).unwrap_err().0, ERR_TLS_REQD);
    for option in [OPT_LIST_META_CONTEXT, OPT_SET_META_CONTEXT] {
        assert_eq!(plain.contexts(option, "ci/a", &["base:allocation"]).unwrap_err().0, ERR_POLICY);
    }
    assert!(read("runner").is_ok() && read("impostor").is_err());
    reload(&pool, &server, &format!("{optional}{RULES}").replace("server/key", "runner/key"), "keeping the old");
    assert!(read("runner").is_ok());
    reload(&pool, &server, &format!("{optional}{RULES}").replace("\"ca/", "\"other-ca/"), "reloaded");
    assert!(read("runner").is_err() && read("impostor").is_ok());

    let exposed = ["--config", "serve.toml", "--listen", "0.0.0.0:0", "--check-config"];
    assert!(pool.command("serve", &exposed).fails().contains("--insecure"));
    pool.command("serve", &exposed).args(["--tls", "required"]).succeeds();
}

#[test]
fn unusable_tls_settings_are_named() {
    let pool = TestPool::missing();
    let check = |flags: &[&str]| pool.command("serve", flags).arg("--check-config").fails();
    assert!(check(&["--tls", "required"]).contains("needs a certificate"));
    fs::write(pool.file("junk"), "junk").unwrap();
    assert!(check(&["--tls-certificate", "junk", "--tls-key", "junk"]).contains("junk: cannot use it as the TLS key"));
    fs::write(pool.file("rules"), RULES.split_once('\n').unwrap().1).unwrap();
    assert!(check(&["--config", "rules"]).contains("client-ca"));
}
