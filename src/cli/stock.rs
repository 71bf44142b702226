//! A pool's inventory, volume by volume.

use super::failure::{About, Outcome};
use crate::device::Location;
use crate::volume::{Stock, StockedSnapshot};

#[derive(Default)]
pub(super) struct Lineage {
    pub name: String,
    pub serial: u64,
    /// Oldest first.
    pub snapshots: Vec<StockedSnapshot>,
    /// Why some of it is missing.
    pub damage: Option<String>,
}

/// Templates come before their clones.
pub(super) fn lineages(inventory: Vec<Stock>) -> Vec<Lineage> {
    let mut all: Vec<Lineage> = Vec::new();
    for stock in inventory {
        let (Stock::Volume { name, .. } | Stock::Damaged { name, .. } | Stock::Snapshot(StockedSnapshot { name, .. })) =
            &stock;
        let volume = name.split_once('@').map_or(&**name, |(volume, _)| volume);
        let known = all.pop_if(|last| last.name == volume);
        let mut lineage = known.unwrap_or_else(|| Lineage { name: volume.into(), ..Lineage::default() });
        match stock {
            Stock::Volume { serial, .. } => lineage.serial = serial,
            Stock::Snapshot(snapshot) => lineage.snapshots.push(snapshot),
            Stock::Damaged { name, problem } => lineage.damage = Some(format!("{name:?}: {problem}")),
        }
        all.push(lineage);
    }
    all.sort_by(|a, b| (a.serial, &a.name).cmp(&(b.serial, &b.name)));
    all
}

/// The volumes that the argument NAME|FOLDER stands for, of which there must be some. `take_stock` may be a stranger.
pub(super) fn select(
    pool: &Location,
    name: &str,
    take_stock: impl FnOnce() -> Outcome<Vec<Stock>>,
) -> Outcome<Vec<Lineage>> {
    if name.is_empty() || name.contains('@') {
        return Err(format!("{name:?} is no volume or folder; give one of those, or / for all")).about(pool);
    }
    let (mut all, folder) = (lineages(take_stock()?), name.trim_end_matches('/'));
    let is_inside =
        |volume: &str| volume.strip_prefix(folder).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
    if folder.starts_with("id:") {
        all.truncate(1);
    } else if !folder.is_empty() {
        all.retain(|lineage| is_inside(&lineage.name));
    }
    if all.is_empty() && !folder.is_empty() {
        return Err(format!("{name:?} does not exist; `softpool list` shows what does")).about(pool);
    }
    Ok(all)
}
