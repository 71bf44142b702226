//! Commands on volumes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::command::{Command, Context, Listing, Sending};
use super::new_size::{NewSize, RESIZING};
use super::streams::with_input;
use crate::ext4::{Disk, Recipe};
use crate::volume::Removal;
use crate::{Content, ListFilter, Result, VolumeInfo};

/// What a new volume holds.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Filling {
    Nothing,
    Ext4,
    /// An ext4 with the content of the tar that the client sends.
    Archive,
}

/// An older command reads this as a volume alone, and an older server sends just that.
#[derive(Serialize, Deserialize)]
pub(crate) struct Created {
    #[serde(flatten)]
    pub volume: VolumeInfo,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Create {
    pub name: String,
    pub size: u64,
    pub filling: Filling,
    #[serde(default, skip_serializing_if = "Recipe::is_default")]
    pub recipe: Recipe,
}

impl Command for Create {
    type Output = Created;

    fn streams(&self) -> bool {
        matches!(self.filling, Filling::Archive)
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<Created> {
        let (Self { name, size, filling, recipe }, mut warnings) = (self, Vec::new());
        let volume = match filling {
            Filling::Nothing => pool.create(&name, size, Content::Empty).await?,
            Filling::Ext4 => pool.create_filled(&name, size, |disk| Ok(recipe.format(disk).map(|()| None)?)).await?,
            Filling::Archive => {
                let fill = |disk: &dyn Disk| {
                    warnings = with_input(peer, |tar| recipe.format_from(disk, tar))?;
                    Ok(None)
                };
                pool.create_filled(&name, size, fill).await?
            }
        };
        Ok(Created { volume, warnings })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct List(pub ListFilter);

impl Command for List {
    type Output = ();

    fn changes_pool(&self) -> bool {
        false
    }

    async fn run(self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<()> {
        let mut sending = Sending::default();
        let walked = pool.list(&self.0, |info| sending.note(peer.item(info))).await;
        sending.end(walked)
    }
}

impl Listing for List {
    type Item = VolumeInfo;
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Remove {
    pub name: String,
    pub snapshots: bool,
}

impl Command for Remove {
    type Output = ();

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<()> {
        pool.remove(&self.name, self.snapshots).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RemoveAll(pub Removal);

impl Command for RemoveAll {
    /// Every name that has gone, or would go.
    type Output = Vec<String>;

    fn changes_pool(&self) -> bool {
        !self.0.dry_run
    }

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<Vec<String>> {
        pool.remove_all(&self.0).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Rename {
    pub old: String,
    pub new: String,
}

impl Command for Rename {
    type Output = ();

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<()> {
        pool.rename(&self.old, &self.new).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Link {
    pub name: String,
    pub alias: String,
}

impl Command for Link {
    type Output = ();

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<()> {
        pool.link(&self.name, &self.alias).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Label {
    pub name: String,
    pub set: Vec<(String, String)>,
    pub unset: Vec<String>,
}

impl Command for Label {
    type Output = BTreeMap<String, String>;

    fn changes_pool(&self) -> bool {
        !self.set.is_empty() || !self.unset.is_empty()
    }

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<BTreeMap<String, String>> {
        pool.label(&self.name, &self.set, &self.unset).await
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Mark {
    pub name: String,
    pub read_only: Option<bool>,
    pub shared: Option<bool>,
}

impl Command for Mark {
    type Output = VolumeInfo;

    async fn run(self, Context { pool, .. }: Context<'_, '_>) -> Result<VolumeInfo> {
        pool.mark(&self.name, self.read_only, self.shared).await?;
        pool.describe(&self.name).await
    }
}

/// Who grows the file system in a volume that is resized.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Grower {
    /// The volume must be idle.
    Pool,
    /// This host has it mounted, so all its clients here must reach the new size.
    Kernel,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Resize {
    pub name: String,
    pub size: NewSize,
    pub shrink: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grower: Option<Grower>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partition: Option<u32>,
}

impl Command for Resize {
    /// The old size and the new one.
    type Output = (u64, u64);

    async fn run(self, Context { pool, activity, .. }: Context<'_, '_>) -> Result<(u64, u64)> {
        let _turn = RESIZING.lock().await;
        let old = pool.attach(&self.name, None).await?.size();
        let size = self.size.given(old)?;
        match self.grower {
            Some(Grower::Pool) => pool.grow_with_file_system(&self.name, size, self.partition).await?,
            _ => drop(pool.resize(&self.name, size, self.shrink).await?),
        }
        let volume = pool.attach(&self.name, None).await?;
        for client in activity.map(|activity| activity.clients_of(&volume.id())).unwrap_or_default() {
            if client.ticket.is_some() || self.grower == Some(Grower::Kernel) && client.peer.host().is_none() {
                client.resize(volume.size());
            }
        }
        Ok((old, volume.size()))
    }
}
