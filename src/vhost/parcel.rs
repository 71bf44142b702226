//! A port, with its VM, on its way to the next server.
//!
//! The service manager keeps one descriptor for it: a socket, in whose queue all the others wait. What the VMM has
//! told us travels as the messages that would tell it again.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::sync::Arc;

use nix::sys::socket::MsgFlags;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::conversation::{Conversation, Standing};
use super::message::Message;
use super::port::Port;
use super::setup::Setup;
use super::violation::Violation;
use crate::export::net::{Listener, rights, watch};
use crate::export::{Attachment, Exports, Parked};

const FRONT_END: &str = "vhost-user";

/// Servers of other versions read these fields.
#[derive(Serialize, Deserialize)]
pub(super) struct Contents {
    pub path: PathBuf,
    /// The name that it was given in the settings, if it is one of theirs.
    pub volume_in_settings: Option<String>,
    /// That of its file, if that is the server's to remove.
    own_inode: Option<u64>,
    guest: Option<Guest>,
}

#[derive(Serialize, Deserialize)]
struct Guest {
    standing: Standing,
    /// Each a request, its payload, and whether it has a descriptor.
    messages: Vec<(u32, Vec<u64>, bool)>,
}

fn wrap(descriptors: &[BorrowedFd<'_>]) -> io::Result<OwnedFd> {
    let (parcel, feed) = UnixStream::pair()?;
    // The feeding end goes in too, since systemd drops a socket whose peer has closed.
    for some in [&[feed.as_fd()], descriptors].concat().chunks(rights::MOST_DESCRIPTORS) {
        rights::send(&feed, &[0], some, MsgFlags::MSG_DONTWAIT)?;
    }
    Ok(parcel.into())
}

fn unwrap(parcel: &OwnedFd) -> io::Result<impl Iterator<Item = OwnedFd> + use<>> {
    let mut all = Vec::new();
    loop {
        match rights::receive(parcel, &mut [0], MsgFlags::MSG_DONTWAIT) {
            Ok((1.., some)) => all.extend(some),
            Err(error) if error.kind() != io::ErrorKind::WouldBlock => return Err(error),
            _ => return Ok(all.into_iter().skip(1)),
        }
    }
}

pub(super) fn pack(mut port: Port) -> io::Result<(Arc<OwnedFd>, Parked)> {
    let (notice, own_inode) = (port.attachment.notice(), port.listener.get_mut().disown_file());
    let mut descriptors = vec![port.listener.as_fd()];
    let guest = port.guest.as_ref().map(|guest| {
        let messages = guest.setup.retell();
        descriptors.extend(
            [guest.session.client().socket.as_fd()].into_iter().chain(messages.iter().filter_map(|each| each.2)),
        );
        let messages =
            messages.into_iter().map(|(request, words, descriptor)| (request, words, descriptor.is_some())).collect();
        Guest { standing: guest.standing.clone(), messages }
    });
    let volume_in_settings = port.attachment.is_from_settings().then_some(notice.name);
    let contents = Contents { path: notice.socket.unwrap_or_default(), volume_in_settings, own_inode, guest };
    let Value::Object(state) = serde_json::to_value(contents)? else { return Err(io::ErrorKind::InvalidData.into()) };
    let parked = match &port.guest {
        Some(guest) => Parked::new(&guest.session, FRONT_END, state),
        None => Parked::vacant(&port.attachment, FRONT_END, state),
    };
    Ok((wrap(&descriptors)?.into(), parked))
}

/// Its listener, and the descriptors of its VM.
pub(super) struct Opened {
    pub contents: Contents,
    listener: Listener,
    descriptors: Vec<OwnedFd>,
}

pub(super) fn is_in(parked: &Parked) -> bool {
    parked.front_end.as_deref() == Some(FRONT_END)
}

pub(super) fn open(parked: &Parked, parcel: &OwnedFd) -> io::Result<Opened> {
    let (mut descriptors, contents) = (unwrap(parcel)?, Contents::deserialize(&parked.state)?);
    let mut listener = Listener::adopt(descriptors.next().ok_or(io::ErrorKind::UnexpectedEof)?)?;
    listener.own_file(contents.path.clone(), contents.own_inode);
    Ok(Opened { contents, listener, descriptors: descriptors.collect() })
}

impl Opened {
    /// A VM that cannot be taken up is disconnected, and the reason comes with the port.
    pub(super) async fn into_port(
        self,
        exports: &Exports,
        attachment: Arc<Attachment>,
        parked: &Parked,
    ) -> io::Result<(Port, Option<Violation>)> {
        let mut descriptors = self.descriptors.into_iter();
        let revive = async |Guest { standing, messages }| {
            let socket = Arc::new(descriptors.next().ok_or("its socket is missing")?);
            let (session, mut setup) =
                (exports.enter_attached(&attachment, &parked.peer, &socket, Some(parked)).await?, Setup::new()?);
            for (request, words, has_descriptor) in messages {
                let (payload, descriptors) = (
                    words.iter().flat_map(|word: &u64| word.to_ne_bytes()).collect(),
                    descriptors.by_ref().take(usize::from(has_descriptor)).collect(),
                );
                setup.obey(Message { request, needs_reply: false, payload, descriptors }, 0, false)?;
            }
            Conversation::new(session, setup, standing)
        };
        let (guest, failure) =
            match futures_util::future::OptionFuture::from(self.contents.guest.map(revive)).await.transpose() {
                Ok(guest) => (guest, None),
                Err(violation) => (None, Some(violation)),
            };
        Ok((Port { listener: watch(self.listener)?, guest, attachment }, failure))
    }
}
