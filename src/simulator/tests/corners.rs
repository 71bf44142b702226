//! For the rules whose absence random workloads seldom show: a story each that leads to the corner.

use futures_util::FutureExt;

use super::rig::{MIB, Rig, filled};
use super::scenarios::{PUNCH, block, create};
use crate::block_on;
use crate::export::Command::{Flush, Read, Write};
use crate::fs::driver::Settings;
use crate::fs::format::Geometry;
use crate::simulator::life::Ending;
use crate::simulator::setting::BLOCK;
use crate::simulator::volumes::{Command, PER_BLOCK, Request, SECTORS, Step, Volumes};
use crate::simulator::{Cuts, Faults, Setting, Simulation, Verdict, ensure, must};
use crate::softdep::Target;

fn sectors(command: crate::export::Command, sectors: std::ops::Range<usize>) -> Request {
    Request { command, sectors, fua: false }
}

fn on_a(requests: impl IntoIterator<Item = Request>) -> Step {
    Step::Requests("a", requests.into_iter().collect())
}

fn resize(sectors: usize) -> Step {
    Step::Command(Command::Resize("a".into(), sectors))
}

fn snapshot() -> Step {
    Step::Command(Command::Snapshot("a@s".into()))
}

/// A first life that is not cut, and a second that is, at every step. In that one the host may refuse a page.
fn tell(setting: Setting, before: Vec<Step>, script: Vec<Step>, refused_page: Option<u64>) -> Verdict<u64> {
    let mut setting = Setting { cache_bytes: 1 << 20, cuts: Cuts::Sampled(u32::MAX), ..setting };
    setting.traits.sector = 512;
    let mut simulation = Simulation::new(setting, Volumes::default())?;
    simulation.model.script = Some(before);
    simulation.live(Ending::CleanStop, u32::MAX)?;
    (simulation.model.script, simulation.setting.cuts) = (Some(script), Cuts::Every);
    if refused_page.is_some() {
        let setting = &mut simulation.setting;
        (setting.faults, setting.refused_page, setting.cuts) = (Faults::HostFull, refused_page, Cuts::Sampled(8));
    }
    simulation.live(Ending::PowerCut, u32::MAX).map(|()| simulation.states())
}

fn roomy(setting: Setting) -> Setting {
    Setting { geometry: Geometry::tiny(3), version: 2, ..setting }
}

/// A new indirect block may find no room on the host, and its parent is then shared and copied.
pub(super) fn copy_under_a_refused_page(setting: Setting) -> Verdict<u64> {
    let page = Geometry::tiny(3).data_area(0).start.0 + setting.seed % 32;
    let (write, snapshot) = (|at| on_a([block(Write, at)]), |tag| Step::Command(Command::Snapshot(format!("a@{tag}"))));
    // The other volume takes the next page, which would otherwise share the write that is refused.
    let between = Step::Requests("b", vec![Request { fua: true, ..block(Write, 5) }]);
    let mut script = vec![write(10), between, snapshot(2), write(8)];
    script.extend([(); 3].map(|()| on_a([block(Flush, 0)])));
    tell(
        Setting { ticking: 64, ..roomy(setting) },
        vec![create("a"), create("b"), snapshot(1), write(8)],
        script,
        Some(page),
    )
}

/// The new size cannot be written, and writes go on until the old one is used up.
pub(super) fn growth_of_a_short_group(setting: Setting) -> Verdict<u64> {
    let geometry = Geometry { fragments: Geometry::tiny(1).fragments - 70, ..Geometry::tiny(1) };
    let mut script = vec![Step::Command(Command::Grow)];
    script.extend((0..14).map(|at| on_a([Request { fua: true, ..block(Write, at) }])));
    tell(Setting { geometry, ..setting }, vec![create("a")], script, Some(0))
}

/// The new version cannot be written, and a small write to shared data follows.
pub(super) fn write_during_an_upgrade(setting: Setting) -> Verdict<u64> {
    let script = vec![Step::Command(Command::Upgrade), on_a([Request { fua: true, ..sectors(Write, 0..8) }])];
    tell(Setting { version: 1, ..roomy(setting) }, vec![create("a"), snapshot()], script, Some(0))
}

pub(super) fn shrink_within_an_indirect_block(setting: Setting) -> Verdict<u64> {
    tell(roomy(setting), vec![create("a"), on_a([block(Write, 5), block(Write, 6)])], vec![resize(6 * PER_BLOCK)], None)
}

pub(super) fn growth_over_cut_off_bytes(setting: Setting) -> Verdict<u64> {
    let before = vec![create("a"), on_a([block(Write, 5)]), resize(5 * PER_BLOCK + 8)];
    tell(roomy(setting), before, vec![resize(SECTORS)], None)
}

