//! Random workloads. `SOFTPOOL_CRASH_STATES` says how many states to verify, `SOFTPOOL_CRASH_SEED` where to start.

use super::run;
use crate::simulator::{Cuts, Setting};

const MOST_FAILURES: usize = 12;

fn variable(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn soak(wanted: u64, adjust: fn(Setting) -> Setting) {
    let (first, mut states, mut failures) = (variable("SOFTPOOL_CRASH_SEED", 0), 0, Vec::new());
    for seed in first.. {
        let setting = adjust(Setting::from_seed(seed));
        let outcome = std::panic::catch_unwind(|| run(setting.clone())).unwrap_or(Err("a panic".into()));
        match outcome {
            Ok(verified) => states += verified,
            Err(violation) => {
                failures.push(format!("SOFTPOOL_CRASH_SEED={seed}, faults {:?}: {violation}", setting.faults))
            }
        }
        let is_done = states >= wanted || wanted == 1 || failures.len() == MOST_FAILURES;
        if is_done || seed % 1000 == 999 {
            eprintln!("{states} crash states from seeds {first} to {seed}");
        }
        if is_done {
            break;
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

#[test]
fn long_lives_cut_at_random() {
    soak(variable("SOFTPOOL_CRASH_STATES", 2000), |setting| setting);
}

#[test]
fn short_lives_cut_at_every_step() {
    soak(variable("SOFTPOOL_CRASH_STATES", 2000) / 4, |setting| Setting {
        cuts: Cuts::Every,
        lives: 3,
        operations: 2,
        ..setting
    });
}
