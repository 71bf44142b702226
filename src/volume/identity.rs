//! What a snapshot is known by in every pool that holds it.

use std::fmt;
use std::hash::Hasher;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher13};

use super::Pool;
use super::handle::id_of;
use super::resolve::{Found, is_snapshot};
use crate::fs::format::Inode;
use crate::fs::{File, Result, Selection};

const SAMPLE_BYTES: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Identity(pub u128);

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:032x}", self.0)
    }
}

impl From<Identity> for String {
    fn from(identity: Identity) -> Self {
        identity.to_string()
    }
}

impl TryFrom<String> for Identity {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}

/// For a snapshot of release 0.1.0, which stored none. It must need no write, and must never change. The time, the
/// pointers and the first data tell apart what copies of one pool have taken under the same id.
async fn derive(file: &File, inode: &Inode) -> Result<Identity> {
    let mut hasher = SipHasher13::new_with_key(&file.driver().peek().store.superblock().uuid);
    hasher.write(&id_of(file.cookie(), inode).to_key());
    let words = [inode.created, inode.size].into_iter().chain(inode.roots.map(|pointer| pointer.0));
    words.for_each(|word| hasher.write(&word.to_le_bytes()));
    if let Some(start) = file.first_mapped(inode.size).await? {
        hasher.write(&file.read(start, SAMPLE_BYTES.min(inode.size - start) as usize).await?);
    }
    Ok(Identity(hasher.finish128().as_u128().max(1)))
}

impl File {
    async fn first_mapped(&self, size: u64) -> Result<Option<u64>> {
        let (block_bytes, mut first) = (self.block_bytes(), None);
        let take = async |found: Vec<(u64, _)>| {
            first = found.first().map(|&(block, _)| block * block_bytes);
            Ok(if first.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
        };
        self.scan(Selection::Mapped, 0..size.div_ceil(block_bytes), take).await.map(|()| first)
    }
}

impl Pool {
    /// Nothing if the snapshot has gone meanwhile.
    pub(super) async fn identity_of(&self, (file, inode): &Found) -> Result<Option<Identity>> {
        if inode.travel.identity != 0 {
            return Ok(Some(Identity(inode.travel.identity)));
        }
        let Some(file) = self.open_found(*file).await? else { return Ok(None) };
        derive(&file, inode).await.map(Some)
    }

    /// Visits the snapshots of a volume, oldest first, or those of all volumes. It goes on past what cannot be read,
    /// and fails for that at the end, unless `visit` has broken off.
    pub(super) async fn each_snapshot(
        &self,
        volume: Option<&str>,
        mut visit: impl FnMut(&str, Found, Identity) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut outcome = Ok(());
        let visit = async |name: &str, found: Result<Found>| {
            let identified = match found {
                Ok(found) if is_snapshot(&found.1) => {
                    self.identity_of(&found).await.map(|known| known.zip(Some(found)))
                }
                other => other.map(|_| None),
            };
            match identified.map(|known| known.map(|(identity, found)| visit(name, found, identity))) {
                Ok(Some(ControlFlow::Break(()))) => {
                    outcome = Ok(());
                    return Ok(ControlFlow::Break(()));
                }
                Ok(_) => {}
                Err(error) => outcome = Err(error),
            }
            Ok(ControlFlow::Continue(()))
        };
        self.walk_from(volume, visit).await.and(outcome)
    }
}
