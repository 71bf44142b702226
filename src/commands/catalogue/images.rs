//! Raw images into and out of volumes.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::command::{Command, Context};
use crate::commands::protocol::message::{FromClient, FromServer};
use crate::commands::protocol::peer::Peer;
use crate::commands::protocol::wire::{CHUNK, Frame, Piece, malformed};
use crate::ext4::Disk;
use crate::volume::MAX_VOLUME_SIZE;
use crate::{Error, ErrorKind, Result, Volume, VolumeInfo};

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Import {
    pub name: String,
}

impl Command for Import {
    type Output = VolumeInfo;

    fn streams(&self) -> bool {
        true
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<VolumeInfo> {
        pool.create_filled(&self.name, MAX_VOLUME_SIZE, |disk| import(disk, peer).map(Some)).await
    }
}

/// Writes the client's stream to a fresh volume, and returns its length.
fn import(disk: &dyn Disk, peer: &mut Peer) -> Result<u64> {
    peer.send(&FromServer::WantInput)?;
    let mut offset = 0u64;
    loop {
        let (length, data) = match peer.receive::<IgnoredAny>()? {
            Frame::Data(data) => (data.len() as u64, data),
            Frame::Message(FromClient::Zeroes(length)) => (length, Vec::new()),
            Frame::Message(FromClient::End) => return Ok(offset),
            Frame::Message(FromClient::Run(_)) => return Err(malformed("a command inside a stream").into()),
        };
        let end = offset.checked_add(length).filter(|&end| end <= disk.size());
        let end =
            end.ok_or_else(|| Error::new(ErrorKind::Invalid, "the image is larger than a volume can be (64 TiB)"))?;
        if !data.is_empty() {
            disk.write_at(offset, &data)?;
        }
        offset = end;
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Export {
    pub name: String,
}

impl Command for Export {
    /// The size.
    type Output = u64;

    fn changes_pool(&self) -> bool {
        false
    }

    fn streams(&self) -> bool {
        true
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<u64> {
        export(&pool.attach(&self.name, Some("softpool export")).await?, peer).await
    }
}

/// Sends the volume's size, and then its content.
async fn export(volume: &Volume, peer: &mut Peer<'_>) -> Result<u64> {
    let size = volume.size();
    peer.item(size)?;
    let mut offset = 0;
    while offset < size {
        for extent in volume.allocation(offset, size - offset, 1024).await? {
            let end = offset + extent.length;
            if extent.set {
                for start in (offset..end).step_by(CHUNK) {
                    peer.piece(Piece::Data(&volume.read(start, (end - start).min(CHUNK as u64) as usize).await?))?;
                }
            } else {
                peer.piece(Piece::Zeroes(extent.length))?;
            }
            offset = end;
        }
    }
    Ok(size)
}
