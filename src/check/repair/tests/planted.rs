//! One test for each kind of damage and of leak: what is reported, and what the repair loses.

use super::budget::assert_same_at_a_tiny_budget;
use super::vandal::{FIRST_MAP, Vandal};
use super::*;
use crate::fs::ErrorKind;
use crate::fs::format::{Extent, Fid, Flags, Inode, InodeKind, InodeNumber, Pointer, SUPERBLOCKS, set_bit};
use crate::node::NodeWrite;
use crate::softdep::{PAGE, PageAddress};

/// Repairs `image`, straight through and with a power cut at each step. Returns the lines and the losses.
fn repair_through_cuts(image: &Image) -> (String, Vec<String>) {
    let (repaired, had_damage) = (repair(image), !check(image).damage.is_empty());
    let lost = losses(&repaired.image);
    assert_same_at_a_tiny_budget(image);
    assert_usable(&repaired.image);
    for (step, cut) in cuts(image, &repaired.requests).iter().enumerate() {
        assert!(had_damage || check(cut).damage.is_empty(), "cut {step}: {:#?}", check(cut));
        assert_eq!(losses(&repair(cut).image), lost, "cut {step}");
    }
    (repaired.lines.join("\n"), lost)
}

/// `found` must be among the damage, and `said` among the repair's lines.
fn damage(plant: impl FnOnce(&Vandal), found: &str, said: &str) -> Vec<String> {
    let image = Vandal::spoil(&SOUND, plant);
    let report = check(&image).damage.iter().map(|damage| format!("{damage}\n")).collect::<String>();
    assert!(report.contains(found), "{report}");
    let (lines, lost) = repair_through_cuts(&image);
    assert!(lines.contains(said), "{lines}");
    lost
}

#[track_caller]
fn harmless(plant: impl FnOnce(&Vandal), found: &str, said: &str) {
    assert_eq!(damage(plant, found, said), [""; 0]);
}

fn range(name: &str, first: u64, blocks: u64) -> String {
    format!("{name:?}, {} bytes at {}: ", blocks * BLOCK, first * BLOCK)
}

fn mark(vandal: &Vandal, address: PageAddress, in_use: bool) {
    let (group, bit) = GEOMETRY.locate(address);
    vandal.forge(GEOMETRY.bitmap_page(group, 0), |page| assert!(set_bit(page, bit as usize, in_use)));
}

fn shares_of(vandal: &Vandal, path: &str) -> InodeNumber {
    GEOMETRY.inode_number(GEOMETRY.locate(vandal.inode(path).roots[0].address()).0, 0)
}

#[test]
fn either_superblock() {
    for address in SUPERBLOCKS {
        harmless(|vandal| vandal.overwrite(address, &[0; PAGE]), "the superblock at byte", "from its copy");
    }
}

#[test]
fn both_superblocks_are_beyond_repair() {
    let image = Vandal::spoil(&SOUND, |vandal| SUPERBLOCKS.into_iter().for_each(|copy| vandal.rot(copy, 0)));
    assert_eq!(block_on(repair_device(&disk_of(&image).device())).unwrap_err().kind(), ErrorKind::Damaged);
}

#[test]
fn a_superblock_that_is_out_of_date() {
    let forget = |old: &mut Superblock| (old.groups_ready, old.rotor, old.id_high_water) = (1, 0, 1);
    harmless(|vandal| vandal.forge_superblock(forget), "has not given out", "found group 1");
    harmless(|vandal| vandal.forge_superblock(|old| old.volumes = 3), "counts 3 volumes", "counts exact");
}

#[test]
fn a_backlog() {
    harmless(|vandal| vandal.forge_superblock(|old| old.backlog = 2), "list of unfinished frees", "took back");
}

#[test]
fn a_group_header_and_its_bitmaps() {
    for id in [GEOMETRY.header_page(0), GEOMETRY.inode_bitmap_page(0), GEOMETRY.bitmap_page(0, 0)] {
        harmless(|vandal| vandal.rot(id.address, 0), &format!("{id} is damaged"), &format!("rebuilt {id}"));
    }
    let hide_inodes = |vandal: &Vandal| vandal.forge(GEOMETRY.header_page(0), |page| page[0] = 1);
    harmless(hide_inodes, "is free or reused", "rebuilt the group header");
}

