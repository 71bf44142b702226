//! `softpool relay` on another host, behind ssh.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, SeekFrom};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

use super::failure::{About, Failure, Outcome};
use crate::commands::{self, Relayed, quoted};
use crate::device::Location;

/// How long ssh may take to end by itself.
const PARTING_TIME: Duration = Duration::from_secs(3);
const LAST_WORDS: u64 = 1000;

/// How to reach a pool on another host.
pub(super) struct Route {
    pub ssh: String,
    pub host: String,
    pub program: String,
    pub pool: String,
}

/// The process `ssh`. It is ended when this is dropped.
pub(super) struct Tunnel {
    child: Child,
    socket: UnixStream,
    /// A file, which unlike a pipe cannot fill up, or be held open by a master that outlives the connection.
    stderr: File,
}

impl Route {
    pub fn name(&self) -> String {
        format!("{}:{}", self.host, self.pool)
    }

    fn spawn(&self) -> io::Result<Tunnel> {
        let (socket, far) = UnixStream::pair()?;
        let stderr = File::from(nix::sys::memfd::memfd_create("ssh", nix::sys::memfd::MFdFlags::MFD_CLOEXEC)?);
        // The command starts in the home folder, and a quoted `~` would not lead there.
        let pool = self.pool.strip_prefix("~/").map_or(self.pool.clone(), |rest| format!("./{rest}"));
        let child = Command::new("/bin/sh")
            .args(["-c", &format!("{} \"$@\"", self.ssh), "sh", &self.host])
            .arg(format!("{} relay -- {}", self.program, quoted(pool)))
            .stdin(OwnedFd::from(far.try_clone()?))
            .stdout(OwnedFd::from(far))
            .stderr(stderr.try_clone()?)
            .spawn()?;
        Ok(Tunnel { child, socket, stderr })
    }

    pub fn connect(&self) -> Outcome<(Relayed, Tunnel)> {
        let mut tunnel = self.spawn().about("cannot run ssh")?;
        match Relayed::greeted(tunnel.socket.try_clone().about(self.name())?).about(self.name())? {
            Some(relayed) => Ok((relayed, tunnel)),
            None => Err(Failure(format!("{}: cannot run softpool there: {}", self.name(), tunnel.last_words()))),
        }
    }
}

impl Tunnel {
    fn end(&mut self) -> Option<ExitStatus> {
        let _ = self.socket.shutdown(Shutdown::Both);
        let start = Instant::now();
        while matches!(self.child.try_wait(), Ok(None)) && start.elapsed() < PARTING_TIME {
            std::thread::sleep(Duration::from_millis(2));
        }
        let _ = self.child.kill();
        self.child.wait().ok()
    }

    /// Why the far end has left, as far as can be told.
    pub fn last_words(&mut self) -> String {
        let (status, mut words) = (self.end(), Vec::new());
        let length = self.stderr.metadata().map_or(0, |file| file.len());
        let _ = self.stderr.seek(SeekFrom::Start(length.saturating_sub(LAST_WORDS)));
        let _ = (&self.stderr).take(LAST_WORDS).read_to_end(&mut words);
        match String::from_utf8_lossy(&words).split_whitespace().collect::<Vec<_>>().join(" ") {
            words if words.is_empty() => format!("ssh ended ({})", status.unwrap_or_default()),
            words => words,
        }
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.end();
    }
}

/// The far end.
pub(super) fn relay(pool: &Location) -> Outcome {
    // Past the standard streams' own buffers, which look for ends of lines.
    let serve = || {
        let [input, output] = [io::stdin().as_fd().try_clone_to_owned()?, io::stdout().as_fd().try_clone_to_owned()?];
        commands::relay(pool, BufReader::new(File::from(input)), BufWriter::new(File::from(output)))
    };
    serve().about(pool)
}
