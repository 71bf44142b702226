//! How much memory a check has changes neither what it finds nor what a repair writes.

use super::super::{Log, repair as repair_after, repair_within};
use super::vandal::Vandal;
use super::*;
use crate::check::scratch::Scratch;
use crate::check::survey::Survey;

#[track_caller]
pub(super) fn assert_same_at_a_tiny_budget(image: &Image) {
    let (usual, tiny) = (Scratch::usual(), Scratch::tiny());
    let [with_usual, with_tiny] = [&usual, &tiny].map(|scratch| {
        let disk = disk_of(image);
        disk.state().log = Some(Vec::new());
        let found = block_on(Survey::of(&disk.device(), scratch)).unwrap().into_report().unwrap();
        let repaired = block_on(repair_within(&disk.device(), scratch)).unwrap();
        let requests = disk.state().log.take().unwrap().into_iter().filter(|request| request.action != Action::Read);
        (found, repaired, requests.map(|request| (request.offset, crc32c::crc32c(&request.bytes))).collect::<Vec<_>>())
    });
    assert_eq!(with_usual, with_tiny);
    assert!(tiny.frames() == 4 && usual.frames() > 4);
}

#[test]
fn a_sound_pool_is_sound_at_any_budget() {
    assert_same_at_a_tiny_budget(&SOUND);
}

#[test]
fn a_repair_that_loses_its_scratch_space_writes_nothing() {
    let disk = disk_of(&Vandal::spoil(&SOUND, |vandal| vandal.rot_inode(vandal.number("ci"))));
    let (device, scratch) = (disk.device(), Scratch::tiny());
    let survey = block_on(Survey::of(&device, &scratch)).unwrap();
    scratch.lose_files();
    disk.state().log = Some(Vec::new());
    let error = block_on(repair_after(survey, &mut Log::default())).unwrap_err();
    assert!(error.to_string().contains("cannot read a temporary file"), "{error}");
    assert!(disk.state().log.iter().flatten().all(|request| request.action != Action::Write));
}
