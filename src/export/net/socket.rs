//! A client's socket, whose calls never wait, whatever its mode.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use nix::poll::{PollFd, PollFlags, PollTimeout};
use nix::sys::socket::{self, MsgFlags, Shutdown, sockopt};

#[derive(Clone, Copy)]
pub(crate) struct Socket<'a>(pub &'a OwnedFd);

impl Socket<'_> {
    /// Whether the peer will send nothing more than what has arrived.
    pub(crate) fn has_hung_up(self) -> bool {
        let mut fds = [PollFd::new(self.0.as_fd(), PollFlags::from_bits_retain(libc::POLLRDHUP))];
        nix::poll::poll(&mut fds, PollTimeout::ZERO) == Ok(1)
    }

    /// Has the kernel end a TCP connection whose peer has been silent for `seconds`, so that it lets go of its volume.
    pub(crate) fn limit_silence(self, seconds: u32) -> io::Result<()> {
        socket::setsockopt(self.0, sockopt::KeepAlive, &true)?;
        socket::setsockopt(self.0, sockopt::TcpKeepIdle, &seconds.div_ceil(2))?;
        socket::setsockopt(self.0, sockopt::TcpKeepInterval, &seconds.div_ceil(12))?;
        // Keepalive rests while a reply is unacknowledged. This covers that, and also replaces the count of probes.
        Ok(socket::setsockopt(self.0, sockopt::TcpUserTimeout, &(seconds * 1000))?)
    }

    /// Gives a Unix socket room for large requests and replies.
    pub(crate) fn widen(self) -> io::Result<()> {
        const SEND_BUFFER: usize = 2 << 20;
        // Without the privilege to force it, net.core.wmem_max caps the size.
        let forced = socket::setsockopt(self.0, sockopt::SndBufForce, &SEND_BUFFER);
        Ok(forced.or_else(|_| socket::setsockopt(self.0, sockopt::SndBuf, &SEND_BUFFER))?)
    }

    /// Ends the connection, and every wait on it, whoever else holds the descriptor.
    pub(crate) fn shut_down(self) {
        let _ = socket::shutdown(self.0.as_raw_fd(), Shutdown::Both);
    }
}

impl Read for Socket<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(socket::recv(self.0.as_raw_fd(), buffer, MsgFlags::MSG_DONTWAIT)?)
    }

    fn read_vectored(&mut self, buffers: &mut [IoSliceMut<'_>]) -> io::Result<usize> {
        Ok(socket::recvmsg::<()>(self.0.as_raw_fd(), buffers, None, MsgFlags::MSG_DONTWAIT)?.bytes)
    }
}

impl Write for Socket<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(bytes)])
    }

    fn write_vectored(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL;
        Ok(socket::sendmsg::<()>(self.0.as_raw_fd(), parts, &[], flags, None)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
