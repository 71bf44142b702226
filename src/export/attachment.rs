//! A volume that is attached on this host, by a command or by the settings.
//!
//! Whoever asks for that has the right to the pool itself, so access rules do not apply.

use std::path::PathBuf;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::board::{Board, Notice, Posting};
use crate::ext4::UuidChoice;
use crate::{Error, ErrorKind, Pool, Result, Volume};

/// What to attach.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Wish {
    pub name: String,
    pub read_only: bool,
    pub scratch: bool,
}

/// The volume goes first, so whoever sees the notice go finds the volume free.
pub(crate) struct Attachment {
    /// Missing for a socket of the settings, which holds its volume only while a VM is there.
    kept: Option<Volume>,
    notice: Mutex<Notice>,
    posting: Posting,
}

fn user_of(socket: Option<&PathBuf>) -> String {
    socket.map_or("a device that is attached on this host".into(), |socket| format!("the socket {}", socket.display()))
}

fn taken(rival: Notice) -> Error {
    let (name, user) = (&rival.name, user_of(rival.socket.as_ref()));
    let advice = "detach that, add --read-only or --scratch, or mark the volume as shared";
    Error::new(ErrorKind::InUse, format!("{name:?} is being written through {user}; {advice}"))
}

impl Attachment {
    /// For a scratch clone it may block.
    pub(crate) async fn new(pool: &Pool, board: &Board, wish: &Wish, socket: Option<PathBuf>) -> Result<Self> {
        let (volume, name, id) = if wish.scratch {
            let uuid = if wish.read_only { UuidChoice::Keep } else { UuidChoice::Automatic };
            let (source, (clone, id)) = (pool.attach(&wish.name, None).await?, pool.scratch(&wish.name, uuid).await?);
            (clone, source.name().into(), id)
        } else {
            let volume = pool.attach(&wish.name, Some(&user_of(socket.as_ref()))).await?;
            (volume.clone(), volume.name().into(), volume.id())
        };
        let (ticket, read_only) = (uuid::Uuid::new_v4().as_u64_pair().1, wish.read_only || volume.is_read_only());
        Self::post(
            board,
            Notice { ticket, name, id, read_only, scratch: wish.scratch, socket, is_from_settings: false },
            volume,
        )
    }

    /// One that the last server had. `volume_id` is that of the scratch clone, if it is one.
    pub(super) async fn again(pool: &Pool, board: &Board, notice: &Notice, volume_id: &str) -> Result<Self> {
        let volume = match notice.scratch {
            true => pool.reopen_scratch(volume_id, &notice.name).await?,
            false => pool.attach(&format!("id:{volume_id}"), Some(&user_of(notice.socket.as_ref()))).await?,
        };
        let posting = board.post(notice.clone(), true).map_err(taken)?;
        Ok(Self { kept: Some(volume), notice: notice.clone().into(), posting })
    }

    fn post(board: &Board, notice: Notice, volume: Volume) -> Result<Self> {
        let posting = board.post(notice.clone(), volume.is_shared()).map_err(taken)?;
        Ok(Self { kept: Some(volume), notice: notice.into(), posting })
    }

    /// For a socket of the settings. Its volume need not exist yet.
    pub(super) fn by_name(board: &Board, name: &str, socket: PathBuf) -> Result<Self> {
        let (ticket, socket) = (uuid::Uuid::new_v4().as_u64_pair().1, Some(socket));
        let notice = Notice {
            ticket,
            name: name.into(),
            id: String::new(),
            read_only: true,
            scratch: false,
            socket,
            is_from_settings: true,
        };
        Ok(Self { kept: None, posting: board.post(notice.clone(), true).map_err(taken)?, notice: notice.into() })
    }

    /// Its volume as that is now.
    pub(super) async fn open(&self, pool: &Pool, board: &Board) -> Result<Volume> {
        if let Some(volume) = &self.kept {
            return volume.refreshed().await;
        }
        let old = self.notice();
        let volume = pool.attach(&old.name, Some(&user_of(old.socket.as_ref()))).await?;
        let notice = Notice { id: volume.id(), read_only: volume.is_read_only(), ..old };
        board.amend(notice.clone(), volume.is_shared()).map_err(taken)?;
        *self.notice.lock() = notice;
        Ok(volume)
    }

    pub(crate) fn notice(&self) -> Notice {
        self.notice.lock().clone()
    }

    pub(crate) fn is_from_settings(&self) -> bool {
        self.kept.is_none()
    }

    pub(super) fn volume_id(&self) -> String {
        self.kept.as_ref().map_or_else(|| self.notice().id, Volume::id)
    }

    /// Ends when a command asks for it to be detached.
    pub(crate) async fn until_revoked(&self) {
        self.posting.until_revoked().await;
    }
}
