//! Finding a pool's structures on a disk, and spoiling them.

use super::super::writer::Writer;
use crate::check::scratch::Scratch;
use crate::check::survey::Survey;
use crate::device::simulated::{Image, SimulatedDisk};
use crate::fs::format::{Geometry, Inode, InodeNumber, Pointer, Superblock, set_slot_pointer, slot_pointer};
use crate::runtime::block_on;
use crate::softdep::{PAGE, PageAddress, PageId, SECTOR};

/// The inode's pointer to an indirect block of level 1.
pub(super) const FIRST_MAP: usize = 12;

pub(super) struct Vandal<'a> {
    disk: &'a SimulatedDisk,
    /// The pool as it was before any damage.
    pub survey: Survey<'a>,
}

impl Vandal<'_> {
    pub(super) fn spoil(image: &Image, plant: impl FnOnce(&Vandal)) -> Image {
        let disk = SimulatedDisk::new(image.clone(), SimulatedDisk::PLAIN);
        let device = disk.device();
        plant(&Vandal { disk: &disk, survey: block_on(Survey::of(&device, &Scratch::usual())).unwrap() });
        disk.state().current.clone()
    }

    pub(super) fn geometry(&self) -> Geometry {
        self.survey.geometry()
    }

    pub(super) fn number(&self, path: &str) -> InodeNumber {
        let table = &self.survey.table;
        let row = table.rows().find(|&row| table.entry_of(row).is_some() && table.path(row).unwrap() == path);
        table.record(row.unwrap()).number
    }

    pub(super) fn numbered(&self, number: InodeNumber) -> Inode {
        self.survey.table.inode(self.survey.table.find(number).unwrap())
    }

    pub(super) fn inode(&self, path: &str) -> Inode {
        self.numbered(self.number(path))
    }

    pub(super) fn map(&self, path: &str) -> PageId {
        self.inode(path).subtree(FIRST_MAP).page()
    }

    pub(super) fn read(&self, address: PageAddress) -> [u8; PAGE] {
        let mut page = [0; PAGE];
        self.disk.state().current.read(address.byte(), &mut page);
        page
    }

    pub(super) fn overwrite(&self, address: PageAddress, page: &[u8]) {
        self.disk.state().current.write(address.byte(), page);
    }

    /// Flips one bit of a sector.
    pub(super) fn rot(&self, address: PageAddress, sector: usize) {
        let mut page = self.read(address);
        page[sector * SECTOR + 100] ^= 4;
        self.overwrite(address, &page);
    }

    pub(super) fn rot_inode(&self, number: InodeNumber) {
        let (page, sector) = self.geometry().inode_sector(number);
        self.rot(page.address, sector);
    }

    pub(super) fn rot_node(&self, tree: InodeNumber, node: usize) {
        self.rot(self.numbered(tree).roots[node].address(), 0);
    }

    pub(super) fn cut_short(&self, end: PageAddress) {
        self.disk.state().current.size = end.byte();
    }

    fn write(&self, change: impl AsyncFnOnce(&mut Writer)) {
        let mut writer = Writer::new(&self.survey.reader);
        block_on(change(&mut writer));
        block_on(writer.flush()).unwrap();
    }

    /// Changes a page under a valid seal, as a lost write or a fault in the engine would.
    pub(super) fn forge(&self, id: PageId, change: impl FnOnce(&mut [u8])) {
        self.write(async |writer| change(&mut writer.page(id).await.unwrap().bytes));
    }

    pub(super) fn forge_inode(&self, number: InodeNumber, change: impl FnOnce(&mut Inode)) {
        let mut inode = self.numbered(number);
        change(&mut inode);
        self.write(async |writer| writer.put_inode(number, &inode).await.unwrap());
    }

    pub(super) fn forge_superblock(&self, change: impl FnOnce(&mut Superblock)) {
        let mut superblock = self.survey.reader.superblock.clone();
        change(&mut superblock);
        self.write(async |writer| writer.put_superblock(&superblock).await.unwrap());
    }

    pub(super) fn pointer(&self, path: &str, slot: usize) -> Pointer {
        slot_pointer(&self.read(self.map(path).address), slot)
    }

    pub(super) fn forge_pointer(&self, path: &str, slot: usize, pointer: Pointer) {
        self.forge(self.map(path), |page| set_slot_pointer(page, slot, pointer));
    }
}