#[test]
fn things_in_use_that_are_marked_as_free() {
    let place = range("plain", 13, 1);
    harmless(|vandal| mark(vandal, vandal.pointer("plain", 1).address(), false), &place, &format!("{place}kept"));
    let free_inode = |vandal: &Vandal| {
        let (group, index) = GEOMETRY.locate_inode(vandal.number("plain"));
        vandal.forge(GEOMETRY.inode_bitmap_page(group), |page| assert!(set_bit(page, index as usize, false)));
    };
    harmless(free_inode, "is in use, and marked as free", "counts exact");
}

#[test]
fn a_sector_of_an_indirect_block() {
    let place = range("plain", 12 + 62, 62);
    let lost = damage(|vandal| vandal.rot(vandal.map("plain").address, 1), &place, &format!("{place}lost"));
    assert_eq!(lost, ["plain [80]"]);
}

#[test]
fn a_shared_indirect_block() {
    let place = range("ci/base@1", 12, 62);
    let lost = damage(|vandal| vandal.rot(vandal.map("ci/base").address, 0), &place, &format!("{place}lost"));
    assert_eq!(lost, ["ci/base [12, 13, 14]", "ci/base@1 [12, 13, 14]"]);
}

#[test]
fn a_stale_block_is_never_served_and_other_volumes_are() {
    let misplace =
        |vandal: &Vandal| vandal.overwrite(vandal.map("plain").address, &vandal.read(vandal.map("other").address));
    // The same page in an earlier life: right in all but its stamp.
    let outdate = |vandal: &Vandal| {
        vandal.forge_inode(vandal.number("plain"), |inode| inode.roots[FIRST_MAP].0 ^= 1 << 48);
    };
    for plant in [misplace, outdate] {
        let pool = open(&disk_of(&Vandal::spoil(&SOUND, plant))).unwrap();
        let volume = block_on(pool.attach("plain", None)).unwrap();
        assert_eq!(block_on(volume.read(12 * BLOCK, 512)).unwrap_err().kind(), ErrorKind::Damaged);
        assert!(block_on(volume.read(0, 512)).unwrap().starts_with(b"plain 0 "));
        block_on(create(&pool, "new", &WRITTEN)).unwrap();
        for (name, contents) in ORIGINAL.iter().filter(|volume| volume.0 != "plain") {
            assert_eq!(block_on(contents_of(&pool, name)).as_ref(), Ok(contents));
        }
        let place = range("plain", 12, 496);
        assert_eq!(damage(plant, &place, &format!("{place}lost")), ["plain [12, 13, 14, 80]"]);
    }
}

#[test]
fn pointers_that_lead_astray() {
    let said = format!("{}lost", range("plain", 13, 1));
    let block_at = |start| Pointer::new(Extent { start, fragments: 2 }, 0);
    for start in [PageAddress(1), GEOMETRY.group_start(0), PageAddress(1 << 39)] {
        let plant = |vandal: &Vandal| vandal.forge_pointer("plain", 1, block_at(start));
        assert_eq!(damage(plant, "no possible block", &said), ["plain [13]"]);
    }
    let onto_metadata = |vandal: &Vandal| {
        vandal.forge_pointer("plain", 1, Pointer::new(Extent::page(vandal.map("other").address), 0));
    };
    assert_eq!(damage(onto_metadata, "overlaps another", &said), ["plain [13]"]);
}

#[test]
fn a_block_with_two_owners() {
    let plant = |vandal: &Vandal| vandal.forge_pointer("plain", 1, vandal.pointer("other", 1));
    assert_eq!(damage(plant, "has two owners", &format!("{}kept", range("plain", 13, 1))), ["plain [13]"]);
    let unflag = |inode: &mut Inode| inode.flags = inode.flags.with(Flags::MAY_SHARE, false);
    harmless(|vandal| vandal.forge_inode(vandal.number("ci/job"), unflag), "shares nothing", "kept");
}

