//! Restarts that keep clients connected, through systemd's file descriptor store.
//!
//! A client believes in every write that was answered, flushed or not. So its connection may go on only if the
//! pool is exactly as the last server left it. That server closes the pool with a random token, which any writer
//! clears, and only then stores the sockets. The next takes the token, and takes the sockets out of the store
//! before it reads from them: if it crashes, they close.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::socket::{SockType, getsockopt, sockopt};
use nix::sys::stat::fstat;
use serde::{Deserialize, Serialize};

use super::notify;
use super::pairing::{Clues, pair};
use crate::export::net::Socket;
use crate::export::{FrontEnd, Kept, Origin, Parked};
use crate::{Error, Pool};

const STATE: &str = "softpool-state";
/// Version 0.1.0 takes any other name for a listener, and would not start after a downgrade.
const CLIENT: &str = "softpool-client-";
/// Raise it when a server could misread the state of an earlier one.
const VERSION: u32 = 1;

/// The state is this as a line of JSON, then each connection's input and output bytes.
#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u32,
    token: u64,
    connections: Vec<Saved>,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    /// Its socket's name in the store.
    socket: String,
    inode: Option<u64>,
    input_length: u64,
    output_length: u64,
    #[serde(flatten)]
    parked: Parked,
}

impl Saved {
    fn clues(&self) -> Clues<'_> {
        Clues { inode: self.inode, name: Some(&self.socket), origin: Some(self.parked.peer.origin.clone()) }
    }
}

fn inode(socket: &OwnedFd) -> Option<u64> {
    fstat(socket).ok().map(|status| status.st_ino)
}

/// Closes the pool, and leaves the `kept` connections for the next server.
pub(in crate::server) async fn close(pool: &Pool, kept: Kept) -> Result<(), Error> {
    if kept.is_empty() {
        return pool.close().await;
    }
    let token = uuid::Uuid::new_v4().as_u64_pair().0 | 1;
    let (mut connections, mut sockets) = (Vec::new(), Vec::new());
    for (number, (socket, parked)) in kept.into_iter().enumerate() {
        connections.push(Saved {
            socket: format!("{CLIENT}{number:x}"),
            inode: inode(&socket),
            input_length: parked.input.len() as u64,
            output_length: parked.output.len() as u64,
            parked,
        });
        sockets.push(socket);
    }
    pool.close_with_token(token).await?;
    match store(&Manifest { version: VERSION, token, connections }, &sockets) {
        Ok(()) => tracing::info!("left {} connections with the service manager", sockets.len()),
        Err(error) => {
            tracing::warn!("cannot leave the connections with the service manager, so they close: {error}");
            sockets.iter().for_each(|socket| Socket(socket).shut_down());
        }
    }
    Ok(())
}

fn store(manifest: &Manifest, sockets: &[Arc<OwnedFd>]) -> io::Result<()> {
    let file = File::from(memfd_create(STATE, MFdFlags::MFD_CLOEXEC)?);
    let mut writer = BufWriter::new(&file);
    serde_json::to_writer(&mut writer, manifest)?;
    writer.write_all(b"\n")?;
    for saved in &manifest.connections {
        writer.write_all(&saved.parked.input)?;
        writer.write_all(&saved.parked.output)?;
    }
    writer.flush()?;
    // The state goes first: a store that runs out of room then loses only some of the clients.
    notify::send(&format!("FDSTORE=1\nFDNAME={STATE}"), Some(file.as_fd()))?;
    for (saved, socket) in manifest.connections.iter().zip(sockets) {
        notify::send(&format!("FDSTORE=1\nFDNAME={}", saved.socket), Some(socket.as_fd()))?;
    }
    notify::barrier()
}

fn load(state: OwnedFd) -> io::Result<Manifest> {
    let mut reader = BufReader::new(File::from(state));
    reader.rewind()?;
    let mut line = String::new();
    reader.read_line(&mut line)?;
    let manifest = serde_json::from_str(&line).ok().filter(|manifest: &Manifest| manifest.version == VERSION);
    let mut manifest =
        manifest.ok_or_else(|| io::Error::other("their state is in a format that this version does not read"))?;
    for Saved { parked, input_length, output_length, .. } in &mut manifest.connections {
        for (bytes, length) in [(&mut parked.input, *input_length), (&mut parked.output, *output_length)] {
            if (&mut reader).take(length).read_to_end(bytes)? as u64 != length {
                return Err(io::Error::other("their state is cut short"));
            }
        }
    }
    Ok(manifest)
}

/// What the last server left.
#[derive(Default)]
pub(in crate::server) struct Stored {
    /// With the number of sockets that came before it.
    state: Option<(OwnedFd, usize)>,
    /// With their names, unless the unit drops those.
    sockets: Vec<(Option<String>, Arc<OwnedFd>)>,
}

