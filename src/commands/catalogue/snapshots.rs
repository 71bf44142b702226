//! Commands on snapshots and clones.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::command::{Command, Context, Listing, Sending};
use super::new_size::NewSize;
use crate::ext4::{Identity, UuidChoice};
use crate::{Result, VolumeInfo};

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Snapshot {
    pub name: String,
}

impl Command for Snapshot {
    type Output = VolumeInfo;

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<VolumeInfo> {
        pool.snapshot(&self.name).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Revert {
    pub name: String,
}

impl Command for Revert {
    type Output = ();

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<()> {
        pool.revert(&self.name).await
    }
}

/// An older command reads this as a volume alone, and an older server sends just that.
#[derive(Serialize, Deserialize)]
pub(crate) struct Cloned {
    #[serde(flatten)]
    pub volume: VolumeInfo,
    pub identity: Option<Identity>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CloneVolume {
    pub source: String,
    pub new: String,
    pub keep_uuid: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub new_uuid: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub size: Option<NewSize>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partition: Option<u32>,
}

impl Command for CloneVolume {
    type Output = Cloned;

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<Cloned> {
        let uuid = match (self.keep_uuid, self.new_uuid) {
            (true, _) => UuidChoice::Keep,
            (false, true) => UuidChoice::New,
            (false, false) => UuidChoice::Automatic,
        };
        let size = match self.size {
            Some(size) => Some(size.given(pool.attach(&self.source, None).await?.size())?),
            None => None,
        };
        let (volume, identity) = pool.clone_with(&self.source, &self.new, uuid, size, self.partition).await?;
        Ok(Cloned { volume, identity: Some(identity) })
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Diff {
    pub a: String,
    pub b: String,
}

impl Command for Diff {
    type Output = ();

    fn changes_pool(&self) -> bool {
        false
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<()> {
        let mut sending = Sending::default();
        let walked = pool.diff(&self.a, &self.b, |range| sending.note(peer.item(range))).await;
        sending.end(walked)
    }
}

impl Listing for Diff {
    type Item = Range<u64>;
}
