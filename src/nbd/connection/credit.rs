//! The bound on memory for payloads.
//!
//! Each connection has an allowance of its own, and may borrow more from a budget that all share. Nobody ever
//! waits for the budget: a connection that cannot borrow works within its allowance, in smaller pieces. So
//! clients that stall can slow the large requests of others, but never stop them.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(super) const ALLOWANCE: usize = 256 << 10;
const BUDGET: usize = 32 << 20;
const MAX_LOAN: usize = 8 << 20;

/// The bytes that are free to borrow.
#[derive(Clone)]
pub(in crate::nbd) struct Budget(Arc<AtomicUsize>);

impl Default for Budget {
    fn default() -> Self {
        Self(Arc::new(AtomicUsize::new(BUDGET)))
    }
}

/// Memory that a connection holds, to be given back with [`Credit::release`].
#[derive(Default)]
pub(super) struct Charge(usize);

pub(super) struct Credit {
    budget: Budget,
    held: usize,
    loan: usize,
}

fn loan_for(held: usize) -> usize {
    held.saturating_sub(ALLOWANCE).next_multiple_of(ALLOWANCE)
}

impl Credit {
    pub(super) fn new(budget: Budget) -> Self {
        Self { budget, held: 0, loan: 0 }
    }

    pub(super) fn is_unused(&self) -> bool {
        self.held == 0
    }

    /// Takes what a buffer of `length` bytes occupies.
    pub(super) fn take(&mut self, length: usize) -> Option<Charge> {
        let bytes = if length == 0 { 0 } else { length.next_power_of_two().max(4096) };
        let loan = loan_for(self.held + bytes);
        if loan > self.loan {
            // Leaving twice the loan behind makes each stalled client take less than the one before.
            let borrow = |free: usize| free.checked_sub(loan - self.loan).filter(|&left| left >= 2 * loan);
            if loan > MAX_LOAN || self.budget.0.fetch_update(Relaxed, Relaxed, borrow).is_err() {
                return None;
            }
            self.loan = loan;
        }
        self.held += bytes;
        Some(Charge(bytes))
    }

    pub(super) fn release(&mut self, charge: Charge) {
        self.held -= charge.0;
    }

    /// Pays back what is no longer needed.
    pub(super) fn settle(&mut self) {
        let loan = loan_for(self.held);
        if loan < self.loan {
            self.budget.0.fetch_add(std::mem::replace(&mut self.loan, loan) - loan, Relaxed);
        }
    }
}

impl Drop for Credit {
    fn drop(&mut self) {
        self.budget.0.fetch_add(self.loan, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hoarders_are_bounded_and_leave_everyone_an_allowance() {
        let budget = Budget::default();
        let mut hoarders: Vec<Credit> = (0..100).map(|_| Credit::new(budget.clone())).collect();
        for hoarder in &mut hoarders {
            while hoarder.take(64 << 10).is_some() {}
            assert!((ALLOWANCE..=ALLOWANCE + MAX_LOAN).contains(&hoarder.held));
        }
        assert!(hoarders.iter().map(|hoarder| hoarder.held).sum::<usize>() <= BUDGET + 100 * ALLOWANCE);
        drop(hoarders);
        let mut credit = Credit::new(budget.clone());
        let charge = credit.take(4 << 20).unwrap();
        credit.release(charge);
        credit.settle();
        assert_eq!(budget.0.load(Relaxed), BUDGET);
    }
}
