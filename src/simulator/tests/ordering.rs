//! Each ordering rule, by the bytes that are sent to the device.
//!
//! The disk refuses every write that carries the prerequisite, while write-back sends all that it may. The
//! dependent change must not be among that. Once the disk relents, a flush must lie between the two. Without the
//! rule, the same test must see the change go out early.

use super::rig::{BLOCK, MIB, Rig, filled};
use crate::device::simulated::{Image, Logged};
use crate::device::{Action, Request};
use crate::fs::driver::Settings;
use crate::fs::format::{
    Fid, Flags, Geometry, Inode, InodeKind, InodeNumber, Pointer, Superblock, get_bit, slot_pointer,
};
use crate::fs::{File, NewId};
use crate::softdep::{PAGE, PageAddress, Rule, Rules, payload};
use crate::{Result, block_on};

const GEOMETRY: Geometry = Geometry::standard(64 * MIB);
/// `old`, which has data in blocks 0 and 12, and then the next inode to be given out.
const OLD: InodeNumber = InodeNumber(4);
const NEW: InodeNumber = InodeNumber(5);

/// The disk, and the disk as the test began.
#[derive(Clone)]
struct View {
    now: Image,
    start: Image,
}

type Fact = fn(&View) -> bool;

fn page(image: &Image, address: PageAddress) -> Vec<u8> {
    let mut bytes = vec![0; PAGE];
    image.read(address.byte(), &mut bytes);
    bytes
}

fn inode(image: &Image, number: InodeNumber) -> Inode {
    let (id, sector) = GEOMETRY.inode_sector(number);
    Inode::decode(payload(&page(image, id.address), sector)).unwrap()
}

