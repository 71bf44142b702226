//! The partitions of a kernel device.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use nix::errno::Errno;

use super::device::{Device, number_in};
use super::mounts::Mount;
use crate::ext4::Disk;
use crate::partitions::{Partition, Table};
use crate::runtime::Buffer;
use crate::{Error, ErrorKind, Result};

/// The unit of sysfs.
const SECTOR: u64 = 512;
// Operations of BLKPG.
const ADD: i32 = 1;
const DELETE: i32 = 2;
const RESIZE: i32 = 3;

/// It goes past the device's page cache, which knows nothing of its partitions'. Each write is durable.
struct Direct {
    file: File,
    size: u64,
    sector: u64,
}

impl Disk for Direct {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, offset: u64, buf: &mut [u8]) -> io::Result<()> {
        let skipped = (offset % self.sector) as usize;
        let mut sectors = Buffer::zeroed((skipped + buf.len()).next_multiple_of(self.sector as usize));
        self.file.read_exact_at(&mut sectors, offset - skipped as u64)?;
        buf.copy_from_slice(&sectors[skipped..][..buf.len()]);
        Ok(())
    }

    fn write_at(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        self.file.write_all_at(&Buffer::from(data), offset)?;
        self.file.sync_data()
    }
}

#[repr(C)]
struct BlkpgPartition {
    start: i64,
    length: i64,
    number: i32,
    names: [u8; 128],
}

#[repr(C)]
struct BlkpgArgument {
    operation: i32,
    flags: i32,
    length: i32,
    partition: *const BlkpgPartition,
}

impl Direct {
    #[allow(unsafe_code)]
    fn tell_kernel(&self, operation: i32, number: u32, bytes: &Range<u64>) -> io::Result<()> {
        let (start, length) = (bytes.start as i64, (bytes.end - bytes.start) as i64);
        let partition = BlkpgPartition { start, length, number: number as i32, names: [0; 128] };
        let argument =
            BlkpgArgument { operation, flags: 0, length: size_of_val(&partition) as i32, partition: &partition };
        // SAFETY: BLKPG reads the two structures, which are laid out as in linux/blkpg.h, and keeps no pointer.
        let result =
            unsafe { libc::ioctl(self.file.as_raw_fd(), nix::request_code_none!(0x12, 105), &raw const argument) };
        Ok(Errno::result(result).map(drop)?)
    }
}

impl Device {
    fn direct(&self, write: bool) -> io::Result<Direct> {
        let _held = self.open(false)?;
        let mut file = File::options().read(true).write(write).custom_flags(libc::O_DIRECT).open(self.path())?;
        let sector = self.detail("queue/logical_block_size").and_then(|text| text.parse().ok()).unwrap_or(SECTOR);
        Ok(Direct { size: file.seek(SeekFrom::End(0))?, file, sector })
    }

    fn partition_name(&self, partition: &Partition) -> String {
        format!("nbd{}p{}", self.index, partition.number)
    }

    /// Where the kernel has it.
    fn place_of(&self, partition: &Partition) -> Option<Range<u64>> {
        let bytes = |name| {
            let sectors = self.detail(&format!("{}/{name}", self.partition_name(partition)))?;
            sectors.trim().parse::<u64>().ok()?.checked_mul(SECTOR)
        };
        let start = bytes("start")?;
        Some(start..start + bytes("size")?)
    }

    /// The kernel finds partitions itself, unless the table is for larger sectors or nbd was loaded with max_part=0.
    /// In that case it also keeps those of the device's last volume.
    fn show_to_kernel(&self, disk: &Direct, partition: &Partition) -> io::Result<()> {
        if self.place_of(partition).as_ref() == Some(&partition.bytes) {
            return Ok(());
        }
        let prefix = format!("nbd{}p", self.index);
        let names = Vec::from_iter(fs::read_dir(self.home())?.flatten().map(|entry| entry.file_name()));
        for number in names.iter().filter_map(|name| name.to_str()?.strip_prefix(&prefix)?.parse().ok()) {
            disk.tell_kernel(DELETE, number, &(0..0))?;
        }
        disk.tell_kernel(ADD, partition.number, &partition.bytes)
    }

    /// For a new device, the node to mount: that of partition `number` or of the root, or without a table the device's own.
    pub(crate) fn file_system_node(&self, number: Option<u32>) -> Result<PathBuf> {
        let disk = self.direct(false)?;
        let Some(table) = Table::read_for(&disk, number)? else { return Ok(self.path()) };
        let partition = match (table.choose(&disk, number), &table.partitions[..]) {
            // An ISO image has a table only for booting.
            (Err(error), _) if error.kind() == ErrorKind::NotFound && is_iso(&disk) => return Ok(self.path()),
            (Err(error), [only]) if error.kind() == ErrorKind::NotFound => table.choose(&disk, Some(only.number))?,
            (chosen, _) => chosen?,
        };
        self.show_to_kernel(&disk, &partition).map_err(|error| {
            Error::new(ErrorKind::Io, format!("the kernel does not take partition {}: {error}", partition.number))
        })?;
        Ok(self.path().with_file_name(self.partition_name(&partition)))
    }

    /// The partition that is to fill this device at `size` bytes, with its mounts. `None` if there is no table.
    pub(crate) fn partition_to_grow(
        &self,
        number: Option<u32>,
        size: u64,
        mounts: &[Mount],
    ) -> Result<Option<(Partition, Vec<Mount>)>> {
        let disk = self.direct(false)?;
        let Some(table) = Table::read_for(&disk, number)? else { return Ok(None) };
        let partition = table.choose(&disk, number)?;
        table.check_growth(&partition, size)?;
        let node = number_in(&self.home().join(self.partition_name(&partition)).join("dev"));
        let node = node.filter(|_| self.place_of(&partition).is_some_and(|bytes| bytes.start == partition.bytes.start));
        Ok(Some((partition, mounts.iter().filter(|mount| Some(mount.device_number()) == node).cloned().collect())))
    }

    /// Extends the last partition, on the disk and then in the kernel. Returns its size.
    pub(crate) fn extend_partition(&self, number: u32) -> Result<u64> {
        let disk = self.direct(true)?;
        let table = Table::read(&disk)?.ok_or_else(|| Error::new(ErrorKind::Invalid, "its table has gone"))?;
        let grown = table.extend(&disk, &table.choose(&disk, Some(number))?)?;
        disk.tell_kernel(RESIZE, number, &grown.bytes)?;
        Ok(grown.size())
    }
}

fn is_iso(disk: &Direct) -> bool {
    let mut mark = [0; 5];
    disk.read_at(0x8001, &mut mark).is_ok() && mark == *b"CD001"
}