impl Stored {
    /// Gives `fd` back if it is not part of a hand-over.
    pub(super) fn claim(&mut self, name: Option<String>, fd: OwnedFd) -> Option<OwnedFd> {
        let (is_state, is_client) = match &name {
            Some(name) => (name == STATE, name.starts_with(CLIENT)),
            None => (
                fstat(&fd).is_ok_and(|status| status.st_mode & libc::S_IFMT == libc::S_IFREG),
                getsockopt(&fd, sockopt::SockType) == Ok(SockType::Stream)
                    && getsockopt(&fd, sockopt::AcceptConn) == Ok(false),
            ),
        };
        if is_state {
            self.state = Some((fd, self.sockets.len()));
        } else if is_client {
            self.sockets.push((name, fd.into()));
        } else {
            return Some(fd);
        }
        None
    }

    pub(in crate::server) fn is_empty(&self) -> bool {
        self.state.is_none() && self.sockets.is_empty()
    }

    /// Breaks all the connections, so that their clients can look for another server.
    pub(in crate::server) fn abandon(mut self, reason: &dyn std::fmt::Display) {
        if !self.is_empty() {
            tracing::warn!("closing the last server's {} connections: {reason}", self.sockets.len());
            self.sockets.iter().for_each(|(_, socket)| Socket(socket).shut_down());
            let _ = self.withdraw();
        }
    }

    /// Returns the connections that may go on, and breaks the others.
    pub(in crate::server) async fn resume<F: FrontEnd>(mut self, pool: &Pool, front_ends: &F) -> Vec<F::Connection> {
        let mut connections = Vec::new();
        if self.is_empty() {
            return connections;
        }
        let is_ordered = self.restore_order();
        let all = match self.take_over(pool).await {
            Ok(manifest) => manifest.connections,
            Err(reason) => {
                self.abandon(&reason);
                return connections;
            }
        };
        let wanted: Vec<Clues<'_>> = all.iter().map(Saved::clues).collect();
        let places = pair(&wanted, &self.clues(), is_ordered, |one, other| all[one].parked.is_like(&all[other].parked));
        let mut left: Vec<_> = self.sockets.into_iter().map(|(_, socket)| Some(socket)).collect();
        let mut count = 0;
        for (Saved { parked, .. }, place) in all.into_iter().zip(places) {
            let Some(socket) = place.and_then(|place| left[place].take()) else { continue };
            let resumed = front_ends.resume(&parked, &socket).await;
            match resumed.unwrap_or_else(|| Err("this server does not speak its protocol".into())) {
                Ok(resumed) => {
                    connections.extend(resumed);
                    count += 1;
                }
                Err(reason) => {
                    tracing::warn!("closing the connection of {} to {}: {reason}", parked.peer, parked.volume);
                    Socket(&socket).shut_down();
                }
            }
        }
        let in_doubt = left.iter().flatten().map(|socket| Socket(socket).shut_down()).count();
        if in_doubt > 0 {
            tracing::warn!("closing {in_doubt} connections: it is not certain which volume each was using");
        }
        tracing::info!("resumed {count} of {} connections", left.len());
        connections
    }

    /// Puts the sockets in the order in which they were stored, and returns whether that is known.
    ///
    /// systemd adds each at one end of a list, and may turn the list round when it reloads. The state went in first,
    /// so it is at an end unless that happened midway.
    fn restore_order(&mut self) -> bool {
        match self.state {
            Some((_, 0)) => {}
            Some((_, before)) if before == self.sockets.len() => self.sockets.reverse(),
            _ => return false,
        }
        true
    }

    fn clues(&self) -> Vec<Clues<'_>> {
        let sockets = self.sockets.iter();
        sockets
            .map(|(name, socket)| Clues {
                inode: inode(socket),
                name: name.as_deref(),
                origin: Origin::of(socket).ok(),
            })
            .collect()
    }

    /// Takes the state out of the store, with the sockets that it names. systemd drops any other once it is shut down.
    fn withdraw(&mut self) -> io::Result<Manifest> {
        let (state, _) = self.state.take().ok_or_else(|| io::Error::other("their state is missing"))?;
        let manifest = load(state);
        let sockets = manifest.iter().flat_map(|manifest| &manifest.connections).map(|saved| saved.socket.as_str());
        for name in sockets.chain([STATE]) {
            notify::send(&format!("FDSTOREREMOVE=1\nFDNAME={name}"), None)?;
        }
        notify::barrier().and(manifest)
    }

    async fn take_over(&mut self, pool: &Pool) -> Result<Manifest, Error> {
        let manifest = self.withdraw();
        let (token, manifest) = (pool.take_token().await?, manifest?);
        if token != Some(manifest.token) {
            return Err(Error::new(crate::ErrorKind::Invalid, "the pool has been changed since that server stopped"));
        }
        Ok(manifest)
    }
}
