//! Reading and verifying pages, straight from the device.

use super::scratch::Scratch;
use crate::device::Device;
use crate::fs::format::{Pointer, SUPERBLOCKS, Subtree, Superblock, SuperblockProblem, slot_pointer, span};
use crate::fs::{Error, ErrorKind, Result};
use crate::runtime::Buffer;
use crate::softdep::{PAGE, PageAddress, PageId, SECTOR_WORDS, SECTORS, Seal, payload};

pub(super) struct Page {
    pub bytes: Buffer,
    /// One bit for each sector that failed verification.
    pub damaged: u8,
}

impl Page {
    pub(super) fn sector(&self, sector: usize) -> Option<&[u8]> {
        (self.damaged >> sector & 1 == 0).then(|| payload(&self.bytes, sector))
    }

    pub(super) fn is_lost(&self) -> bool {
        self.damaged == u8::MAX
    }

    pub(super) fn damaged_sectors(&self) -> impl Iterator<Item = usize> + '_ {
        (0..SECTORS).filter(|&sector| self.sector(sector).is_none())
    }

    /// The slots and pointers in the sound sectors of the indirect block `parent`, without the holes.
    pub(super) fn children(&self, parent: Subtree) -> impl Iterator<Item = (usize, Subtree)> + '_ {
        const EMPTY: [u8; SECTOR_WORDS * 8] = [0; SECTOR_WORDS * 8];
        let level = parent.level - 1;
        (0..SECTORS)
            .filter(|&sector| self.sector(sector).is_some_and(|payload| payload != EMPTY))
            .flat_map(|sector| sector * SECTOR_WORDS..(sector + 1) * SECTOR_WORDS)
            .filter_map(move |slot| {
                let pointer = slot_pointer(&self.bytes, slot);
                let first = || parent.first + slot as u64 * span(level);
                (!pointer.is_hole()).then(|| (slot, Subtree { pointer, level, first: first(), ..parent }))
            })
    }
}

#[derive(Clone)]
pub(super) struct Reader<'d> {
    pub device: &'d Device,
    pub scratch: Scratch,
    /// The length of the device, in whole pages.
    pub pages: u64,
    pub seal: Seal,
    pub superblock: Superblock,
    pub bad_superblocks: Vec<usize>,
}

impl<'d> Reader<'d> {
    pub(super) async fn open(device: &'d Device, scratch: &Scratch) -> Result<Self> {
        let pages = device.size()? / PAGE as u64;
        let mut copies = Vec::new();
        for (copy, address) in SUPERBLOCKS.into_iter().enumerate() {
            copies.push(Superblock::decode(&read(device, pages, address).await?, copy));
        }
        let problem = copies.iter().filter_map(|copy| copy.as_ref().err().copied()).max();
        let superblock = match (copies.iter().flatten().next(), problem) {
            (Some(superblock), None | Some(SuperblockProblem::NoPool | SuperblockProblem::Damaged)) => superblock,
            (_, problem) => return Err(refusal(problem.unwrap_or(SuperblockProblem::NoPool))),
        };
        let is_bad = |copy: &usize| !copies[*copy].as_ref().is_ok_and(|found| found.uuid == superblock.uuid);
        let bad_superblocks = (0..copies.len()).filter(is_bad).collect();
        let (scratch, seal) = (scratch.clone(), Seal::new(&superblock.uuid));
        Ok(Self { device, scratch, pages, seal, superblock: superblock.clone(), bad_superblocks })
    }

    pub(super) async fn page(&self, id: PageId) -> Result<Page> {
        let bytes = read(self.device, self.pages, id.address).await?;
        Ok(Page { damaged: self.seal.damaged_sectors(id, &bytes), bytes })
    }

    /// Whether a pointer, which is no hole, may lead to a file's block, or else to a page of metadata.
    pub(super) fn allows(&self, pointer: Pointer, is_block: bool) -> bool {
        self.superblock.geometry.allows(pointer, self.superblock.groups_ready)
            && pointer.extent().end().0 <= self.pages
            && (is_block || pointer.extent().fragments == 1)
    }
}

fn refusal(problem: SuperblockProblem) -> Error {
    match problem {
        SuperblockProblem::NoPool => Error::new(ErrorKind::Invalid, problem.to_string()),
        SuperblockProblem::Damaged => {
            Error::new(ErrorKind::Damaged, "both copies of its superblock are damaged; restore it from a backup")
        }
        _ => Error::new(ErrorKind::Unsupported, problem.to_string()),
    }
}

/// What lies past the end or cannot be read comes back as zeroes, which no seal accepts.
async fn read(device: &Device, pages: u64, address: PageAddress) -> Result<Buffer> {
    if address.0 >= pages {
        return Ok(Buffer::zeroed(PAGE));
    }
    match device.read(address.byte(), Buffer::recycled(PAGE)).await {
        Ok(bytes) => Ok(bytes),
        Err(_) => Box::pin(read_by_sector(device, address)).await,
    }
}

async fn read_by_sector(device: &Device, address: PageAddress) -> Result<Buffer> {
    let sector = device.traits.sector as usize;
    let read_at = |offset: u64| device.read(offset, Buffer::recycled(sector));
    let mut page = Buffer::zeroed(PAGE);
    for start in (0..PAGE).step_by(sector) {
        let offset = address.byte() + start as u64;
        match read_at(offset).await {
            Ok(bytes) => page[start..][..sector].copy_from_slice(&bytes),
            // A device that has gone away must not pass for damage, which a repair would cut out.
            Err(error) => {
                let [first, second] = SUPERBLOCKS.map(PageAddress::byte);
                let answers = read_at(first).await.is_ok() || read_at(second).await.is_ok();
                if !answers {
                    return Err(Error::device("read", offset, &error));
                }
                if let Ok(bytes) = read_at(offset).await {
                    page[start..][..sector].copy_from_slice(&bytes);
                }
            }
        }
    }
    Ok(page)
}
