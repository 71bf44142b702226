//! A stand-in for systemd: a listening socket to pass on, a notify socket and a file descriptor store.
#![allow(unsafe_code)]

use std::io::IoSliceMut;
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::{UnixDatagram, UnixListener};
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::{Arc, Mutex};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg};

use super::{BINARY, Server, TestPool, wait_until};

#[derive(Default)]
struct State {
    lines: Vec<String>,
    store: Vec<(String, OwnedFd)>,
}

pub struct Manager {
    listener: OwnedFd,
    notify: UnixDatagram,
    state: Arc<Mutex<State>>,
    /// Changes to the servers' environment. `None` unsets.
    pub environment: Vec<(&'static str, Option<String>)>,
}

impl Manager {
    pub fn new(pool: &TestPool) -> Self {
        let listener = UnixListener::bind(pool.file("nbd.sock")).unwrap().into();
        let (notify, state) = (UnixDatagram::bind(pool.file("notify")).unwrap(), Arc::<Mutex<State>>::default());
        let (socket, shared) = (notify.try_clone().unwrap(), state.clone());
        std::thread::spawn(move || while receive(&socket, &shared) {});
        Self { listener, notify, state, environment: Vec::new() }
    }

    /// Starts a server with the listening socket and the store, and waits until it is ready.
    pub fn start(&self, pool: &TestPool, flags: &[&str], watchdog_microseconds: Option<u64>) -> Server {
        let ready = self.count("READY=1");
        let server = self.spawn(pool, flags, watchdog_microseconds);
        wait_until("the server is ready", || self.count("READY=1") > ready);
        server
    }

    /// The same, without the wait.
    pub fn spawn(&self, pool: &TestPool, flags: &[&str], watchdog_microseconds: Option<u64>) -> Server {
        let state = self.state.lock().unwrap();
        let stored = state.store.iter().map(|(name, fd)| (name.as_str(), fd));
        let (names, fds): (Vec<&str>, Vec<&OwnedFd>) = [("nbd", &self.listener)].into_iter().chain(stored).unzip();
        // Copies above the numbers that they will get, so that none overwrites another.
        let lifted = fds.iter().map(|fd| own(fcntl(fd, FcntlArg::F_DUPFD_CLOEXEC(200)).unwrap())).collect::<Vec<_>>();
        let mut command = Command::new("sh");
        command.args(["-c", "LISTEN_PID=$$ exec \"$@\"", "sh", BINARY, "serve"]).arg(&pool.path).args(flags);
        command.current_dir(pool.folder()).env("NOTIFY_SOCKET", pool.file("notify")).env("FDSTORE", "64");
        command.env("LISTEN_FDS", names.len().to_string()).env("LISTEN_FDNAMES", names.join(":"));
        command
            .env_remove("WATCHDOG_PID")
            .envs(watchdog_microseconds.map(|limit| ("WATCHDOG_USEC", limit.to_string())));
        drop(state);
        for (name, value) in &self.environment {
            command.env_remove(name).envs(value.as_ref().map(|value| (name, value)));
        }
        // SAFETY: the child only duplicates descriptors that the closure keeps open.
        unsafe {
            command.pre_exec(move || {
                lifted
                    .iter()
                    .zip(3..)
                    .try_for_each(|(fd, to)| nix::Error::result(libc::dup2(fd.as_raw_fd(), to)).map(drop))?;
                Ok(())
            });
        }
        Server::spawn(command, pool.folder())
    }

    /// How many lines have begun with `start`.
    pub fn count(&self, start: &str) -> usize {
        self.state.lock().unwrap().lines.iter().filter(|line| line.starts_with(start)).count()
    }

    pub fn stored(&self) -> usize {
        self.state.lock().unwrap().store.len()
    }

    /// Copies of all that is stored.
    pub fn copy_store(&self) -> Vec<(String, OwnedFd)> {
        self.state.lock().unwrap().store.iter().map(|(name, fd)| (name.clone(), fd.try_clone().unwrap())).collect()
    }

    /// With nothing, this is what systemd does when the unit stops for good.
    pub fn replace_store(&self, store: Vec<(String, OwnedFd)>) {
        self.state.lock().unwrap().store = store;
    }
}

impl Drop for Manager {
    fn drop(&mut self) {
        let _ = self.notify.shutdown(std::net::Shutdown::Both);
    }
}

fn own(fd: RawFd) -> OwnedFd {
    // SAFETY: the callers pass a descriptor that the kernel has just made for them.
    unsafe { OwnedFd::from_raw_fd(fd) }
}

fn receive(socket: &UnixDatagram, state: &Mutex<State>) -> bool {
    let (mut bytes, mut space) = ([0; 4096], nix::cmsg_space!([RawFd; 8]));
    let mut parts = [IoSliceMut::new(&mut bytes)];
    let message = recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut space), MsgFlags::MSG_CMSG_CLOEXEC).unwrap();
    let rights = |control| if let ControlMessageOwned::ScmRights(fds) = control { fds } else { Vec::new() };
    let (length, fds): (_, Vec<_>) = (message.bytes, message.cmsgs().unwrap().flat_map(rights).map(own).collect());
    let lines: Vec<&str> = str::from_utf8(&bytes[..length]).unwrap().lines().collect();
    let name = lines.iter().find_map(|line| line.strip_prefix("FDNAME=")).unwrap_or("stored");
    let mut state = state.lock().unwrap();
    if lines.contains(&"FDSTORE=1") {
        state.store.extend(fds.into_iter().map(|fd| (name.into(), fd)));
    } else if lines.contains(&"FDSTOREREMOVE=1") {
        state.store.retain(|(stored, _)| stored != name);
    }
    state.lines.extend(lines.into_iter().map(String::from));
    length > 0
}
