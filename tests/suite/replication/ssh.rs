//! `replicate` through a real sshd on loopback.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::Child;

use super::*;

struct Sshd {
    process: Child,
    /// The command that reaches it, and nothing else.
    ssh: String,
    _folder: TestPool,
}

impl Sshd {
    fn start() -> Self {
        let folder = TestPool::missing();
        let [host_key, key, known, settings] = ["host", "key", "known", "settings"].map(|name| folder.file(name));
        for key in [&host_key, &key] {
            program("ssh-keygen -q -t ed25519 -f").args([key, "-N", ""]).succeeds();
        }
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let (port, programs) = (address.port(), Path::new(BINARY).parent().unwrap().display());
        fs::write(&known, format!("[127.0.0.1]:{port} {}", fs::read_to_string(format!("{host_key}.pub")).unwrap()))
            .unwrap();
        let lines = format!(
            "ListenAddress {address}\nHostKey {host_key}\nAuthorizedKeysFile {key}.pub\nAuthenticationMethods publickey\n\
             StrictModes no\nUsePAM no\nPidFile none\nLogLevel ERROR\nSetEnv PATH={programs}:/usr/bin:/bin\n"
        );
        fs::write(&settings, lines).unwrap();
        // As root, sshd wants the empty folder that its service would make.
        let _ = fs::create_dir_all("/run/sshd");
        let process =
            program("/usr/sbin/sshd -D -f").args([settings, "-E".into(), folder.file("log")]).spawn().unwrap();
        let options =
            format!("-o UserKnownHostsFile={known} -o IdentitiesOnly=yes -o IdentityAgent=none -o BatchMode=yes");
        let sshd = Self { process, ssh: format!("ssh -F none -p {port} -i {key} {options}"), _folder: folder };
        wait_until("sshd listens", || TcpStream::connect(address).is_ok());
        sshd
    }
}

impl Drop for Sshd {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[test]
#[ignore = "needs openssh-server and openssh-client"]
fn it_pushes_and_pulls_goes_on_after_a_break_and_keeps_names_text() {
    let (sshd, from, mut to, back) = (Sshd::start(), source(), TestPool::missing(), TestPool::new());
    let name = "-a b/$(touch x) 'q\"; *";
    to.path = to.folder().join("it's $HOME `id`.img");
    to.run("init", &["--size", "1G"]);
    from.run("rename", &["--", "v", name]);
    write(&from, name, 0, &noise(7, 3 * MIB as usize));
    from.run("snapshot", &["--", &format!("{name}@3")]);
    let destination = format!("127.0.0.1:{}", to.path.display());
    let replicate = |pool: &TestPool, flags: &[&str]| {
        let mut command = pool.command("replicate", &["--json", "--ssh", &sshd.ssh]);
        command.args(flags).args(["--", "-a b", &destination]);
        command
    };
    let streams = |flags: &[&str], pool| sent(&serde_json::from_str(&replicate(pool, flags).succeeds()).unwrap());

    let breaks = format!("stdbuf -o0 head -c {} | softpool", 5 * MIB);
    assert_says(&replicate(&from, &["--remote-command", &breaks]).fails(), "did arrive: 2");
    assert_eq!(to.names(&[]).len(), 3);
    to.assert_sound();
    let server = to.serve();
    assert_eq!(streams(&[], &from), [format!("{name}@3 {name}@2")]);
    assert_eq!(streams(&["--pull"], &back).len(), 3);
    server.stop();
    assert_eq!(streams(&["--pull"], &back), [""; 0]);
    for copy in back.names(&[]) {
        let content = |pool: &TestPool| pool.command("export", &["--", &copy, "-"]).bytes();
        assert!(content(&from) == content(&back) && content(&from) == content(&to), "{copy}");
    }
    assert_says(&to.run("prune", &["/", "--keep-last", "1", "--dry-run"]), &back.file("pool.img"));

    assert_says(&replicate(&from, &["--remote-command", "no-softpool"]).fails(), "not found");
    assert_says(&replicate(&from, &["--remote-command", "echo Welcome; softpool"]).fails(), "prints nothing");
    let command = replicate(&from, &[]);
    drop(sshd);
    assert_says(&{ command }.fails(), "Connection refused");
}

#[test]
fn a_relay_takes_no_command_that_removes() {
    let (pool, request) = (source(), br#"{"Run":{"Discard":{"snapshots":["v@1"]}}}"#);
    let answer = pool.command("relay", &[]).fed(&[b"M\0\0\0", &[request.len() as u8][..], request].concat());
    assert_says(&String::from_utf8_lossy(&answer), "only the commands of replication");
    assert_eq!(pool.names(&[]), ["v", "v@1", "v@2"]);
}
