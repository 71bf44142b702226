//! A child process that undoes a step if its parent is killed, however that happens.
#![allow(unsafe_code)]

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::sys::signal::SigSet;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, fork, setsid};

pub(super) struct Guardian {
    /// The child reads the end of this when the parent has finished, or died.
    pub link: UnixStream,
    child: Option<Pid>,
}

/// # Safety
/// Nothing may use the other descriptors afterwards, or close them again.
unsafe fn close_all_but(kept: &mut [RawFd]) {
    let mut first: RawFd = 0;
    kept.sort_unstable();
    for next in kept.iter().copied().chain([RawFd::MAX]) {
        if next > first {
            // SAFETY: as the caller promises.
            unsafe { libc::syscall(libc::SYS_close_range, first, next - 1, 0) };
        }
        first = first.max(next.saturating_add(1));
    }
}

impl Guardian {
    /// Runs `work` in a child that has no descriptors but `kept`, and that no signal to the group reaches.
    /// No other thread may be holding a lock that `work` takes.
    pub(super) fn spawn(kept: &[RawFd], work: impl FnOnce(&UnixStream) -> bool) -> io::Result<Self> {
        let (link, far) = UnixStream::pair()?;
        let mut kept = [kept, &[far.as_raw_fd()]].concat();
        // SAFETY: the C library keeps its allocator usable across a fork, and the caller vouches for other locks.
        if let ForkResult::Parent { child } = unsafe { fork() }? {
            drop(far);
            let guardian = Self { link, child: Some(child) };
            // Until the child has left the group, one signal would kill both.
            (&guardian.link).read_exact(&mut [0]).map_err(|_| io::Error::other("its guardian process was killed"))?;
            return Ok(guardian);
        }
        let _ = (SigSet::all().thread_block(), setsid(), nix::sys::prctl::set_name(c"guardian"));
        // SAFETY: the owners of the descriptors are never dropped, since this process ends without returning.
        unsafe {
            close_all_but(&mut kept);
            let _ = (&far).write(&[0]);
            libc::_exit(i32::from(!work(&far)))
        }
    }

    /// Returns what `work` did, unless the child has been killed.
    pub(super) fn finish(&mut self) -> Option<bool> {
        let _ = self.link.shutdown(std::net::Shutdown::Write);
        match waitpid(self.child.take()?, None) {
            Ok(WaitStatus::Exited(_, code)) => Some(code == 0),
            _ => None,
        }
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        self.finish();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_left_the_group_before_the_step_that_it_guards_can_begin() {
        for _ in 0..20 {
            let mut guardian = Guardian::spawn(&[], |mut link| link.read(&mut [0]).is_ok_and(|n| n == 0)).unwrap();
            assert_eq!(nix::unistd::getpgid(guardian.child).ok(), guardian.child);
            assert_eq!(guardian.finish(), Some(true));
        }
    }
}
