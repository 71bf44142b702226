//! Background work uses a local device in short turns, and rests between them while others use it.

use std::time::{Duration, Instant};

use super::{Device, Medium};
use crate::runtime::sleep;

pub(super) const TURN: Duration = Duration::from_millis(2);
const RESTS_PER_TURN: u32 = 4;
const LONGEST_REST: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Default)]
pub(crate) struct Turn {
    begun: Option<Instant>,
    /// The reads and writes of others, up to its start.
    others: u64,
}

pub(super) async fn rest_after(turn: Duration) {
    sleep(LONGEST_REST.min(turn * RESTS_PER_TURN)).await;
}

impl Device {
    /// Ends `turn` if it has had its time, and then returns the next. `own` counts the reads and writes that
    /// are not those of others. `may_rest` may be true only under `block_on`.
    pub(crate) async fn next_turn(&self, turn: Turn, own: u64, may_rest: impl Fn() -> bool) -> Option<Turn> {
        let took = turn.begun.map(|begun| begun.elapsed());
        if matches!(self.medium, Medium::Other(_)) || took.is_some_and(|took| took < TURN) {
            return None;
        }
        let others = self.counters.transfers().saturating_sub(own);
        if let Some(took) = took.filter(|_| others != turn.others && may_rest()) {
            rest_after(took).await;
        }
        Some(Turn { begun: Some(Instant::now()), others })
    }
}
