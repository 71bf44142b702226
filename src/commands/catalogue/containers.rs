//! Volumes from the layers of container images.
//!
//! The file system after each layer is kept as a snapshot of [`STORE`], so that a later image starts from the last one
//! that it shares. Nothing gets a name before every layer has arrived whole.

use serde::{Deserialize, Serialize};

use super::command::{Command, Context};
use super::streams::with_input;
use super::volumes::Created;
use crate::commands::protocol::message::FromServer;
use crate::ext4::{self, Recipe};
use crate::size::shown;
use crate::volume::Frozen;
use crate::{Error, ErrorKind, Pool, Result};

/// An empty volume, there only for its snapshots.
const STORE: &str = ".layers";
/// How much of a chain id goes into a tag: 160 bits.
const ID_DIGITS: usize = 40;

/// It first sends how many layers the pool has, and then asks for each of the others, not compressed.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CreateFromLayers {
    pub name: String,
    pub size: u64,
    pub recipe: Recipe,
    /// For each layer, in hex, the id of the stack that ends with it. The client vouches for them.
    pub chain: Vec<String>,
    /// Where the image is from.
    pub source: String,
    pub labels: Vec<(String, String)>,
}

impl Command for CreateFromLayers {
    type Output = Created;

    fn streams(&self) -> bool {
        true
    }

    async fn run(mut self, Context { pool, peer, .. }: Context<'_, '_>) -> Result<Created> {
        self.size = pool.check_new(&self.name, self.size).await?;
        self.recipe.padded_label()?;
        let (kept, draft) = match self.deepest_kept(pool).await? {
            Some((count, tag)) => (count, pool.draft_from(&format!("{STORE}@{tag}")).await?),
            None => (0, pool.empty_draft(self.size).await?),
        };
        if kept == 0 {
            draft.change(|disk| Ok(self.recipe.format_for_layers(disk)?)).await?;
        }
        draft.grow(self.size).await?;
        peer.send(&FromServer::Item(kept.into()))?;
        let (mut warnings, mut stacks) = (Vec::new(), Vec::new());
        for index in kept..self.chain.len() {
            let said =
                draft.change(|disk| with_input(peer, |tar| ext4::apply_layer(disk, tar).map_err(too_small(disk))));
            let said = said.await.map_err(|error| Error::new(error.kind(), format!("layer {}: {error}", index + 1)))?;
            warnings.extend(said.iter().map(|warning| format!("layer {}: {warning}", index + 1)));
            let labels = [("layer.of".into(), self.source.clone()), ("layer.number".into(), (index + 1).to_string())];
            stacks.push(draft.freeze(self.tag(index), &labels).await?);
        }
        draft.change(|disk| Ok(self.recipe.finish_layers(disk)?)).await?;
        let volume = pool.publish_draft(&self.name, &draft, &self.labels).await?;
        if let Err(error) = keep(pool, &stacks).await {
            warnings.push(format!("the layers were not kept for later images: {error}"));
        }
        Ok(Created { volume, warnings })
    }
}

fn too_small(disk: &dyn ext4::Disk) -> impl Fn(ext4::Error) -> ext4::Error {
    move |error| match error {
        ext4::Error::Full => ext4::Error::ImageDoesNotFit { size: shown(disk.size()), options: "--size" },
        ext4::Error::OutOfInodes => {
            ext4::Error::ImageDoesNotFit { size: shown(disk.size()), options: "--size or --inodes" }
        }
        other => other,
    }
}

impl CreateFromLayers {
    fn id(&self, index: usize) -> &str {
        self.chain[index].get(..ID_DIGITS).unwrap_or(&self.chain[index])
    }

    /// It tells all that decides the snapshot's content.
    fn tag(&self, index: usize) -> String {
        let inodes = self.recipe.inodes.map(|count| format!("-{count}")).unwrap_or_default();
        format!("{}-{}{inodes}", self.id(index), self.size)
    }

    /// How many of the layers the snapshot with this tag has, and its size, if it can serve.
    fn worth(&self, tag: &str) -> Option<(usize, u64)> {
        let (id, rest) = tag.split_once('-')?;
        let index = (0..self.chain.len()).find(|&index| self.id(index) == id)?;
        // A smaller one can grow, but then gets more inodes than were asked for.
        let smaller = rest.parse().ok().filter(|&size| size < self.size && self.recipe.inodes.is_none());
        Some((index + 1, if tag == self.tag(index) { self.size } else { smaller? }))
    }

    /// The snapshot to start from: how many layers it has, and its tag.
    async fn deepest_kept(&self, pool: &Pool) -> Result<Option<(usize, String)>> {
        let mut best = None;
        let visited = pool.visit_tags(STORE, |tag| best = best.take().max(self.worth(&tag).map(|worth| (worth, tag))));
        match visited.await {
            Err(error) if !matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => Err(error),
            _ => Ok(best.map(|((count, _), tag)| (count, tag))),
        }
    }
}

async fn keep(pool: &Pool, stacks: &[Frozen]) -> Result<()> {
    if stacks.is_empty() {
        return Ok(());
    }
    let make_store = async {
        let purpose = [("purpose".into(), "its snapshots speed up create --from, and may be removed".into())];
        pool.publish_draft(STORE, &pool.empty_draft(pool.check_new(STORE, 1).await?).await?, &purpose).await
    };
    match make_store.await {
        Err(error) if error.kind() != ErrorKind::Exists => Err(error),
        _ => pool.publish_frozen(STORE, stacks).await,
    }
}
