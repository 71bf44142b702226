//! A guest's memory, by the guest's addresses and by the VMM's.

use std::sync::Arc;

use super::violation::Violation;
use crate::runtime::{Mapping, Memory};

/// As many as QEMU can make use of.
pub(super) const MOST_REGIONS: usize = 512;

#[derive(Clone)]
pub(super) struct Region {
    pub guest_address: u64,
    pub vmm_address: u64,
    /// In its file.
    pub offset: u64,
    pub mapping: Arc<Mapping>,
}

/// Sorted by the guest's addresses. A clone keeps all of it mapped.
#[derive(Clone, Default)]
pub(super) struct GuestMemory(Vec<Region>);

fn outside() -> Violation {
    "an address lies outside the guest's memory".into()
}

impl Region {
    fn offset_of(&self, address: u64, start: u64) -> Option<usize> {
        usize::try_from(address.checked_sub(start)?).ok().filter(|&offset| offset < self.mapping.len())
    }
}

impl GuestMemory {
    pub(super) fn regions(&self) -> &[Region] {
        &self.0
    }

    pub(super) fn add(&mut self, region: Region) -> Result<(), Violation> {
        let end = |region: &Region| region.guest_address.checked_add(region.mapping.len() as u64);
        let own_end = end(&region).ok_or("a region passes the end of all addresses")?;
        if self.0.len() == MOST_REGIONS {
            return Err("it has too many regions of memory".into());
        } else if self.0.iter().any(|other| other.guest_address < own_end && Some(region.guest_address) < end(other)) {
            return Err("two regions of memory overlap".into());
        }
        self.0.insert(self.0.partition_point(|other| other.guest_address < region.guest_address), region);
        Ok(())
    }

    pub(super) fn remove(&mut self, guest_address: u64) -> Result<(), Violation> {
        let place = self.0.iter().position(|region| region.guest_address == guest_address);
        place.map(|place| drop(self.0.remove(place))).ok_or("it removes a region that it has not added".into())
    }

    /// Rings are given by the VMM's addresses.
    pub(super) fn of_the_vmm(&self, address: u64) -> Result<(&Mapping, usize), Violation> {
        self.0
            .iter()
            .find_map(|region| Some((&*region.mapping, region.offset_of(address, region.vmm_address)?)))
            .ok_or_else(outside)
    }

    fn find(&self, address: u64) -> Result<(&Arc<Mapping>, usize), Violation> {
        let region =
            self.0[..self.0.partition_point(|region| region.guest_address <= address)].last().ok_or_else(outside)?;
        Ok((&region.mapping, region.offset_of(address, region.guest_address).ok_or_else(outside)?))
    }

    /// Appends a range to `memory`. It may run through several regions.
    pub(super) fn gather(&self, mut address: u64, mut length: usize, memory: &mut Memory) -> Result<(), Violation> {
        while length > 0 {
            let (mapping, offset) = self.find(address)?;
            let part = length.min(mapping.len() - offset);
            memory.push_mapped(mapping, offset, part).then_some(()).ok_or_else(outside)?;
            (address, length) = (address + part as u64, length - part);
        }
        Ok(())
    }

    pub(super) fn read<const N: usize>(&self, address: u64) -> Result<[u8; N], Violation> {
        let (mapping, offset) = self.find(address)?;
        if let Some(bytes) = mapping.read(offset) {
            return Ok(bytes);
        }
        let (mut parts, mut bytes) = (Memory::default(), [0; N]);
        self.gather(address, N, &mut parts).map(|()| parts.copy_to(&mut bytes)).map(|()| bytes)
    }

    pub(super) fn set_byte(&self, address: u64, byte: u8) -> Result<(), Violation> {
        self.find(address).and_then(|(mapping, offset)| mapping.write(offset, [byte]).ok_or_else(outside))
    }
}
