//! Changing pages of metadata in place, and writing new ones.

use crate::check::reader::{Page, Reader};
use crate::fs::format::{BITS_PER_PAGE, Geometry, GroupHeader, GroupNumber, Inode, InodeNumber, Superblock};
use crate::fs::format::{SUPERBLOCKS, set_bit, superblock_page};
use crate::fs::{Error, ErrorKind, Result};
use crate::runtime::Buffer;
use crate::softdep::{PAGE, PageAddress, PageId, payload_mut};

pub(super) struct Writer<'d> {
    reader: Reader<'d>,
    geometry: Geometry,
    /// The page that is being changed, and its bytes as they are on the device.
    open: Option<(PageId, Page, Vec<u8>)>,
}

impl<'d> Writer<'d> {
    pub(super) fn new(reader: &Reader<'d>) -> Self {
        Self { reader: reader.clone(), geometry: reader.superblock.geometry, open: None }
    }

    /// The page, to be written if it has changed when another is taken. Its damaged sectors stay so.
    pub(super) async fn page(&mut self, id: PageId) -> Result<&mut Page> {
        let open = match self.open.take_if(|open| open.0 == id) {
            Some(open) => open,
            None => {
                self.close().await?;
                let page = self.reader.page(id).await?;
                let before = page.bytes.to_vec();
                (id, page, before)
            }
        };
        Ok(&mut self.open.insert(open).1)
    }

    /// The payload of a sector, which becomes valid. If it was damaged, it starts as zeroes.
    pub(super) async fn sector(&mut self, id: PageId, sector: usize) -> Result<&mut [u8]> {
        let page = self.page(id).await?;
        if page.sector(sector).is_none() {
            page.damaged &= !(1 << sector);
            payload_mut(&mut page.bytes, sector).fill(0);
        }
        Ok(payload_mut(&mut page.bytes, sector))
    }

    /// The bytes of a page that starts anew, as zeroes.
    pub(super) async fn blank(&mut self, id: PageId) -> Result<&mut [u8]> {
        let page = self.page(id).await?;
        page.damaged = 0;
        page.bytes.fill(0);
        Ok(&mut page.bytes)
    }

    pub(super) async fn put_inode(&mut self, number: InodeNumber, inode: &Inode) -> Result<()> {
        let (id, sector) = self.geometry.inode_sector(number);
        self.sector(id, sector).await?.copy_from_slice(&inode.encode());
        Ok(())
    }

    pub(super) async fn put_header(&mut self, group: GroupNumber, header: GroupHeader) -> Result<()> {
        payload_mut(self.blank(self.geometry.header_page(group)).await?, 0).copy_from_slice(&header.encode());
        Ok(())
    }

    /// Durably, after all that came before, and one copy after the other.
    pub(super) async fn put_superblock(&mut self, superblock: &Superblock) -> Result<()> {
        for copy in (0..SUPERBLOCKS.len()).rev() {
            self.flush().await?;
            payload_mut(self.blank(superblock_page(copy)).await?, 0).copy_from_slice(&superblock.encode());
        }
        self.flush().await
    }

    pub(super) async fn mark_used(&mut self, address: PageAddress) -> Result<()> {
        let (group, bit) = self.geometry.locate(address);
        let page = self.page(self.geometry.bitmap_page(group, u64::from(bit) / BITS_PER_PAGE as u64)).await?;
        set_bit(&mut page.bytes, bit as usize % BITS_PER_PAGE, true);
        Ok(())
    }

    /// Writes a page that nothing points to yet.
    pub(super) async fn put_fresh(&self, id: PageId, contents: &[u8]) -> Result<()> {
        let mut bytes = Buffer::zeroed(PAGE);
        bytes[..contents.len()].copy_from_slice(contents);
        write(&self.reader, id, Page { bytes, damaged: 0 }, &[]).await
    }

    async fn close(&mut self) -> Result<()> {
        let Some((id, page, before)) = self.open.take() else { return Ok(()) };
        write(&self.reader, id, page, &before).await
    }

    pub(super) async fn flush(&mut self) -> Result<()> {
        self.close().await?;
        self.reader.device.flush().await.map_err(|error| Error::new(ErrorKind::Io, format!("a flush failed: {error}")))
    }
}

async fn write(reader: &Reader<'_>, id: PageId, mut page: Page, before: &[u8]) -> Result<()> {
    reader.scratch.verify()?;
    reader.seal.apply(id, &mut page.bytes, page.damaged);
    if *page.bytes == *before {
        return Ok(());
    }
    let offset = id.address.byte();
    reader.device.write(offset, page.bytes).await.map_err(|error| Error::device("write", offset, &error))
}
