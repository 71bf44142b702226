//! `attach` and `detach`, as far as they go without the kernel's NBD driver. tests/guest has the rest.

use std::os::unix::fs::MetadataExt;

use serde_json::json;

use crate::support::nbd::Client;
use crate::support::virtqueue::{IOERR, OUT};
use crate::support::vmm::{Kind, Vm};
use crate::support::*;

/// Detaches its sockets, so that no background server outlives a test that fails.
struct Attached<'a>(&'a TestPool, Vec<String>);

impl<'a> Attached<'a> {
    fn to(pool: &'a TestPool) -> Self {
        Self(pool, Vec::new())
    }

    #[track_caller]
    fn add(&mut self, name: &str, flags: &[&str]) -> String {
        let socket = self.0.file(&format!("{}.sock", self.1.len()));
        self.1.push(socket.clone());
        assert_eq!(self.0.run("attach", &[&[name, "--vhost-user", &socket], flags].concat()), format!("{socket}\n"));
        socket
    }
}

impl Drop for Attached<'_> {
    fn drop(&mut self) {
        self.1.iter().for_each(|socket| drop(self.0.command("detach", &[socket]).output()));
    }
}

#[test]
fn a_background_server_lasts_from_the_first_attachment_to_the_last() {
    let pool = TestPool::new();
    let mut attached = Attached::to(&pool);
    assert_says(&pool.command("attach", &["missing", "--vhost-user", "m.sock"]).fails(), "does not exist");
    assert!(!std::fs::exists(pool.file("m.sock")).unwrap());
    ["a", "b"].iter().for_each(|name| pool.create(name, "1M"));
    let (a, b) = (attached.add("a", &[]), attached.add("b", &["--read-only"]));
    assert_says(&pool.command("serve", &["--listen", "unix:n.sock"]).fails(), "background server");
    assert_says(&pool.command("remove", &["a"]).fails(), &a);
    assert_says(&pool.run("list", &[]), &format!("[{b} (ro)]"));
    assert_says(&pool.run("status", &[]), &a);
    assert_eq!(pool.volume("a")["attached"][0]["socket"], a);

    let mut vm = Vm::start(&a, Kind::Qemu, 1);
    vm.queues[0].write(0, &[1; 512]);
    assert_eq!(Vm::start(&b, Kind::Qemu, 1).queues[0].status_of(OUT, 0, &[1; 512], 0), IOERR);
    assert_says(&pool.command("detach", &["a"]).fails(), "in use by a VM");
    drop(vm);
    pool.run("rename", &["a", "c"]);
    assert_eq!(pool.json("detach", &["c"]), json!({ "name": "a", "detached": [a] }));
    assert!(!std::fs::exists(&a).unwrap() && pool.json("status", &[])["serving"] == true);
    assert_says(&pool.command("detach", &["c"]).fails(), "not attached");
    pool.run("detach", &["./1.sock"]);
    assert_eq!((&pool.json("status", &[])["serving"], pool.content("c")[0]), (&false.into(), 1));
    pool.assert_sound();
}

#[test]
fn many_at_once_find_one_server_and_scratch_clones_leave_nothing() {
    let pool = TestPool::new();
    pool.import("v", &noise(1, MIB as usize));
    pool.run("snapshot", &["v@clean"]);
    let before = pool.space("used");
    std::thread::scope(|scope| {
        for job in 0..8 {
            let pool = &pool;
            scope.spawn(move || {
                for round in 0..4 {
                    let socket = pool.file(&format!("{job}-{round}.sock"));
                    let _attached = Attached(pool, vec![socket.clone()]);
                    pool.run("attach", &["v@clean", "--scratch", "--vhost-user", &socket]);
                    let (mut vm, data) = (Vm::start(&socket, Kind::Qemu, 1), noise(job, 2 * BLOCK as usize));
                    assert!(vm.queues[0].read(0, 4096) == noise(1, MIB as usize)[..4096]);
                    vm.queues[0].write(512, &data);
                    assert!(vm.queues[0].read(512, data.len()) == data);
                    drop(vm);
                    pool.run("detach", &[&socket]);
                }
            });
        }
    });
    pool.assert_sound();
    assert!(pool.space("used") <= before + 4 * 4096, "{} after {before}", pool.space("used"));
    assert!(pool.names(&[]) == ["v", "v@clean"] && pool.content("v") == noise(1, MIB as usize));
}

#[test]
fn a_scratch_clones_flush_needs_no_device_flush() {
    let pool = TestPool::new();
    pool.create("v", "1M");
    let (_server, mut attached) = (pool.serve(), Attached::to(&pool));
    let flushes = [&["--scratch"][..], &[]].map(|flags| {
        let (mut vm, before) = (Vm::start(&attached.add("v", flags), Kind::Qemu, 1), pool.space("device_flushes"));
        for _ in 0..200 {
            vm.queues[0].write(0, &[1; 4096]);
            vm.queues[0].flush();
        }
        pool.space("device_flushes") - before
    });
    assert!(flushes[0] < 50 && flushes[1] >= 200, "{flushes:?}");
}

#[test]
fn a_volume_is_attached_for_one_writer_unless_it_is_shared() {
    let pool = TestPool::new();
    pool.create("v", "1M");
    let (server, mut attached) = (pool.serve(), Attached::to(&pool));
    let refusal = || pool.command("attach", &["v", "--vhost-user", "refused.sock"]).fails();
    let client = Client::simple(&server.socket, "v");
    assert_says(&refusal(), "is being written by uid");
    client.disconnect();
    let first = attached.add("v", &[]);
    assert_says(&refusal(), &first);
    let scratch = [(); 2].map(|()| attached.add("v", &["--scratch"]));
    pool.run("mark", &["v", "--shared"]);
    attached.add("v", &[]);
    assert_eq!(pool.json("detach", &["v"])["detached"].as_array().unwrap().len(), 2);
    assert_says(&pool.command("detach", &["v"]).fails(), &scratch[1]);
}

#[test]
#[ignore = "needs root"]
fn a_user_makes_sockets_with_its_own_rights_and_is_told_what_needs_root() {
    let pool = TestPool::new();
    pool.create("v", "1M");
    std::os::unix::fs::chown(&pool.path, Some(65534), None).unwrap();
    for (verb, arguments) in [("attach", &["v"][..]), ("mount", &["v", "."])] {
        assert_says(&pool.command_as(65534, verb, arguments).fails(), "only root can");
    }
    let _server = pool.serve();
    pool.command_as(65534, "attach", &["v", "--vhost-user", "v.sock"]).succeeds();
    assert_eq!(std::fs::metadata(pool.file("v.sock")).unwrap().uid(), 65534);
    program("chmod 644").arg(&pool.path).succeeds();
    assert_says(
        &pool.command_as(65533, "attach", &["v", "--scratch", "--vhost-user", "s.sock"]).fails(),
        "permission denied",
    );
    assert_says(&pool.command_as(65533, "detach", &["v"]).fails(), "permission denied");
    pool.command_as(65533, "attach", &["v", "--read-only", "--vhost-user", "r.sock"]).succeeds();
    assert_says(&softpool().args(["umount", "/"]).fails(), "no volume is mounted");
}
