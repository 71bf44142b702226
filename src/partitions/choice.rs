//! Which partition a command is about.

use super::partition::{Partition, Role};
use super::table::Table;
use super::window::Window;
use crate::ext4::{self, Disk};
use crate::fs::{Error, ErrorKind, Result};
use crate::size::shown;

/// A root file system has one of these.
const SIGNS_OF_A_ROOT: [&str; 3] = ["etc/os-release", "usr/lib/os-release", "etc/fstab"];
/// How many partitions are looked into, or listed.
const MOST_CHOICES: usize = 16;

/// The ext4 of `disk` is here: in its root partition or in partition `number`, or in all of it if it has no table.
pub(crate) fn file_system_on(disk: &dyn Disk, number: Option<u32>) -> Result<Window<'_>> {
    let bytes = match Table::read_for(disk, number)? {
        Some(table) => table.choose(disk, number)?.bytes,
        None => 0..disk.size(),
    };
    Ok(Window::new(disk, bytes))
}

impl Table {
    /// As [`Self::read`], but with a `number` there must be one.
    pub fn read_for(disk: &dyn Disk, number: Option<u32>) -> Result<Option<Self>> {
        match Self::read(disk)? {
            None if number.is_some() => {
                Err(Error::new(ErrorKind::Invalid, "the volume has no partition table; leave out --partition"))
            }
            table => Ok(table),
        }
    }

    /// Partition `number`, or else the root. Fails with [`ErrorKind::NotFound`] if none is Linux's.
    pub fn choose(&self, disk: &dyn Disk, number: Option<u32>) -> Result<Partition> {
        let candidates = match number {
            Some(number) => self.partitions.iter().filter(|each| each.number == number).collect(),
            None => self.likeliest_roots(disk),
        };
        let (kind, why) = match (&candidates[..], number) {
            ([only], _) => return self.check(disk, only).map(|()| (*only).clone()),
            (_, Some(number)) => (ErrorKind::Invalid, format!("no partition {number}")),
            ([], None) => (ErrorKind::NotFound, "no Linux partition".into()),
            _ => (ErrorKind::Invalid, "several Linux partitions".into()),
        };
        Err(Error::new(kind, format!("the volume has {why}; --partition N takes one of: {}", self.choices(disk))))
    }

    fn likeliest_roots(&self, disk: &dyn Disk) -> Vec<&Partition> {
        let having = |role| Vec::from_iter(self.partitions.iter().filter(|each| each.role == role));
        let with_ext4 = || self.partitions.iter().take(MOST_CHOICES).filter(|each| holds_ext4(disk, each)).collect();
        let typed = [having(Role::Root), having(Role::Linux)].into_iter().find(|found| !found.is_empty());
        let candidates: Vec<_> = typed.unwrap_or_else(with_ext4);
        if !(2..=MOST_CHOICES).contains(&candidates.len()) {
            return candidates;
        }
        let is_root = |each: &&Partition| ext4::has_any(&Window::new(disk, each.bytes.clone()), &SIGNS_OF_A_ROOT);
        let roots: Vec<_> = candidates.iter().copied().filter(is_root).collect();
        if roots.is_empty() { candidates } else { roots }
    }

    fn choices(&self, disk: &dyn Disk) -> String {
        let describe = |each: &Partition| {
            let role = match each.role {
                Role::Root => "Linux root",
                Role::Linux => "Linux",
                Role::Other(name) => name,
            };
            format!(
                "{} ({role}, {}{})",
                each.number,
                shown(each.size()),
                if holds_ext4(disk, each) { ", ext4" } else { "" }
            )
        };
        let listed = self.partitions.iter().take(MOST_CHOICES).map(describe);
        let more = (self.partitions.len() > MOST_CHOICES).then(|| "and more".into());
        if self.partitions.is_empty() { "none".into() } else { Vec::from_iter(listed.chain(more)).join(", ") }
    }
}

fn holds_ext4(disk: &dyn Disk, partition: &Partition) -> bool {
    partition.bytes.end <= disk.size() && ext4::is_on(&Window::new(disk, partition.bytes.clone())).unwrap_or(false)
}
