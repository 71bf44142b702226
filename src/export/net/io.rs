//! The front thread's runtime and streams: tokio-uring, or plain tokio where io_uring is blocked.
//!
//! Dropping one of tokio-uring's futures cancels nothing. So no read or write here is ever dropped: to end a wait,
//! shut the socket down. For the same reason, accepting waits for readiness and leaves nothing in the ring, where
//! it would take a client from the next server.

use std::io::{self, Read, Write};
use std::os::fd::{AsRawFd, OwnedFd};

use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio_uring::buf::BoundedBuf;
use tokio_uring::net::{TcpStream, UnixStream};

use super::socket::Socket;
use crate::Error;
use crate::export::peer::Origin;
use crate::runtime::io_uring_problem;

/// Which kind of runtime this thread has.
#[derive(Clone, Copy)]
pub(crate) struct Io {
    has_ring: bool,
}

/// Runs `work`, which may use `tokio::task::spawn_local`.
pub(crate) fn on_this_thread<T>(work: impl AsyncFnOnce(Io) -> Result<T, Error>) -> Result<T, Error> {
    if io_uring_problem().is_none()
        && let Ok(runtime) = tokio_uring::Runtime::new(&tokio_uring::builder())
    {
        return runtime.block_on(work(Io { has_ring: true }));
    }
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    tokio::task::LocalSet::new().block_on(&runtime, work(Io { has_ring: false }))
}

/// Registers a socket that owns its descriptor.
#[allow(unsafe_code)]
pub(crate) fn watch<T: AsRawFd>(socket: T) -> io::Result<AsyncFd<T>> {
    // SAFETY: the socket owns its descriptor, which stays open and the same until the registration drops it.
    Ok(unsafe { AsyncFd::register(socket) }?)
}

pub(crate) enum Stream {
    Tcp(TcpStream),
    Unix(UnixStream),
    Polled(AsyncFd<OwnedFd>),
}

impl Io {
    /// A stream on a descriptor of its own, as tokio-uring never gives one back.
    pub(crate) fn stream(self, socket: &OwnedFd, origin: &Origin) -> io::Result<Stream> {
        let socket = socket.try_clone()?;
        Ok(match origin {
            _ if !self.has_ring => Stream::Polled(watch(socket)?),
            Origin::Tcp { .. } => Stream::Tcp(TcpStream::from_std(socket.into())),
            Origin::Unix { .. } => Stream::Unix(UnixStream::from_std(socket.into())),
        })
    }
}

impl Stream {
    /// From one to `limit` bytes. The end of the stream is an error.
    pub(crate) async fn read(&self, limit: usize) -> io::Result<Vec<u8>> {
        let mut room = vec![0; limit].slice(..limit);
        let (count, room) = match self {
            Self::Tcp(stream) => stream.read(room).await,
            Self::Unix(stream) => stream.read(room).await,
            Self::Polled(socket) => (socket.async_io(Interest::READABLE, |fd| Socket(fd).read(&mut room)).await, room),
        };
        let mut bytes = room.into_inner();
        bytes.truncate(count?);
        if bytes.is_empty() { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(bytes) }
    }

    pub(crate) async fn write_all(&self, bytes: Vec<u8>) -> io::Result<()> {
        match self {
            _ if bytes.is_empty() => Ok(()),
            Self::Tcp(stream) => stream.write_all(bytes).await.0,
            Self::Unix(stream) => stream.write_all(bytes).await.0,
            Self::Polled(socket) => {
                let mut rest = &bytes[..];
                while !rest.is_empty() {
                    rest = &rest[socket.async_io(Interest::WRITABLE, |fd| Socket(fd).write(rest)).await?..];
                }
                Ok(())
            }
        }
    }
}
