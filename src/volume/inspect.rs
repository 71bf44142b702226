//! Scrubbing, and finding the owners of a place on the device.

use std::collections::hash_map::Entry;
use std::ops::ControlFlow;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::Pool;
use super::handle::id_of;
use crate::fs::format::Cookie;
use crate::fs::{self, Damage, Error, ErrorKind, Result};
use crate::size::shown;

/// A stretch of the device that a volume or snapshot maps. All numbers are bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Owner {
    /// A name of the volume or snapshot.
    pub name: String,
    /// Its id.
    pub id: String,
    /// Where the stretch lies on the device.
    pub device_offset: u64,
    /// Where it lies in the volume.
    pub offset: u64,
    /// How long it is.
    pub length: u64,
}

/// The result of [`Pool::scrub`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ScrubReport {
    /// Empty for a sound pool.
    pub damage: Vec<Damage>,
    /// How much of the data areas was read.
    pub read_bytes: u64,
}

/// The name and id of each file that has been asked for.
type Known = FxHashMap<Cookie, Option<(String, String)>>;

impl Pool {
    async fn identify(&self, file: Cookie, known: &mut Known) -> Option<(String, String)> {
        if let Entry::Vacant(entry) = known.entry(file) {
            let inode = self.driver().look(|state| state.namespace().current(file)).await.ok().flatten();
            let name = self.name_of(file).await.ok().flatten().filter(|name| !name.is_empty());
            entry.insert(name.zip(inode.map(|inode| id_of(file, &inode).to_string())));
        }
        known[&file].clone()
    }

    /// The volumes and snapshots that map any of `length` bytes of the device from `offset` on.
    pub async fn owners(&self, offset: u64, length: u64) -> Result<Vec<Owner>> {
        let size = self.status().size;
        if offset >= size {
            return Err(Error::new(ErrorKind::Invalid, format!("byte {offset} lies past the pool's {}", shown(size))));
        }
        let (bytes, mut known, mut owners) = (offset..offset.saturating_add(length), Known::default(), Vec::new());
        for held in fs::owners(self.driver(), &[bytes]).await?.into_iter().flatten() {
            if let Some((name, id)) = self.identify(held.file, &mut known).await {
                owners.push(Owner {
                    name,
                    id,
                    device_offset: held.device_offset,
                    offset: held.offset,
                    length: held.length,
                });
            }
        }
        Ok(owners)
    }

    /// Verifies all metadata as it lies on the device and reads all data, while clients work. `progress` gets the
    /// steps done and the steps in all, and may break off.
    pub async fn scrub(&self, progress: impl FnMut(u64, u64) -> ControlFlow<()>) -> Result<ScrubReport> {
        let ((findings, read_bytes), mut known) = (fs::scrub(self.driver(), progress).await?, Known::default());
        let mut damage = Vec::new();
        for finding in findings {
            let volume = match finding.file {
                Some(file) => self.identify(file, &mut known).await.map(|(name, _)| name),
                None => None,
            };
            let (offset, length) = finding.bytes.map(|bytes| (bytes.start, bytes.end - bytes.start)).unzip();
            damage.push(Damage { problem: finding.problem, volume, offset, length });
        }
        Ok(ScrubReport { damage, read_bytes })
    }
}
