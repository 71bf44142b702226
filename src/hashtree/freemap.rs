//! A leaf's map of its free space. It holds four runs, and forgets the smallest when there are more.

use std::ops::Range;

use super::header::{put_u16, u16_at};

const RUNS: usize = 4;
const RUN_SIZE: usize = 4;
/// The size of a stored map.
pub(super) const SIZE: usize = RUNS * RUN_SIZE;

#[derive(Default)]
pub(super) struct FreeMap([Range<usize>; RUNS]);

impl FreeMap {
    pub fn decode(bytes: &[u8]) -> Self {
        Self(std::array::from_fn(|index| {
            let base = u16_at(bytes, index * RUN_SIZE);
            base..base + u16_at(bytes, index * RUN_SIZE + 2)
        }))
    }

    pub fn encode(&self, bytes: &mut [u8]) {
        for (run, field) in self.0.iter().zip(bytes.chunks_exact_mut(RUN_SIZE)) {
            put_u16(field, 0, if run.is_empty() { 0 } else { run.start });
            put_u16(field, 2, run.len());
        }
    }

    pub fn runs(&self) -> impl Iterator<Item = Range<usize>> {
        self.0.iter().filter(|run| !run.is_empty()).cloned()
    }

    /// Gives everything below `end` to the hash array.
    pub fn reserve_below(&mut self, end: usize) {
        for run in &mut self.0 {
            run.start = run.start.max(end).min(run.end);
        }
    }

    /// Takes `size` bytes at the highest address possible, away from the hash array.
    pub fn take(&mut self, size: usize) -> Option<usize> {
        let run = self.0.iter_mut().filter(|run| run.len() >= size).max_by_key(|run| run.end)?;
        run.end -= size;
        Some(run.end)
    }

    /// Adds free bytes, joined with the runs on either side. Returns whether the map had to forget some.
    pub fn release(&mut self, mut freed: Range<usize>) -> bool {
        for run in &mut self.0 {
            if run.start < run.end && (run.end == freed.start || run.start == freed.end) {
                freed = run.start.min(freed.start)..run.end.max(freed.end);
                *run = 0..0;
            }
        }
        let Some(smallest) = self.0.iter_mut().min_by_key(|run| run.len()) else { return true };
        let forgets = smallest.start < smallest.end;
        if smallest.len() < freed.len() {
            *smallest = freed;
        }
        forgets
    }
}
