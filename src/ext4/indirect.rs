//! The block maps of ext2 and ext3: twelve pointers to data, and then one each to one, two and three levels of
//! blocks of pointers.

use super::bytes::Fields;
use super::error::PathProblem;
use super::filesystem::Filesystem;
use super::inode::{BODY, Inode};
use super::map::{Map, StoreNode};
use super::{Error, MAX_EXTENTS};

const POINTER: usize = 4;
const DIRECT_POINTERS: usize = 12;

/// Where each of an inode's pointers lies, and how many blocks of pointers are below it.
fn slots() -> impl Iterator<Item = (usize, u32)> {
    BODY.step_by(POINTER).zip(1usize..).map(|(at, count)| (at, count.saturating_sub(DIRECT_POINTERS) as u32))
}

impl Filesystem<'_> {
    /// How many blocks of data one pointer stands for.
    fn span(&self, depth: u32) -> u64 {
        ((self.sb.block_size / POINTER) as u64).pow(depth)
    }

    pub fn read_pointers(&self, inode: &Inode, map: &mut Map) -> Result<(), Error> {
        let mut logical = 0;
        slots().try_for_each(|(at, depth)| self.read_pointer(inode.raw.u32_at(at).into(), depth, &mut logical, map))
    }

    /// Follows a pointer, and moves `logical` past it.
    fn read_pointer(&self, block: u64, depth: u32, logical: &mut u64, map: &mut Map) -> Result<(), Error> {
        if block == 0 {
            *logical += self.span(depth);
        } else if depth == 0 {
            self.check_blocks(block, 1)?;
            map.append(*logical, block..block + 1)?;
            *logical += 1;
        } else {
            map.add_node(block, self.sb.blocks.min(MAX_EXTENTS as u64) as usize)?;
            for pointer in self.block(block)?.chunks_exact(POINTER) {
                self.read_pointer(pointer.u32_at(0).into(), depth - 1, logical, map)?;
            }
        }
        Ok(())
    }

    pub fn write_pointers(&self, inode: &mut Inode, map: &Map, store: StoreNode<'_>) -> Result<(), Error> {
        let mut logical = 0;
        for (at, depth) in slots() {
            inode.raw.set_u32(at, self.pointer_to(map, logical, depth, store)?);
            logical += self.span(depth);
        }
        if map.end().max(inode.size().div_ceil(self.sb.block_size as u64)) > logical {
            return Err(PathProblem::FileTooLarge.into());
        }
        Ok(())
    }

    /// Stores the blocks of pointers for the span that starts at `logical`.
    fn pointer_to(&self, map: &Map, logical: u64, depth: u32, store: StoreNode<'_>) -> Result<u32, Error> {
        let block = if depth == 0 {
            map.find(logical).unwrap_or(0)
        } else if map.extent_from(logical).is_some_and(|next| u64::from(next.logical) < logical + self.span(depth)) {
            let mut node = vec![0; self.sb.block_size];
            for (pointer, index) in node.chunks_exact_mut(POINTER).zip(0..) {
                pointer.set_u32(0, self.pointer_to(map, logical + index * self.span(depth - 1), depth - 1, store)?);
            }
            store(node)?
        } else {
            0
        };
        u32::try_from(block).map_err(|_| Error::damaged("it has blocks past 32 bits, and no extents"))
    }
}
