//! A running `softpool serve`.

use std::fs::{self, File};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::wait_until;

/// Killed when dropped. A failing test prints its log.
pub struct Server {
    pub socket: PathBuf,
    child: Child,
    log: PathBuf,
}

impl Server {
    /// Runs `command` with `--listen` on nbd.sock in `folder`, and waits until that accepts.
    #[track_caller]
    pub fn start(mut command: Command, folder: &Path) -> Self {
        command.arg("--listen").arg(format!("unix:{}", folder.join("nbd.sock").display()));
        let mut server = Self::spawn(command, folder);
        wait_until("the server listens", || {
            assert_eq!(server.child.try_wait().unwrap(), None, "the server ended");
            UnixStream::connect(&server.socket).is_ok()
        });
        server
    }

    /// Runs `command` as it is, and does not wait.
    pub fn spawn(mut command: Command, folder: &Path) -> Self {
        let log = folder.join("server.log");
        let output = File::create(&log).unwrap();
        command.stdout(output.try_clone().unwrap()).stderr(Stdio::from(output));
        Self { socket: folder.join("nbd.sock"), child: command.spawn().unwrap(), log }
    }

    pub fn uri(&self, export: &str) -> String {
        format!("nbd+unix:///{export}?socket={}", self.socket.display())
    }

    /// What it has written to stdout and stderr.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.pid() as i32), signal).unwrap();
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the server ends", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    /// Sends SIGTERM; it must exit with 0.
    #[track_caller]
    pub fn stop(mut self) {
        self.signal(Signal::SIGTERM);
        assert_eq!(self.wait().code(), Some(0));
    }

    /// Sends SIGKILL.
    pub fn kill(self) {}
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("the server's log:\n{}", self.log());
        }
    }
}
