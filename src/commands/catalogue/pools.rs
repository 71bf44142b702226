//! Commands on a pool as a whole.

use serde::{Deserialize, Serialize};

use super::command::{Command, Context, Listing, Sending};
use super::new_size::{NewSize, RESIZING};
use crate::export::{Activity, ActivityReport};
use crate::{Owner, Result, ScrubReport};

#[derive(Serialize, Deserialize)]
pub(crate) struct StatusReport {
    pub pool: crate::Status,
    /// Only a server has any.
    pub activity: Option<ActivityReport>,
}

pub(crate) struct Status;

impl Command for Status {
    type Output = StatusReport;

    fn changes_pool(&self) -> bool {
        false
    }

    async fn run(self, Context { pool, activity, .. }: Context<'_, '_>) -> Result<StatusReport> {
        let mut status = pool.status();
        // How this command has opened it says nothing about the pool.
        status.read_only.take_if(|_| pool.is_read_only() && activity.is_none());
        Ok(StatusReport { pool: status, activity: activity.map(Activity::snapshot) })
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Grow {
    pub size: Option<NewSize>,
}

impl Command for Grow {
    /// The new size.
    type Output = u64;

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<u64> {
        let _turn = RESIZING.lock().await;
        pool.grow(self.size.map(|size| size.given(pool.status().size)).transpose()?).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Owners {
    pub offset: u64,
    pub length: u64,
}

impl Command for Owners {
    type Output = ();

    fn changes_pool(&self) -> bool {
        false
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<()> {
        Ok(pool.owners(self.offset, self.length).await?.into_iter().try_for_each(|owner| peer.item(owner))?)
    }
}

impl Listing for Owners {
    type Item = Owner;
}

pub(crate) struct Upgrade;

impl Command for Upgrade {
    /// The format's version before and after.
    type Output = (u64, u64);

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<(u64, u64)> {
        Ok((pool.upgrade().await?, pool.status().format))
    }
}

pub(crate) struct Scrub;

impl Command for Scrub {
    type Output = ScrubReport;

    fn changes_pool(&self) -> bool {
        false
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<ScrubReport> {
        let mut sending = Sending::default();
        let walked = pool.scrub(|done, total| sending.note(peer.progress(done, total))).await;
        sending.end(walked)
    }
}