pub(super) fn write_beside_a_growing_tail(setting: Setting) -> Verdict<u64> {
    let before = vec![Step::Command(Command::Create("a".into(), 8)), resize(24)];
    // The first round brings the reserve, so that in the second the copy starts at once.
    let script = vec![
        on_a([sectors(Write, 16..17)]),
        on_a([sectors(Write, 0..2), sectors(Write, 9..10)]),
        on_a([block(Read, 0)]),
    ];
    tell(Setting { straggling: 128, ..roomy(setting) }, before, script, None)
}

/// A patch over a block that has since become the volume's own, and a write of that whole block.
pub(super) fn overwrite_beneath_a_patch(setting: Setting) -> Verdict<u64> {
    let before =
        vec![create("a"), snapshot(), on_a([sectors(Write, 0..8)]), Step::Command(Command::Remove("a@s".into()))];
    // Seeds that stop without finishing their frees get there in the background.
    tell(
        roomy(setting),
        before,
        vec![Step::Command(Command::List), on_a([block(Write, 0)]), on_a([block(Flush, 0)])],
        None,
    )
}

pub(super) fn trim_beneath_a_patch(setting: Setting) -> Verdict<u64> {
    let patches = on_a([sectors(Write, 0..8), sectors(Write, 5 * PER_BLOCK..5 * PER_BLOCK + 8)]);
    let before = vec![create("a"), on_a([block(Write, 5)]), snapshot(), patches];
    tell(roomy(setting), before, vec![on_a([block(PUNCH, 5)]), on_a([block(Flush, 0)])], None)
}

/// A block is read while it is shared, overwritten once it is not, and read when it is shared again.
pub(super) fn overwrite_between_two_snapshots(setting: Setting) -> Verdict<u64> {
    let settings = Settings { rules: setting.rules, read_cache_bytes: 1 << 20, ..Settings::new(MIB) };
    let rig = Rig::with(Geometry::tiny(3), settings);
    let volume = rig.create("a", MIB);
    for byte in [1, 2] {
        rig.write("a", 0, byte, BLOCK);
        must("snapshot", block_on(rig.pool.snapshot("a@s")))?;
        ensure!(*must("read", block_on(volume.read_cached(0, 4096)))? == *filled(byte, 4096), "the read is stale");
        must("remove", block_on(rig.pool.remove("a@s", false)))?;
        rig.used();
    }
    Ok(0)
}

/// An indirect block is freed while a write of it hangs, and patches take whatever is free.
pub(super) fn reuse_under_a_slow_page_write(setting: Setting) -> Verdict<u64> {
    let rig = Rig::with(Geometry::tiny(3), Settings { rules: setting.rules, ..Settings::new(MIB) });
    let (driver, doomed, patched) = (rig.engine.driver(), rig.create("doomed", 8 * MIB), rig.create("patched", MIB));
    rig.write("patched", 0, 1, 40 * BLOCK);
    must("snapshot", block_on(rig.pool.snapshot("patched@s")))?;
    // So that no page of a map takes the place that is meant for a patch.
    rig.write("patched", 39 * BLOCK, 2, 4096);
    rig.used();
    rig.write("doomed", 12 * BLOCK, 1, 2 * BLOCK);
    must("flush", block_on(doomed.flush()))?;
    // The flush has left the page on the schedule.
    must("write back", block_on(driver.write_round()))?;
    must("change the page", block_on(doomed.trim(13 * BLOCK, BLOCK)))?;
    let page = rig.inode("doomed").roots[12].address();
    let waiting = || driver.peek().store.graph().waiting_work().map(|(dep, _)| dep).collect::<Vec<_>>();
    let earlier = waiting();
    must("remove the page", block_on(doomed.trim(12 * BLOCK, 496 * BLOCK)))?;
    for removal in waiting().into_iter().filter(|dep| !earlier.contains(dep)) {
        must("write the removal", block_on(driver.wait(removal)))?;
    }

    driver.mutate(|state| state.store.graph_mut().schedule.at_once(Target::Page(page)));
    rig.disk.state().immediate = false;
    let mut round = Box::pin(driver.write_round());
    ensure!(round.as_mut().now_or_never().is_none(), "the page is not being written");
    rig.disk.state().immediate = true;
    let mut work = Box::pin(driver.run_work(&|_| false));
    let _ = (0..100).find_map(|_| work.as_mut().now_or_never());
    (0..40).for_each(|at| rig.write("patched", at * BLOCK, 2, 4096));
    must("write back", rig.step_by_step(round, |_| 0))?;
    for at in 0..40 {
        ensure!(
            *must("read", block_on(patched.read(at * BLOCK, 4096)))? == *filled(2, 4096),
            "patch {at} is overwritten"
        );
    }
    Ok(0)
}
