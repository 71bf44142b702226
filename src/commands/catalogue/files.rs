//! Files inside a volume's ext4, over the conversation's streams.

use std::ffi::OsStr;
use std::io::{self, BufWriter, Cursor, Read, Write};
use std::os::unix::ffi::OsStrExt;

use crate::commands::protocol::message::{FileAction, Filled, FromClient, FromServer};
use crate::commands::protocol::peer::Peer;
use crate::commands::protocol::wire::{Frame, Piece, malformed};
use crate::ext4::{self, Disk, Recipe};
use crate::{Pool, Result};

struct Input<'a, 'b> {
    peer: &'a mut Peer<'b>,
    unread: Cursor<Vec<u8>>,
    ended: bool,
}

impl Read for Input<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.unread.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.ended {
                return Ok(count);
            }
            match self.peer.receive()? {
                Frame::Data(data) => self.unread = Cursor::new(data),
                Frame::Message(FromClient::End) => self.ended = true,
                Frame::Message(_) => return Err(malformed("a message inside a stream")),
            }
        }
    }
}

/// Succeeds only if the client saw its input through, however little of it `consume` needed.
fn with_input<T>(peer: &mut Peer, consume: impl FnOnce(&mut dyn Read) -> Result<T, ext4::Error>) -> Result<T> {
    peer.send(&FromServer::WantInput)?;
    let mut input = Input { peer, unread: Cursor::default(), ended: false };
    let result = consume(&mut input)?;
    io::copy(&mut input, &mut io::sink())?;
    Ok(result)
}

struct Output<'a, 'b>(&'a mut Peer<'b>);

impl Write for Output<'_, '_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.piece(Piece::Data(data)).map(|()| data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) async fn create(pool: &Pool, name: &str, size: u64, recipe: &Recipe, peer: &mut Peer<'_>) -> Result<Filled> {
    let mut warnings = Vec::new();
    let fill = |disk: &dyn Disk| {
        warnings = with_input(peer, |tar| recipe.format_from(disk, tar))?;
        Ok(None)
    };
    Ok(Filled { volume: pool.create_filled(name, size, fill).await?, warnings })
}

pub(crate) async fn run(pool: &Pool, name: &str, path: &OsStr, action: FileAction, peer: &mut Peer<'_>) -> Result<()> {
    let path = path.as_bytes();
    match action {
        FileAction::List => {
            let entries = pool.inspect(name, |disk| Ok(ext4::list(disk, path)?)).await?;
            Ok(entries.into_iter().try_for_each(|entry| peer.item(entry))?)
        }
        FileAction::Get => {
            let mut tar = BufWriter::with_capacity(64 << 10, Output(peer));
            pool.inspect(name, |disk| Ok(ext4::get(disk, path, &mut tar)?)).await?;
            Ok(tar.flush()?)
        }
        FileAction::Put { mode, uid, gid, keep } => {
            pool.edit(name, |disk| with_input(peer, |content| ext4::put(disk, path, content, mode, (uid, gid), keep)))
                .await
        }
        FileAction::Remove { recursive } => pool.edit(name, |disk| Ok(ext4::remove(disk, path, recursive)?)).await,
    }
}
