//! Short stories from the field, with a power cut at every step.

use super::rig::scaled;
use crate::device::Action;
use crate::export::Command::{self as Nbd, Flush, Trim, Write};
use crate::fs::format::Geometry;
use crate::simulator::life::Ending;
use crate::simulator::volumes::{Command, PER_BLOCK, Request, SECTORS, Step, Volumes};
use crate::simulator::{Cuts, Faults, Setting, Simulation};

pub(super) const PUNCH: Nbd = Nbd::WriteZeroes { no_hole: false, fast: false };
const NAMES: [&str; 4] = ["a", "b", "c", "d"];

pub(super) fn create(name: &str) -> Step {
    Step::Command(Command::Create(name.into(), SECTORS))
}

pub(super) fn block(command: Nbd, block: usize) -> Request {
    Request { command, sectors: block * PER_BLOCK..(block + 1) * PER_BLOCK, fua: false }
}

fn flush(name: &'static str) -> Step {
    Step::Requests(name, vec![block(Flush, 0)])
}

/// Asks for more than one group holds. The last volume keeps its deepest blocks unwritten.
fn fill() -> Vec<Step> {
    let write =
        |name| (0..if name == "d" { 11 } else { 14 }).map(move |at| Step::Requests(name, vec![block(Write, at)]));
    NAMES.into_iter().flat_map(|name| write(name).chain([flush(name)])).collect()
}

struct Story(Simulation<Volumes>);

impl Story {
    /// A pool of one group with four volumes, on a device that zeroes or one that does not.
    fn new(zeroes_cheaply: bool, adjust: impl FnOnce(&mut Setting)) -> Self {
        let mut setting =
            Setting { geometry: Geometry::tiny(1), faults: Faults::None, sweep: true, ..Setting::from_seed(1) };
        (setting.traits.sector, setting.traits.zeroes_cheaply) = (512, zeroes_cheaply);
        adjust(&mut setting);
        let mut story = Self(Simulation::new(setting, Volumes::default()).unwrap());
        story.tell(NAMES.map(create).into(), Cuts::Sampled(u32::MAX), Ending::CleanStop);
        story
    }

    /// Returns how many steps were refused for lack of space.
    fn tell(&mut self, script: Vec<Step>, cuts: Cuts, ending: Ending) -> u32 {
        (self.0.model.script, self.0.setting.cuts) = (Some(script), cuts);
        self.0.live(ending, u32::MAX).unwrap();
        self.0.model.refusals.take()
    }

    fn fill(&mut self) {
        assert!(self.tell(fill(), Cuts::Sampled(u32::MAX), Ending::CleanStop) > 0, "the pool is full");
    }

    fn cut_throughout(&mut self, script: Vec<Step>) -> u32 {
        self.tell(script, [Cuts::Sampled(12), Cuts::Every][scaled(0, 1) as usize], Ending::PowerCut)
    }
}

#[test]
fn old_data_never_shows() {
    for zeroes_cheaply in [false, true] {
        let mut story = Story::new(zeroes_cheaply, |setting| setting.ignores_discard = true);
        story.fill();
        let sectors =
            (0..14).map(|at| Request { command: Write, sectors: at * PER_BLOCK + 3..at * PER_BLOCK + 4, fua: false });
        let remove = |name: &str| Step::Command(Command::Remove(name.into()));
        let script = vec![remove("a"), remove("b"), create("e"), Step::Requests("e", sectors.collect()), flush("e")];
        assert_eq!(story.cut_throughout(script), 0);
    }
}

#[test]
fn a_draft_shows_with_its_content_and_labels_or_not_at_all() {
    for zeroes_cheaply in [false, true] {
        let publish = |name: &str| Step::Command(Command::Publish(name.into(), 24));
        let remove = Step::Command(Command::Remove("a".into()));
        let mut story = Story::new(zeroes_cheaply, |setting| setting.geometry = Geometry::tiny(3));
        let script = vec![publish("new/volume"), publish("a@one"), publish("a@two"), publish("a@one"), remove];
        assert_eq!(story.tell(script, Cuts::Every, Ending::PowerCut), 0);
    }
}

#[test]
fn a_trimmed_block_is_not_reused_early() {
    for zeroes_cheaply in [false, true] {
        let mut story = Story::new(zeroes_cheaply, |_| ());
        story.fill();
        let (trim, write) = ((0..3).map(|at| block(Trim, at)).collect(), vec![block(Write, 2)]);
        assert_eq!(story.cut_throughout(vec![Step::Requests("a", trim), Step::Requests("d", write), flush("d")]), 0);
    }
}

#[test]
fn a_slow_discard_never_lands_on_new_data() {
    let mut story =
        Story::new(true, |setting| (setting.slow, setting.ignores_discard) = (Some(Action::Discard), false));
    story.fill();
    let round = |at: usize| {
        let (punch, write) = (vec![block(PUNCH, at % 3), block(PUNCH, 3)], vec![block(Write, at % 3), block(Write, 3)]);
        [Step::Requests("a", punch), flush("a"), Step::Requests("a", write), flush("a")]
    };
    assert_eq!(story.cut_throughout((0..6).flat_map(round).collect()), 0);
}

#[test]
fn a_write_that_finds_room_for_half_a_mapping_loses_nothing() {
    let refusals = (0..4).map(|free| {
        let mut story = Story::new(true, |_| ());
        story.fill();
        let deep = vec![block(Write, 13), block(Write, 12)];
        let refusals = story.cut_throughout(vec![
            Step::Requests("a", (0..free).map(|at| block(PUNCH, at)).collect()),
            Step::Requests("d", deep),
            flush("d"),
        ]);
        story.fill();
        refusals
    });
    assert!(refusals.sum::<u32>() >= 4);
}

#[test]
fn one_fua_write_makes_a_whole_new_chain_durable() {
    for zeroes_cheaply in [false, true] {
        let write = Request { fua: true, ..block(Write, 13) };
        assert_eq!(Story::new(zeroes_cheaply, |_| ()).cut_throughout(vec![Step::Requests("a", vec![write])]), 0);
    }
}

#[test]
fn an_upgrade_beside_small_writes_survives_a_cut_at_every_step() {
    let mut story = Story::new(true, |setting| (setting.geometry, setting.version) = (Geometry::tiny(2), 1));
    let small = |at: usize| Step::Requests("a", vec![Request { command: Write, sectors: at..at + 3, fua: false }]);
    let snapshot = |tag: u8| Step::Command(Command::Snapshot(format!("a@{tag}")));
    let upgrade = || Step::Command(Command::Upgrade);
    assert_eq!(
        story.cut_throughout(vec![
            snapshot(1),
            small(0),
            upgrade(),
            snapshot(2),
            small(1),
            upgrade(),
            small(9),
            flush("a")
        ]),
        0
    );
}

#[test]
fn one_pool_survives_crash_after_crash() {
    let setting = Setting {
        geometry: Geometry::tiny(8),
        faults: Faults::None,
        sweep: true,
        operations: 3,
        ..Setting::from_seed(2)
    };
    let setting = Setting { lives: scaled(30, 200) as u32, cuts: Cuts::Sampled(64), cache_bytes: 48 << 10, ..setting };
    Simulation::new(setting, Volumes::default()).unwrap().run().unwrap();
}
