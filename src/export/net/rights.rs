//! Descriptors on their way through a Unix socket.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};

use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};

/// The most that the kernel lets one message carry.
pub(crate) const MOST_DESCRIPTORS: usize = 253;

/// Sends `descriptors` with the first of `bytes`, and returns how many bytes went.
pub(crate) fn send(
    socket: impl AsFd,
    bytes: &[u8],
    descriptors: &[BorrowedFd<'_>],
    flags: MsgFlags,
) -> io::Result<usize> {
    let numbers: Vec<RawFd> = descriptors.iter().map(AsRawFd::as_raw_fd).collect();
    let rights = (!numbers.is_empty()).then_some(ControlMessage::ScmRights(&numbers));
    let (socket, flags) = (socket.as_fd().as_raw_fd(), flags | MsgFlags::MSG_NOSIGNAL);
    Ok(sendmsg::<()>(socket, &[IoSlice::new(bytes)], rights.as_slice(), flags, None)?)
}

/// Returns how many `bytes` came, and the descriptors that came with them.
#[allow(unsafe_code)]
pub(crate) fn receive(socket: impl AsFd, bytes: &mut [u8], flags: MsgFlags) -> io::Result<(usize, Vec<OwnedFd>)> {
    let (mut parts, mut space) = ([IoSliceMut::new(bytes)], nix::cmsg_space!([RawFd; MOST_DESCRIPTORS]));
    let message =
        recvmsg::<()>(socket.as_fd().as_raw_fd(), &mut parts, Some(&mut space), flags | MsgFlags::MSG_CMSG_CLOEXEC)?;
    let mut descriptors = Vec::new();
    for control in message.cmsgs().map_err(|_| io::Error::other("out of descriptors; raise the limit on open files"))? {
        if let ControlMessageOwned::ScmRights(numbers) = control {
            // SAFETY: the kernel has just made these descriptors for this call.
            descriptors.extend(numbers.into_iter().map(|number| unsafe { OwnedFd::from_raw_fd(number) }));
        }
    }
    Ok((message.bytes, descriptors))
}
