mod arrival;
mod background;
mod corners;
mod dropping;
mod faults;
mod index;
mod ordering;
mod patches;
mod random;
mod reading;
mod rig;
mod rules;
mod scenarios;
mod scratch;
mod snapshots;
mod space;

use super::files::Files;
use super::volumes::Volumes;
use super::{Setting, Simulation, Verdict, Workload};

/// Runs one seed: three in four serve volumes, and the fourth uses the library. Returns its crash states.
fn run(setting: Setting) -> Verdict<u64> {
    fn with<W: Workload + Default>(setting: Setting) -> Verdict<u64> {
        let mut simulation = Simulation::new(setting, W::default())?;
        simulation.run().map(|()| simulation.states())
    }
    if setting.seed % 4 == 3 { with::<Files>(setting) } else { with::<Volumes>(setting) }
}
