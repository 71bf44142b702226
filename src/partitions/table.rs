//! A disk's partition table, of either kind.

use super::gpt::Gpt;
use super::mbr::Mbr;
use super::partition::{Partition, damaged};
use crate::ext4::Disk;
use crate::fs::{Error, ErrorKind, Result};

pub(crate) struct Table {
    mbr: Mbr,
    gpt: Option<Gpt>,
    pub partitions: Vec<Partition>,
}

impl Table {
    /// As in Linux, the MBR decides: a GPT that it does not guard is a leftover.
    pub fn read(disk: &dyn Disk) -> Result<Option<Self>> {
        let Some(mbr) = Mbr::read(disk)? else { return Ok(None) };
        let gpt = mbr.guards_gpt().then(|| Gpt::read(disk)).transpose()?;
        Ok(Some(Self { partitions: gpt.as_ref().map_or_else(|| mbr.partitions(), Gpt::partitions), mbr, gpt }))
    }

    /// Passes if `partition` can be used without harm to anything else.
    pub(super) fn check(&self, disk: &dyn Disk, partition: &Partition) -> Result<()> {
        let (kind, Partition { number, bytes, .. }) = (if self.gpt.is_some() { "GPT" } else { "MBR" }, partition);
        let mut others = self.partitions.iter().filter(|other| other.number != *number);
        if bytes.end > disk.size() {
            return Err(damaged(kind, &format!("partition {number} ends past the volume's end")));
        }
        match others.find(|other| other.bytes.start < bytes.end && bytes.start < other.bytes.end) {
            Some(other) => Err(damaged(kind, &format!("partitions {number} and {} overlap", other.number))),
            None => Ok(()),
        }
    }

    /// Passes if `partition` can grow to fill a disk of `size` bytes.
    pub fn check_growth(&self, partition: &Partition, size: u64) -> Result<()> {
        let refuse = |what: String| {
            let message = format!("partition {} cannot grow, since {what} lies after it", partition.number);
            Err(Error::new(
                ErrorKind::Unsupported,
                format!("{message}; name the last with --partition, or resize without --fs"),
            ))
        };
        match self.partitions.iter().max_by_key(|other| other.bytes.end) {
            Some(last) if last != partition => refuse(format!("partition {}", last.number)),
            _ if self.gpt.is_some() => Ok(()),
            _ if self.mbr.last_table() > partition.bytes.start => refuse("the extended partition".into()),
            _ => Mbr::check_size(size),
        }
    }

    /// Has the last partition fill the disk, and returns it as it then is.
    pub fn extend(&self, disk: &dyn Disk, last: &Partition) -> Result<Partition> {
        self.check_growth(last, disk.size())?;
        let end = match &self.gpt {
            Some(gpt) => self.extend_gpt(gpt, disk, Some(last))?.unwrap_or(last.bytes.end),
            None => self.mbr.extend(disk, last)?,
        };
        Ok(Partition { bytes: last.bytes.start..end, ..last.clone() })
    }

    /// Has the table cover the disk, and leaves the partitions as they are.
    pub fn cover(&self, disk: &dyn Disk) -> Result<()> {
        self.gpt.iter().try_for_each(|gpt| self.extend_gpt(gpt, disk, None).map(drop))
    }

    fn extend_gpt(&self, gpt: &Gpt, disk: &dyn Disk, last: Option<&Partition>) -> Result<Option<u64>> {
        let end = gpt.extend(disk, last)?;
        self.mbr.follow_gpt(disk, last.zip(end).map(|(last, end)| last.bytes.start..end), gpt.sector).map(|()| end)
    }
}
