//! Pools of the standard geometry that are forged, since filling a large one would take hours.
//!
//! `SOFTPOOL_FORGE=PATH,GROUPS,VOLUMES,MAPPED` keeps one for measuring. Each group but the first gets that many
//! volumes, which have no names until a repair. If MAPPED is 1, one of them maps nearly all of its group.

use std::path::Path;

use super::super::repair_within;
use super::super::writer::Writer;
use super::*;
use crate::check::names::as_system;
use crate::check::reader::Reader;
use crate::check::scratch::Scratch;
use crate::check::survey::Survey;
use crate::device::{Access, Device, Location};
use crate::fs::format::{Extent, FAN_OUT, Fid, GroupHeader, GroupNumber, Inode, InodeKind, Pointer, Subtree};
use crate::fs::format::{set_bit, set_slot_pointer};
use crate::softdep::{PAGE, SECTORS, payload_mut};

/// The inode's pointer to an indirect block of level 2, and how many of that block's slots are used.
const ROOT: usize = 13;
const LEAVES: usize = 31;

async fn map_group(writer: &Writer<'_>, geometry: Geometry, group: GroupNumber, inode: &mut Inode) -> Result<()> {
    let (start, fragments) = (geometry.data_area(group).start, u64::from(geometry.block_fragments));
    inode.roots[ROOT] = Pointer::new(Extent::page(start), 1);
    let (top, mut upper): (Subtree, _) = (inode.subtree(ROOT), [0; PAGE]);
    for leaf in 0..LEAVES {
        let (pointer, mut lower) = (Pointer::new(Extent::page(start.plus(1 + leaf as u64)), 1), [0; PAGE]);
        for slot in 0..FAN_OUT {
            let start = start.plus(1 + LEAVES as u64 + (slot * LEAVES + leaf) as u64 * fragments);
            set_slot_pointer(&mut lower, slot, Pointer::new(Extent { start, fragments }, 0));
        }
        set_slot_pointer(&mut upper, leaf, pointer);
        writer.put_fresh(top.below(leaf, pointer).page(), &lower).await?;
    }
    writer.put_fresh(top.page(), &upper).await
}

async fn forge(path: &Path, groups: GroupNumber, volumes: u32, is_mapped: bool) -> Result<Device> {
    let geometry = Geometry::standard(Geometry::standard(0).group_start(groups).byte());
    std::fs::File::create_new(path)?.set_len(geometry.size())?;
    let open = || Location::Path(path.into()).open(Access::ReadWrite);
    Driver::format(open()?, Superblock::new([7; 16], geometry)).await?;
    let device = open()?;
    let reader = Reader::open(&device, &Scratch::usual()).await?;
    let (mut writer, inode_pages) = (Writer::new(&reader), (volumes + 1).div_ceil(SECTORS as u32));
    for group in 1..groups {
        writer.put_header(group, GroupHeader { inode_pages, used_fragments: 0, counted_in: 0 }).await?;
        let mut page = [0; PAGE];
        (0..=volumes).for_each(|index| _ = set_bit(&mut page, index as usize, true));
        writer.put_fresh(geometry.inode_bitmap_page(group), &page).await?;
        for index in 0..geometry.bitmap_pages() {
            writer.put_fresh(geometry.bitmap_page(group, index), &[if is_mapped { 0xff } else { 0 }; PAGE]).await?;
        }
        for first in (0..=volumes).step_by(SECTORS) {
            let mut page = [0; PAGE];
            for index in (first..=volumes).take(SECTORS) {
                let number = geometry.inode_number(group, index);
                let fid = Some(Fid::nth(number.0.into()));
                let mut inode = Inode { links: 1, fid, size: 2 << 30, ..Inode::new(InodeKind::File, 1) };
                match index {
                    0 => inode = as_system(number, Inode::new(InodeKind::Index, 1)),
                    1 if is_mapped => map_group(&writer, geometry, group, &mut inode).await?,
                    _ => {}
                }
                payload_mut(&mut page, index as usize % SECTORS).copy_from_slice(&inode.encode());
            }
            writer.put_fresh(geometry.inode_page(group, first / SECTORS as u32), &page).await?;
        }
    }
    writer.put_superblock(&Superblock { groups_ready: groups, clean: false, ..reader.superblock.clone() }).await?;
    drop(writer);
    drop(reader);
    Ok(device)
}

#[test]
fn a_pool_far_beyond_the_budget_is_checked_and_repaired() {
    if let Ok(wanted) = std::env::var("SOFTPOOL_FORGE") {
        let [path, groups, volumes, is_mapped] = wanted.split(',').collect::<Vec<_>>().try_into().unwrap();
        block_on(forge(Path::new(path), groups.parse().unwrap(), volumes.parse().unwrap(), is_mapped == "1")).unwrap();
    }
    let folder = tempfile::tempdir().unwrap();
    let device = block_on(forge(&folder.path().join("pool"), 4, 300, true)).unwrap();
    let small = Scratch::new(PAGE, 8, folder.path().into());
    let check = |scratch| block_on(Survey::of(&device, scratch)).unwrap().into_report().unwrap();
    let (usual, found) = (Scratch::usual(), check(&small));
    assert_eq!((&found, found.leaked_inodes, found.damage.len()), (&check(&usual), 900, 0));
    let repaired = block_on(repair_within(&device, &small)).unwrap();
    assert_flawless(&repaired);
    assert_eq!((repaired.volumes, repaired.used_bytes >> 20), (900, 3 * 961));
    assert_eq!(check(&usual), CheckReport { repairs: Vec::new(), ..repaired });
    assert!(small.frames() == 8 && usual.frames() > 16, "{}", usual.frames());
}
