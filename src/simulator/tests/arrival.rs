//! Receiving is all or nothing: at every step, under every fault, and on a full pool.

use super::rig::scaled;
use crate::fs::format::Geometry;
use crate::simulator::life::Ending;
use crate::simulator::replicas::Replicas;
use crate::simulator::{Cuts, Faults, Setting, Simulation, Verdict};

pub(super) fn run(setting: Setting) -> Verdict<u64> {
    let mut simulation = Simulation::new(setting, Replicas::default())?;
    simulation.run().map(|()| simulation.states())
}

fn soak(wanted: u64, adjust: fn(Setting) -> Setting) {
    let first = std::env::var("SOFTPOOL_CRASH_SEED").map_or(0, |seed| seed.parse().expect("a number"));
    let mut states = 0;
    for seed in first.. {
        states += run(adjust(Setting::from_seed(seed))).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
        if states >= wanted {
            return eprintln!("{states} crash states from seeds {first} to {seed}");
        }
    }
}

#[test]
fn long_lives_cut_at_random() {
    soak(scaled(300, 3000), |setting| Setting { cuts: Cuts::Sampled(100), ..setting });
}

#[test]
fn short_lives_cut_at_every_step() {
    soak(scaled(400, 2000), |setting| Setting { cuts: Cuts::Every, lives: 2, operations: 2, ..setting });
}

#[test]
fn a_full_pool_refuses_and_changes_nothing() {
    let (mut arrivals, mut refusals) = (0, 0);
    for seed in 0..scaled(2, 12) {
        let (geometry, cuts) = (Geometry::tiny(1 + seed % 2), Cuts::Sampled(40));
        let setting = Setting { geometry, cuts, faults: Faults::None, operations: 40, ..Setting::from_seed(seed) };
        let mut simulation = Simulation::new(setting, Replicas::default()).unwrap();
        simulation.live(Ending::CleanStop, u32::MAX).unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
        arrivals += simulation.model.arrivals.get();
        refusals += simulation.model.refusals.get();
    }
    assert!(arrivals > 5 && refusals > 5, "{arrivals} arrived, and {refusals} were refused");
}
