//! A pool in a temporary folder.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

use super::{BINARY, Run, Server, program, softpool};

pub struct TestPool {
    pub path: PathBuf,
    folder: TempDir,
}

impl TestPool {
    /// An empty pool of 4 GiB.
    pub fn new() -> Self {
        Self::sized("4G")
    }

    pub fn sized(size: &str) -> Self {
        let pool = Self::missing();
        pool.run("init", &["--size", size]);
        pool
    }

    /// Only the folder: `path` does not exist yet.
    pub fn missing() -> Self {
        // /tmp is often in memory, and target/ may be too deep for a socket's path.
        let folder = tempfile::Builder::new().prefix("softpool-").tempdir_in("/var/tmp").unwrap();
        Self { path: folder.path().join("pool.img"), folder }
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// The path of `name` beside the pool.
    pub fn file(&self, name: &str) -> String {
        self.folder().join(name).into_os_string().into_string().unwrap()
    }

    /// `softpool VERB POOL ARGUMENTS`, in the pool's folder. The verb may be two words.
    pub fn command(&self, verb: &str, arguments: &[&str]) -> Command {
        let mut command = softpool();
        command.current_dir(self.folder()).args(verb.split(' ')).arg(&self.path).args(arguments);
        command
    }

    /// The same as another user, who gets the use of the folder. It takes root.
    pub fn command_as(&self, user: u32, verb: &str, arguments: &[&str]) -> Command {
        fs::set_permissions(self.folder(), fs::Permissions::from_mode(0o1777)).unwrap();
        if !self.folder().join("softpool").exists() {
            program("install -m 755").arg(BINARY).arg(self.folder()).succeeds();
        }
        let mut command = program("prlimit --memlock=8388608 setpriv --clear-groups");
        command.args([format!("--reuid={user}"), format!("--regid={user}"), self.file("softpool")]);
        command.current_dir(self.folder()).args(verb.split(' ')).arg(&self.path).args(arguments);
        command
    }

    #[track_caller]
    pub fn run(&self, verb: &str, arguments: &[&str]) -> String {
        self.command(verb, arguments).succeeds()
    }

    #[track_caller]
    pub fn json(&self, verb: &str, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.command(verb, arguments).arg("--json").succeeds()).unwrap()
    }

    /// Makes a volume with no file system.
    #[track_caller]
    pub fn create(&self, name: &str, size: &str) {
        self.run("create", &[name, "--size", size, "--fs", "none"]);
    }

    /// Serves on a Unix socket in the pool's folder.
    #[track_caller]
    pub fn serve(&self) -> Server {
        self.serve_with(&[])
    }

    #[track_caller]
    pub fn serve_with(&self, arguments: &[&str]) -> Server {
        Server::start(self.command("serve", arguments), self.folder())
    }

    /// The idle pool must have neither damage nor leaks.
    #[track_caller]
    pub fn assert_sound(&self) {
        let report = self.json("check", &[]);
        assert_eq!((&report["damage"], &report["leaked_bytes"]), (&Value::Array(vec![]), &0.into()), "{report}");
    }
}
