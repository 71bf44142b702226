//! Futures that are dropped half way, as by a timeout.

use std::io;
use std::sync::Arc;

use futures_util::FutureExt;

use super::rig::{BLOCK, MIB, Rig, filled, kind};
use super::scenarios::{PUNCH, block, create};
use crate::device::Action;
use crate::export::Command::{Flush, Read, Trim, Write, WriteZeroes};
use crate::fs::format::Geometry;
use crate::simulator::life::Ending;
use crate::simulator::volumes::{Command, Request, SECTORS, Step, Volumes};
use crate::simulator::{Cuts, Faults, Setting, Simulation};
use crate::{Buffer, ErrorKind, block_on};

/// Every command and every kind of request, on a cold cache.
fn everything() -> Vec<Step> {
    let text = |text: &str| text.to_owned();
    let sectors = |command, sectors| Request { command, sectors, fua: false };
    let forced = Request { fua: true, ..block(Write, 13) };
    let commands = [
        Command::Clone(text("a@s"), text("f/clone")),
        Command::Label(text("a"), vec![(text("key"), "v".repeat(700))], Vec::new()),
        Command::Link(text("a"), text("alias")),
        Command::Rename(text("f"), text("g/f")),
        Command::Retag(text("a@s"), 't'),
        Command::Mark(text("a"), true),
        Command::Edit(text("a")),
        Command::Revert(text("a@t")),
        Command::Resize(text("a"), 8),
        Command::Resize(text("a"), SECTORS),
        Command::Grow,
        Command::Upgrade,
        Command::Owners,
        Command::Scrub,
        Command::Remove(text("alias")),
        Command::Remove(text("a")),
        Command::List,
    ];
    let mut script = vec![
        Step::Command(Command::Create(text("small"), 8)),
        Step::Command(Command::Resize(text("small"), 24)),
        Step::Requests("small", vec![sectors(Write, 0..2), sectors(Write, 9..20), block(Flush, 0)]),
        Step::Requests("a", vec![block(Write, 5), block(Write, 5), block(Read, 5), forced, block(Flush, 0)]),
        Step::Command(Command::Snapshot(text("a@s"))),
        Step::Requests("a", vec![sectors(Write, 208..210), sectors(Write, 216..224)]),
        Step::Requests("a", vec![sectors(Write, 81..83), block(Write, 5), block(PUNCH, 0), block(Flush, 0)]),
        Step::Requests(
            "a",
            vec![block(Trim, 13), block(WriteZeroes { no_hole: true, fast: false }, 7), block(Read, 5)],
        ),
    ];
    script.extend(commands.map(Step::Command));
    script
}

/// The runs are alike up to the drop, so together they drop at every point at which that script can wait.
fn drop_at_every_point(zeroes_cheaply: bool) {
    for point in 1.. {
        let mut setting =
            Setting { geometry: Geometry::tiny(2), faults: Faults::None, version: 2, ..Setting::from_seed(1) };
        (setting.traits.sector, setting.traits.zeroes_cheaply) = (512, zeroes_cheaply);
        (setting.cuts, setting.straggling, setting.cache_bytes) = (Cuts::Sampled(u32::MAX), 24, 48 << 10);
        let mut simulation = Simulation::new(setting, Volumes::default()).unwrap();
        simulation.model.script = Some(vec![create("a")]);
        simulation.live(Ending::CleanStop, u32::MAX).unwrap();

        simulation.model.script = Some(everything());
        let setting = &mut simulation.setting;
        (setting.faults, setting.dropped_at, setting.cuts) = (Faults::Drops, Some(point), Cuts::Sampled(400));
        simulation.live(Ending::CleanStop, u32::MAX).unwrap_or_else(|violation| panic!("point {point}: {violation}"));
        if simulation.setting.points_passed() < point {
            assert!(point > 400, "only {point} points");
            return;
        }
    }
}

#[test]
fn a_drop_at_any_await_point_harms_nothing() {
    drop_at_every_point(true);
}