#[test]
fn share_counts() {
    let said = "rebuilt the share counts";
    harmless(|vandal| vandal.rot_node(shares_of(vandal, "ci/base"), 0), "the tree of share counts", said);
    harmless(|vandal| vandal.rot_inode(shares_of(vandal, "ci/base")), "fails verification", said);
    let empty = |inode: &mut Inode| *inode = Inode { links: 1, ..Inode::new(InodeKind::Index, 1) };
    harmless(|vandal| vandal.forge_inode(shares_of(vandal, "ci/base"), empty), "more pointers than", said);
}

#[test]
fn the_object_index_and_the_reverse_map() {
    let said = "rebuilt the object index";
    harmless(|vandal| vandal.rot_node(InodeNumber::OBJECT_INDEX, 1), "the object index is damaged", said);
    harmless(|vandal| vandal.rot_inode(InodeNumber::OBJECT_INDEX), "inode 2,", said);
    let garble = |inode: &mut Inode| inode.inline = vec![9; 30];
    harmless(|vandal| vandal.forge_inode(InodeNumber::REVERSE_MAP, garble), "the reverse map", "is a cache");
}

#[test]
fn wrong_ids_and_counts_in_an_inode() {
    let forge = |path: &str, change: &dyn Fn(&Vandal, &mut Inode), found: &str, said: &str| {
        harmless(|vandal| vandal.forge_inode(vandal.number(path), |inode| change(vandal, inode)), found, said);
    };
    forge("plain", &|vandal, inode| inode.fid = vandal.inode("other").fid, "object index lacks", "has the new id");
    forge("plain", &|_, inode| inode.fid = Some(Fid::nth(999)), "object index lacks", "rebuilt the object index");
    forge("ci/base", &|_, inode| inode.last_version = 0, "has version 1", "counts exact");
    forge("linked", &|_, inode| inode.links = 1, "counts 1 links", "counts exact");
    forge("plain", &|_, inode| inode.links = 5, "counts 5 links", "counts exact");
    forge("plain", &|_, inode| inode.used = 1, "counts 1 fragments", "counts exact");
}

#[test]
fn a_volumes_inode() {
    let plant = |vandal: &Vandal| vandal.rot_inode(vandal.number("ci/base"));
    let lost = damage(plant, "\"ci/base\": its name leads to", "\"ci/base\" is lost");
    // The snapshot holds the same bytes as the volume did.
    assert_eq!(lost, ["ci/base moved", "ci/base@1 moved"]);
    let lost = damage(|vandal| vandal.rot_inode(vandal.number("plain")), "which is damaged", "\"plain\" is lost");
    assert_eq!(lost, ["plain gone"]);
}

#[test]
fn labels_and_the_list_of_snapshots() {
    let labels = |vandal: &Vandal| vandal.inode("plain").attributes;
    let lost = damage(|vandal| vandal.rot_node(labels(vandal), 1), "\"plain\": the label tree", "labels that could");
    assert_eq!(lost, ["plain labels"]);
    harmless(|vandal| vandal.rot_node(labels(vandal), 0), "the label tree", "keeps the 12 labels");
    let lost = damage(|vandal| vandal.rot_inode(labels(vandal)), "has its labels in", "lost its list of labels");
    assert_eq!(lost, ["plain labels"]);
    let plant = |vandal: &Vandal| vandal.rot_inode(vandal.inode("ci/base").snapshots);
    assert_eq!(damage(plant, "has its snapshots in", "now a read-only volume"), ["ci/base@1 moved"]);
}

#[test]
fn a_directory_loses_names_and_no_data() {
    let lost = damage(|vandal| vandal.rot_node(vandal.number("many"), 1), "\"many\": ", "is kept as \"lost+found/");
    assert!((1..26).contains(&lost.len()), "{lost:?}");
    assert!(lost.iter().all(|fate| fate.starts_with("many/") && fate.ends_with(" moved")), "{lost:?}");
    harmless(|vandal| vandal.rot_node(vandal.number("many"), 0), "\"many\": ", "keeps the 26 names");
    let lost = damage(|vandal| vandal.rot_inode(vandal.number("ci")), "\"ci\": ", "had lost its name");
    assert_eq!(lost, ["ci/base moved", "ci/base@1 moved", "ci/job moved"]);
}

