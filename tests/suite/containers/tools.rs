//! Against umoci, skopeo and Debian's registry.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Stdio};

use super::build::*;
use super::*;
use crate::tars::{shell, tree};

struct Unmount<'a>(&'a TestPool);

impl Drop for Unmount<'_> {
    fn drop(&mut self) {
        _ = Command::new("umount").arg(self.0.file("ours")).status();
    }
}

/// Compares the volume with the tree in `bundle`, and then removes it and its layers.
#[track_caller]
fn assert_as_umoci(pool: &TestPool, volume: &str) {
    pool.run("export", &[volume, "raw"]);
    shell(pool, "e2fsck -fn raw; mkdir -p ours; mount -o loop,ro raw ours");
    let _mount = Unmount(pool);
    let [mut ours, theirs] = ["ours", "bundle/rootfs"].map(|top| tree::describe(Path::new(&pool.file(top))));
    assert_eq!(Vec::from_iter(ours.keys()), Vec::from_iter(theirs.keys()));
    // umoci leaves the present time on a folder that a later whiteout of the same layer has cleared.
    let is_cleared = |path: &Path| ["opaque/listed", "opaque/sub", "again"].iter().any(|name| path.ends_with(name));
    for (path, facts) in ours.iter_mut().filter(|(path, _)| is_cleared(path)) {
        facts.modified = theirs[path].modified;
    }
    theirs.iter().for_each(|(path, facts)| assert_eq!(ours[path], *facts, "{path:?}"));
    pool.run("remove", &[volume]);
    pool.run("remove", &[".layers", "--snapshots"]);
}

#[test]
#[ignore = "needs umoci, skopeo, e2fsprogs and root"]
fn every_transport_gives_what_umoci_unpacks() {
    let pool = TestPool::new();
    Layout::of(&tricky()).write(&pool, "image");
    // Real files, and layers as umoci itself writes them.
    shell(
        &pool,
        "umoci unpack --image image:latest bundle; cp -a /usr/share/doc/e2fsprogs /usr/sbin/e2* bundle/rootfs/usr
        rm -r bundle/rootfs/opaque/sub bundle/rootfs/kept; umoci repack --image image:latest bundle; rm -r bundle
        umoci insert --opaque --image image:latest /etc/skel /again; umoci unpack --image image:latest bundle
        copy() { skopeo --insecure-policy copy -q oci:image:latest \"$@\"; }
        copy oci-archive:oci.tar:t; copy docker-archive:docker.tar:app:1
        copy oci:zstd:t --dest-compress --dest-compress-format zstd",
    );
    for (image, size) in
        [("oci:image", "64G"), ("oci-archive:oci.tar", "3G"), ("docker.tar", "32M"), ("oci:zstd:t", "1G")]
    {
        create(&pool, "v", image, &["--size", size]).succeeds();
        assert_as_umoci(&pool, "v");
    }
    // From the layers of a smaller volume.
    Layout::of(&tricky()[..1]).write(&pool, "base");
    create(&pool, "base", "oci:base", &["--size", "16M"]).succeeds();
    create(&pool, "v", "oci:image", &[]).succeeds();
    assert_eq!(pool.names(&["--label", "layer.number=1"]).len(), 1);
    assert_as_umoci(&pool, "v");
}

struct Registry(Child);

impl Drop for Registry {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
#[ignore = "needs docker-registry, umoci, skopeo, openssl, e2fsprogs and root"]
fn a_real_registry_is_pulled_from_with_tls_and_a_password() {
    let pool = TestPool::new();
    Layout::of(&tricky()).write(&pool, "image");
    let host = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let settings = format!(
        "{{version: 0.1, storage: {{filesystem: {{rootdirectory: store}}}}, auth: {{htpasswd: {{realm: r, path: users}}}}, \
         http: {{addr: '{host}', tls: {{certificate: cert.pem, key: key.pem}}}}}}"
    );
    fs::write(pool.file("registry.yml"), settings).unwrap();
    // `secret`, by bcrypt.
    fs::write(pool.file("users"), "user:$2b$04$kqWQau7N5vuj7agvFX1J..Fd5xyfLPPQGd7sCLFvKwe7T2uzVgemi\n").unwrap();
    shell(
        &pool,
        "new() { openssl req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:P-256 \"$@\"; }
        new -subj /CN=ca -keyout ca.key -out ca.crt
        new -subj /CN=registry -keyout key.pem -out cert.pem -CA ca.crt -CAkey ca.key \
            -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1",
    );
    let mut server = program("docker-registry serve registry.yml");
    let _registry =
        Registry(server.current_dir(pool.folder()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
    wait_until("the registry listens", || TcpStream::connect(&host).is_ok());
    shell(
        &pool,
        &format!(
            "umoci unpack --image image:latest bundle; export NO_PROXY=127.0.0.1
            skopeo login --authfile auth.json --tls-verify=false -u user -p secret {host}
            for format in oci v2s2; do
                skopeo --insecure-policy copy -q --authfile auth.json --dest-tls-verify=false --format $format \
                    oci:image:latest docker://{host}/app:$format
            done"
        ),
    );
    let pull = |tag: &str| create(&pool, "v", &format!("docker://{host}/app:{tag}"), &["--size", "64M"]);
    assert_refused(&pool, pull("oci"), "certs.d");
    shell(&pool, &format!("install -D -t .config/containers/certs.d/{host} ca.crt"));
    assert_refused(&pool, pull("oci"), "no credentials are stored");
    shell(&pool, "install -D -t containers auth.json");
    assert_refused(&pool, pull("other"), "manifest unknown");
    for tag in ["oci", "v2s2"] {
        pull(tag).succeeds();
        assert_as_umoci(&pool, "v");
    }
}