fn holds(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

impl View {
    fn apply(&mut self, action: Action, offset: u64, bytes: &[u8]) {
        if action == Action::Write {
            self.now.write(offset, bytes);
        }
    }

    fn has_entry(&self, name: &str) -> bool {
        holds(&inode(&self.now, InodeNumber::ROOT).inline, name.as_bytes())
    }

    fn has_index_entry(&self) -> bool {
        let index = inode(&self.now, InodeNumber::OBJECT_INDEX);
        index.subtrees().any(|node| holds(&page(&self.now, node.pointer.address()), &Fid::nth(1).to_key()))
    }

    fn has_share_counts(&self) -> bool {
        inode(&self.now, InodeNumber(0)).size > 0
    }

    fn bits_set(image: &Image) -> usize {
        let bitmap = page(image, GEOMETRY.bitmap_page(0, 0).address);
        (0..16 << 10).filter(|&bit| get_bit(&bitmap, bit)).count()
    }

    /// Where block 0 of `old` lay at the start.
    fn first_block(&self) -> Pointer {
        inode(&self.start, OLD).roots[0]
    }

    fn first_block_is_free(&self) -> bool {
        !get_bit(
            &page(&self.now, GEOMETRY.bitmap_page(0, 0).address),
            GEOMETRY.locate(self.first_block().address()).1 as usize,
        )
    }

    /// The pointer to block 12 of `old`, from its indirect block.
    fn indirect_pointer(image: &Image) -> Pointer {
        slot_pointer(&page(image, inode(image, OLD).roots[12].address()), 0)
    }

    fn holds_byte_of_new_data(&self) -> bool {
        let area = GEOMETRY.data_area(0);
        (area.start.0..area.start.0 + 2048)
            .step_by(16)
            .any(|block| page(&self.now, PageAddress(block))[..8] == [0xEE; 8])
    }
}

fn prepare(rules: Rules, set_up: impl AsyncFn(&Rig, &File) -> Result<()>) -> (Rig, File) {
    let rig = Rig::with(GEOMETRY, Settings { rules, ..Settings::new(16 * MIB) });
    let file = block_on(async {
        let file = rig.engine.create(&rig.engine.root(), "old").await?;
        file.truncate(64 * MIB).await?;
        file.overwrite(0, filled(1, BLOCK)).await?;
        file.overwrite(12 * BLOCK, filled(1, BLOCK)).await?;
        set_up(&rig, &file).await?;
        rig.engine.settle().await.map(|()| file)
    });
    (rig, file.unwrap())
}

/// Sends all that may be sent, and does all work that is ready, several times over.
fn write_back_eagerly(rig: &Rig) {
    for _ in 0..12 {
        rig.engine.driver().mutate(|state| state.store.graph_mut().schedule.expire());
        let _ = block_on(rig.engine.driver().write_round());
        let _ = block_on(rig.engine.driver().run_work(&|_| false));
    }
}

/// After how many of the requests `fact` first holds.
fn first_holds(view: &View, log: &[Logged], fact: Fact) -> Option<usize> {
    let mut view = view.clone();
    let mut facts = log.iter().map(|request| {
        view.apply(request.action, request.offset, &request.bytes);
        fact(&view)
    });
    facts.position(|holds| holds)
}

fn case(
    rule: Rule,
    set_up: impl AsyncFn(&Rig, &File) -> Result<()> + Copy,
    act: impl AsyncFn(&Rig, &File) -> Result<()>,
    (prerequisite, dependent): (Fact, Fact),
) {
    for is_in_force in [true, false] {
        let (rig, file) = prepare(if is_in_force { Rules::default() } else { Rules::default().without(rule) }, set_up);
        let start = rig.disk.state().current.clone();
        let view = View { now: start.clone(), start };
        assert!(!prerequisite(&view) && !dependent(&view));
        let mut accepted = view.clone();
        let refuse = move |request: &Request| {
            let mut next = accepted.clone();
            next.apply(request.action, request.offset, &request.memory.to_buffer());
            prerequisite(&next).then_some(std::io::ErrorKind::StorageFull).or_else(|| (accepted = next, None).1)
        };
        rig.disk.state().log = Some(Vec::new());
        block_on(act(&rig, &file)).unwrap();
        drop(file);
        rig.disk.state().fault = Some(Box::new(refuse));
        write_back_eagerly(&rig);
        let log = rig.disk.state().log.replace(Vec::new()).unwrap();
        assert_eq!(first_holds(&view, &log, dependent).is_none(), is_in_force, "{rule:?}");
        if is_in_force {
            let view = View { now: rig.disk.state().current.clone(), ..view };
            rig.disk.state().fault = None;
            write_back_eagerly(&rig);
            let log = rig.disk.state().log.take().unwrap();
            let between = first_holds(&view, &log, prerequisite).unwrap()..first_holds(&view, &log, dependent).unwrap();
            assert!(log[between].iter().any(|request| request.action == Action::Flush), "{rule:?}");
        }
    }
}

async fn nothing(_: &Rig, _: &File) -> Result<()> {
    Ok(())
}

async fn create_file(rig: &Rig, _: &File) -> Result<()> {
    rig.engine.create(&rig.engine.root(), "new").await.map(drop)
}

async fn create_volume(rig: &Rig, _: &File) -> Result<()> {
    let (file, root) = (rig.engine.create_nameless(InodeKind::File, Flags::default(), MIB).await?, rig.engine.root());
    rig.engine
        .driver()
        .change(|state| state.namespace_mut().link(root.cookie(), b"new", file.cookie(), NewId::Volume))
        .await
}

async fn snapshot(rig: &Rig, file: &File) -> Result<()> {
    rig.engine.link(&rig.engine.root(), "copy", &file.share(Flags::FROZEN).await?).await
}

async fn unlink(rig: &Rig, _: &File) -> Result<()> {
    rig.engine.unlink(&rig.engine.root(), "old").await
}

async fn rename(rig: &Rig, _: &File) -> Result<()> {
    rig.engine.rename(&rig.engine.root(), "old", &rig.engine.root(), "new").await
}

#[test]
fn a_pointer_waits_for_its_bitmap_bit() {
    let use_up_reserve = async |rig: &Rig, file: &File| {
        for block in 13.. {
            if rig.engine.driver().peek().space.require_block().is_err() {
                break;
            }
            file.overwrite(block * BLOCK, filled(1, 512)).await?;
        }
        Ok(())
    };
    let write = async |_: &Rig, file: &File| file.overwrite(BLOCK, filled(2, 512)).await;
    let facts: (Fact, Fact) = (
        |view| View::bits_set(&view.now) > View::bits_set(&view.start),
        |view| !inode(&view.now, OLD).roots[1].is_hole(),
    );
    case(Rule::PointerAfterBitmap, use_up_reserve, write, facts);
}

#[test]
fn a_pointer_waits_for_its_indirect_block() {
    let write = async |_: &Rig, file: &File| file.overwrite(600 * BLOCK, filled(2, 512)).await;
    let is_written: Fact = |view| {
        // The trailer of a first sector says that it is an indirect block of level 2.
        (0..2048).any(|at| page(&view.now, GEOMETRY.data_area(0).start.plus(at))[496] == 16 | 2)
    };
    case(Rule::PointerAfterMapPage, nothing, write, (is_written, |view| !inode(&view.now, OLD).roots[13].is_hole()));
}

#[test]
fn a_copied_indirect_block_waits_for_what_its_original_does() {
    let set_up = async |_: &Rig, file: &File| file.overwrite(600 * BLOCK, filled(2, 512)).await;
    let act = async |rig: &Rig, file: &File| {
        file.overwrite(1004 * BLOCK, filled(2, 512)).await?;
        // Neighbouring pages would share the write that is refused.
        rig.engine.driver().mutate(|state| state.space.take_page());
        let _snapshot = file.share(Flags::FROZEN).await?;
        file.overwrite(600 * BLOCK, filled(3, BLOCK)).await
    };
    // The trailer of an indirect block names its first logical block.
    let is_written: Fact = |view| {
        (0..2048).any(|at| page(&view.now, GEOMETRY.data_area(0).start.plus(at))[504..508] == 1004u32.to_le_bytes())
    };
    case(
        Rule::CopyAfterOriginal,
        set_up,
        act,
        (is_written, |view| inode(&view.now, OLD).roots[13] != inode(&view.start, OLD).roots[13]),
    );
}

/// The data is sent by the write itself, so here it is the flush that is held back.
#[test]
fn a_safe_copy_keeps_the_old_pointer_until_the_new_data_is_durable() {
    let (rig, file) = prepare(Rules::default(), async |rig, file| {
        snapshot(rig, file).await?;
        file.overwrite(13 * BLOCK, filled(1, BLOCK)).await
    });
    write_back_eagerly(&rig);
    let start = rig.disk.state().current.clone();
    let view = View { now: start.clone(), start };
    rig.disk.state().log = Some(Vec::new());
    block_on(file.overwrite(12 * BLOCK, filled(0xEE, BLOCK))).unwrap();
    block_on(file.overwrite(14 * BLOCK, filled(3, 512))).unwrap();
    write_back_eagerly(&rig);
    let log = rig.disk.state().log.take().unwrap();
    let first = |fact: Fact| first_holds(&view, &log, fact);
    let neighbour =
        first(|view| !slot_pointer(&page(&view.now, inode(&view.now, OLD).roots[12].address()), 2).is_hole()).unwrap();
    let replaced = first(|view| View::indirect_pointer(&view.now) != View::indirect_pointer(&view.start)).unwrap();
    assert!(neighbour < replaced, "the indirect block goes out first with only its safe pointers");
    assert_eq!(first(|view| View::indirect_pointer(&view.now).is_hole()), None);
    assert!(
        log[first(View::holds_byte_of_new_data).unwrap()..replaced]
            .iter()
            .any(|request| request.action == Action::Flush)
    );
}

#[test]
fn a_pointer_to_a_reserved_block_waits_for_its_zeroing() {
    let mut rig = Rig::new(GEOMETRY.size());
    rig.create("old", MIB);
    rig.restart();
    let start = rig.disk.state().current.clone();
    rig.disk.state().log = Some(Vec::new());
    rig.write("old", 0, 1, 512);
    write_back_eagerly(&rig);
    let log = rig.disk.state().log.take().unwrap();
    let zeroed = log.iter().position(|request| request.action == Action::Zero).unwrap();
    let pointed =
        first_holds(&View { now: start.clone(), start }, &log, |view| !inode(&view.now, OLD).roots[0].is_hole())
            .unwrap();
    assert!(log[zeroed..pointed].iter().any(|request| request.action == Action::Flush));
}

#[test]
fn an_index_entry_waits_for_the_high_water_mark_and_its_inode() {
    let is_raised: Fact = |view| Superblock::decode(&page(&view.now, PageAddress(0)), 0).unwrap().id_high_water > 1;
    case(Rule::IndexAfterHighWater, nothing, create_volume, (is_raised, View::has_index_entry));
    case(
        Rule::IndexAfterInode,
        nothing,
        create_volume,
        (|view| inode(&view.now, NEW).fid.is_some(), View::has_index_entry),
    );
}

#[test]
fn an_entry_waits_for_its_inode_its_bit_its_link_count_and_its_index_entry() {
    let has_entry: Fact = |view| view.has_entry("new");
    let has_bit: Fact = |view| get_bit(&page(&view.now, GEOMETRY.inode_bitmap_page(0).address), NEW.0 as usize);
    let link = async |rig: &Rig, file: &File| rig.engine.link(&rig.engine.root(), "new", file).await;
    case(
        Rule::EntryAfterInode,
        nothing,
        create_file,
        (|view| inode(&view.now, NEW).kind == InodeKind::File, has_entry),
    );
    case(Rule::EntryAfterInodeBitmap, nothing, create_file, (has_bit, has_entry));
    case(Rule::EntryAfterInode, nothing, link, (|view| inode(&view.now, OLD).links == 2, has_entry));
    case(Rule::EntryAfterIndex, nothing, create_volume, (View::has_index_entry, has_entry));
}

#[test]
fn a_second_pointer_waits_for_the_share_count() {
    let flagged = async |rig: &Rig, file: &File| {
        snapshot(rig, file).await?;
        rig.engine.unlink(&rig.engine.root(), "copy").await
    };
    case(
        Rule::PointerAfterShareCount,
        flagged,
        snapshot,
        (View::has_share_counts, |view| inode(&view.now, NEW).roots[0] == view.first_block()),
    );
}

#[test]
fn lowered_counts_and_freed_bits_wait_for_the_removal() {
    let trim = async |_: &Rig, file: &File| file.trim(0, 13 * BLOCK).await;
    let is_removed: Fact = |view| inode(&view.now, OLD).roots[0].is_hole();
    case(
        Rule::UnlinkAfterRemoval,
        nothing,
        unlink,
        (|view| !view.has_entry("old"), |view| inode(&view.now, OLD).links == 0),
    );
    case(Rule::FreeAfterRemoval, nothing, trim, (is_removed, View::first_block_is_free));
    case(Rule::FreeAfterRemoval, snapshot, trim, (is_removed, |view| !view.has_share_counts()));
    let is_reusable: Fact = |view| !get_bit(&page(&view.now, GEOMETRY.inode_bitmap_page(0).address), OLD.0 as usize);
    case(
        Rule::InodeFreeAfterClear,
        nothing,
        unlink,
        (|view| inode(&view.now, OLD).kind == InodeKind::Free, is_reusable),
    );
}

#[test]
fn the_old_name_goes_only_after_the_new_one_counts() {
    case(
        Rule::RenameAfterNewEntry,
        nothing,
        rename,
        (|view| view.has_entry("new"), |view| inode(&view.now, OLD).anchor != inode(&view.start, OLD).anchor),
    );
    case(
        Rule::RemovalAfterRename,
        nothing,
        rename,
        (|view| inode(&view.now, OLD).anchor != inode(&view.start, OLD).anchor, |view| !view.has_entry("old")),
    );
}

#[test]
fn an_entry_that_is_removed_before_it_was_written_cancels_out() {
    let (rig, file) = prepare(Rules::default(), nothing);
    rig.disk.state().log = Some(Vec::new());
    block_on(create_file(&rig, &file)).unwrap();
    block_on(rig.engine.unlink(&rig.engine.root(), "new")).unwrap();
    block_on(rig.engine.driver().run_work(&|_| false)).unwrap();
    assert!(rig.disk.state().log.as_ref().unwrap().is_empty());
    write_back_eagerly(&rig);
    assert!(!rig.disk.state().log.take().unwrap().iter().any(|request| holds(&request.bytes, b"new")));
}

#[test]
fn a_write_that_expects_a_flush_leaves_only_the_flush_to_do() {
    let mut rig = Rig::new(64 * MIB);
    let volume = rig.create("v", 16 * MIB);
    let flush = || block_on(volume.flush()).unwrap();
    for block in [19, 20] {
        rig.write("v", block * BLOCK, 1, 512);
        flush();
    }
    rig.write("v", 21 * BLOCK, 2, 512);
    assert_eq!(rig.requests(flush), [Action::Write, Action::Flush]);
    let write = || block_on(volume.write_memory(22 * BLOCK, filled(3, 512).into(), true)).unwrap();
    assert_eq!((rig.requests(write), rig.requests(flush)), (vec![Action::Write; 2], vec![Action::Flush]));
    rig.cut_power();
    assert_eq!(rig.contents("v")[22 * BLOCK as usize], 3);
}