#[test]
fn the_root_directory() {
    let lost = damage(|vandal| vandal.rot_inode(InodeNumber::ROOT), "inode 1,", "restored system inode 1");
    assert_eq!(lost, ORIGINAL.keys().map(|name| format!("{name} moved")).collect::<Vec<_>>());
}

#[test]
fn a_library_users_index() {
    let disk = disk_of(&SOUND);
    let engine = start(&disk).unwrap();
    let build = async {
        let folder = engine.mkdir(&engine.root(), "own").await?;
        let index = engine.create_index(&folder, "index").await?;
        let node = vec![1; GEOMETRY.node_bytes as usize];
        index.transact(|store| store.allocate().and_then(|number| store.write(number, node.clone()))).await
    };
    block_on(build).and_then(|()| block_on(engine.close())).unwrap();
    let image = disk.state().current.clone();

    let broken = repair(&Vandal::spoil(&image, |vandal| vandal.rot_node(vandal.number("own/index"), 0)));
    assert_eq!(broken.lines[0], "\"own/index\" lost all its records, and is empty");
    let nameless = repair(&Vandal::spoil(&image, |vandal| vandal.rot_inode(vandal.number("own"))));
    Vandal::spoil(&image, |before| {
        let number = before.number("own/index");
        Vandal::spoil(&nameless.image, |after| {
            assert_eq!(after.inode(&format!("lost+found/inode-{}", number.0)).roots, before.numbered(number).roots);
        });
    });
}

#[test]
fn a_device_that_ends_early() {
    let unused = |vandal: &Vandal| vandal.cut_short(GEOMETRY.group_start(7));
    harmless(unused, "the device ends after", "shrank the pool");
    let in_use = |vandal: &Vandal| vandal.cut_short(vandal.inode("many/volume-25").roots[0].address());
    let lost = damage(in_use, "the device ends after", "\"many/volume-25\" is lost");
    assert!(lost.contains(&"many/volume-25 gone".into()) && lost.iter().all(|fate| fate.starts_with("many/")));
}

#[test]
fn a_device_that_has_gone_is_not_taken_for_damage() {
    for answered in [2, 10, 25] {
        let (disk, mut count) = (disk_of(&SOUND), 0);
        disk.state().log = Some(Vec::new());
        disk.state().fault = Some(Box::new(move |_| {
            count += 1;
            (count > answered).then_some(std::io::ErrorKind::Other)
        }));
        assert_eq!(block_on(repair_device(&disk.device())).unwrap_err().kind(), ErrorKind::Io);
        assert!(disk.state().log.iter().flatten().all(|request| request.action == Action::Read));
    }
}

#[test]
fn leaks_are_counted_and_are_no_damage() {
    let image = Vandal::spoil(&SOUND, |vandal| {
        vandal.forge_superblock(|superblock| superblock.clean = false);
        // One block loses its only pointer, and another one of three.
        vandal.forge_pointer("plain", 1, Pointer::HOLE);
        vandal.forge_inode(vandal.number("ci/job"), |inode| inode.roots[0] = Pointer::HOLE);
        // A removal that got as far as the entry.
        vandal.forge_inode(vandal.inode("ci/base").snapshots, |tags| tags.inline.clear());
    });
    let report = check(&image);
    assert_eq!((&report.damage[..], report.leaked_bytes, report.leaked_inodes), (&[][..], BLOCK, 1));
    assert_eq!(report.leaked_references, 1);
    let (lines, lost) = repair_through_cuts(&image);
    assert!(lines.contains("and 1 inodes"), "{lines}");
    assert_eq!(lost, ["ci/base@1 gone", "ci/job [0]", "plain [13]"]);
}
