//! Proof that the simulator can fail: without any one ordering rule or barrier, it finds a broken promise.

use super::{arrival, corners, run};
use crate::simulator::{Faults, Setting};
use crate::softdep::{Rule, Rules};

const MOST_SEEDS: u64 = 100;

fn is_missed_without(rule: Rule, first_seed: u64) {
    let run = match rule {
        Rule::CopyAfterOriginal => corners::copy_under_a_refused_page,
        Rule::SpaceAfterGrowth => corners::growth_of_a_short_group,
        Rule::PatchAfterUpgrade => corners::write_during_an_upgrade,
        Rule::PunchAfterShrink => corners::shrink_within_an_indirect_block,
        Rule::GrowthAfterCleanTail => corners::growth_over_cut_off_bytes,
        Rule::CopyAfterDrain => corners::write_beside_a_growing_tail,
        Rule::UnpatchAfterData => corners::overwrite_beneath_a_patch,
        Rule::UnpatchAfterBlock => corners::trim_beneath_a_patch,
        Rule::FreeAfterPageWrite => corners::reuse_under_a_slow_page_write,
        Rule::ForgetAfterChange => corners::overwrite_between_two_snapshots,
        Rule::SwitchAfterArrival => arrival::run,
        _ => run,
    };
    for seed in first_seed..first_seed + MOST_SEEDS {
        let intact = Setting { faults: Faults::None, ..Setting::from_seed(seed) };
        let broken = Setting { rules: Rules::default().without(rule), ..intact.clone() };
        // A panic or a hang would not show that the model and the checker see the harm.
        let Ok(Err(violation)) = std::panic::catch_unwind(|| run(broken)) else { continue };
        if !violation.contains("no progress") && !violation.contains("every task waits") {
            eprintln!("without {rule:?}, seed {seed}: {violation}");
            assert!(run(intact).is_ok(), "seed {seed} fails with all rules in force");
            return;
        }
    }
    panic!("nothing breaks without {rule:?}");
}

/// Each search starts at a seed that has worked, to be quick. The match keeps the list complete.
macro_rules! rules {
    ($($rule:ident from $seed:literal,)*) => {
        const _: fn(Rule) = |rule| match rule { $(Rule::$rule => {})* };
        $(
            #[test]
            #[allow(non_snake_case)]
            fn $rule() {
                is_missed_without(Rule::$rule, $seed);
            }
        )*
    };
}

rules! {
    PointerAfterBitmap from 0,
    PointerAfterZeroing from 32,
    PointerAfterData from 0,
    PatchAfterData from 0,
    PatchAfterUpgrade from 0,
    UnpatchAfterBlock from 0,
    UnpatchAfterData from 0,
    PointerAfterMapPage from 0,
    CopyAfterOriginal from 5,
    PointerAfterShareCount from 0,
    SwitchAfterNodes from 0,
    GroupAfterSetUp from 0,
    InodePageAfterSetUp from 0,
    SpaceAfterGrowth from 0,
    PunchAfterShrink from 0,
    GrowthAfterCleanTail from 0,
    CopyAfterDrain from 0,
    SwitchAfterArrival from 0,
    AnchorAfterNaming from 0,
    RemovalAfterAnchor from 0,
    FreeAfterPageWrite from 0,
    IndexAfterHighWater from 0,
    IndexAfterInode from 0,
    EntryAfterInode from 0,
    EntryAfterInodeBitmap from 0,
    EntryAfterIndex from 0,
    OwnerAfterSideInode from 0,
    SnapshotAfterContents from 4,
    UnlinkAfterRemoval from 0,
    RenameAfterNewEntry from 0,
    RemovalAfterRename from 0,
    ClearAfterIndexRemoval from 0,
    InodeFreeAfterClear from 0,
    FreeAfterRemoval from 0,
    FreeAfterDrain from 0,
    ReuseAfterDiscard from 0,
    BarrierAfterPages from 0,
    BarrierOnSync from 0,
    BarrierOnOpen from 0,
    ChangeAfterDirtyMark from 0,
    CleanMarkAfterAll from 0,
    ForgetAfterChange from 0,
}