#[test]
fn nor_does_one_where_first_writes_are_padded() {
    drop_at_every_point(false);
}

/// A volume with a block of ones, on a disk that completes nothing by itself.
fn stalled() -> (Rig, crate::Volume) {
    let rig = Rig::new(64 * MIB);
    let volume = rig.create("v", MIB);
    rig.write("v", 0, 1, BLOCK);
    rig.used();
    rig.disk.state().immediate = false;
    (rig, volume)
}

#[test]
fn a_dropped_write_holds_up_only_what_it_could_land_on() {
    let (rig, volume) = stalled();
    assert!(volume.write(0, filled(2, 4096)).now_or_never().is_none());
    let newest = |waiting| waiting - 1;
    rig.step_by_step(volume.write(4096, filled(3, 4096)), newest).unwrap();
    assert_eq!(rig.disk.state().waiting().len(), 1, "it is still in flight");
    rig.step_by_step(volume.write(0, filled(4, 512)), newest).unwrap();
    assert_eq!(rig.disk.state().waiting().len(), 0);
    assert_eq!(rig.contents("v")[511..513], [4, 2]);
}

#[test]
fn the_failure_of_a_dropped_flush_is_not_lost() {
    let (rig, volume) = stalled();
    rig.step_by_step(volume.write(0, filled(2, 4096)), |_| 0).unwrap();
    rig.disk.state().immediate = false;
    assert!(volume.flush().now_or_never().is_none());
    let mut disk = rig.disk.state();
    assert!(disk.waiting().map(|request| request.action).eq([Action::Flush]));
    disk.fault = Some(Box::new(|_| Some(io::ErrorKind::Other)));
    disk.complete(0);
    (disk.fault, disk.immediate) = (None, true);
    drop(disk);
    assert_eq!(kind(block_on(volume.flush())), Some(ErrorKind::Io));
}

#[test]
fn lent_memory_reaches_the_device_uncopied_and_outlives_a_dropped_read() {
    struct Tracked(Buffer, #[allow(dead_code)] Arc<()>);
    impl AsMut<[u8]> for Tracked {
        fn as_mut(&mut self) -> &mut [u8] {
            &mut self.0
        }
    }
    let ((rig, volume), alive) = (stalled(), Arc::new(()));
    let piece = Tracked(Buffer::zeroed(8192), alive.clone());
    let address = piece.0.as_ptr().cast_mut();
    assert!(volume.read_into(0, vec![piece]).now_or_never().is_none());
    assert!(rig.disk.state().waiting().flat_map(|request| request.memory.pieces()).eq([(address, 8192)]));
    assert_eq!(Arc::strong_count(&alive), 2);
    rig.disk.state().complete(0);
    assert_eq!(Arc::strong_count(&alive), 1);
}

#[test]
fn a_pool_whose_close_was_dropped_never_claims_to_be_clean_falsely() {
    for polls in 0.. {
        let (mut rig, volume) = stalled();
        let mut close = Box::pin(rig.pool.close());
        let has_ended = (0..=polls).any(|_| {
            let mut disk = rig.disk.state();
            if disk.waiting().len() > 0 {
                disk.complete(0);
            }
            drop(disk);
            close.as_mut().now_or_never().is_some()
        });
        drop(close);
        let written = rig.step_by_step(volume.write(5 * BLOCK, filled(2, 512)), |_| 0);
        assert!(matches!(kind(written.clone()), None | Some(ErrorKind::Closed)), "{written:?}");
        if has_ended {
            assert!(polls > 3 && written.is_err());
            return;
        }
        rig.step_by_step(rig.pool.close(), |_| 0).unwrap();
        rig.cut_power();
        let report = rig.check();
        assert!(report.clean && report.damage.is_empty() && report.leaked_bytes == 0, "{report:?}");
        assert_eq!(rig.contents("v")[5 * BLOCK as usize], if written.is_ok() { 2 } else { 0 });
    }
}
