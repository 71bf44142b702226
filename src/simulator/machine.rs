//! The scheduler: at each step it runs one task, completes one request, or lets time pass.

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake, Waker};

use fastrand::Rng;

use super::{Job, Setting, Verdict, ensure, trace};
use crate::device::simulated::SimulatedDisk;
use crate::runtime::Event;

const MOST_STEPS: u32 = 400_000;

/// The engine's ticks.
#[derive(Default)]
pub(super) struct Clock {
    tick: Event,
    is_awaited: Cell<bool>,
}

impl Clock {
    pub(super) async fn pause(&self) {
        self.is_awaited.set(true);
        self.tick.listen().await;
    }
}

struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct Task<'a> {
    job: Job<'a>,
    woken: Arc<Woken>,
    is_awaited: bool,
}

pub(super) struct Machine<'a> {
    disk: &'a SimulatedDisk,
    clock: &'a Clock,
    setting: &'a Setting,
    rng: Rng,
    tasks: Vec<Task<'a>>,
    /// For each waiting request, the step before which it completes only if nothing else can happen.
    due: Vec<u32>,
    pub steps: u32,
}

impl<'a> Machine<'a> {
    pub(super) fn new(disk: &'a SimulatedDisk, clock: &'a Clock, setting: &'a Setting, seed: u64) -> Self {
        Self { disk, clock, setting, rng: Rng::with_seed(seed), tasks: Vec::new(), due: Vec::new(), steps: 0 }
    }

    pub(super) fn spawn(&mut self, job: Job<'a>, is_awaited: bool) {
        self.tasks.push(Task { job, woken: Arc::new(Woken(true.into())), is_awaited });
    }

    pub(super) fn is_done(&self) -> bool {
        !self.tasks.iter().any(|task| task.is_awaited)
    }

    pub(super) fn step(&mut self) -> Verdict {
        self.steps += 1;
        ensure!(self.steps < MOST_STEPS, "the pool makes no progress");
        for request in self.disk.state().waiting().skip(self.due.len()) {
            let straggles = self.rng.u8(..) < self.setting.straggling;
            let longest = if straggles {
                400
            } else if self.setting.slow == Some(request.action) {
                60
            } else {
                1
            };
            self.due.push(self.steps + self.rng.u32(..longest));
        }
        let woken: Vec<usize> = (0..self.tasks.len()).filter(|&task| self.tasks[task].woken.0.load(Relaxed)).collect();
        let due: Vec<usize> = (0..self.due.len()).filter(|&request| self.due[request] <= self.steps).collect();
        let is_stuck = woken.is_empty() && due.is_empty();
        if self.clock.is_awaited.get() && (self.rng.u8(..) < self.setting.ticking || is_stuck && self.due.is_empty()) {
            self.clock.is_awaited.set(false);
            self.clock.tick.notify();
        } else if is_stuck {
            let soonest = (0..self.due.len()).min_by_key(|&request| self.due[request]);
            self.complete(soonest.ok_or("every task waits, and nothing is in flight")?);
        } else if due.is_empty() || !woken.is_empty() && self.rng.bool() {
            let task = woken[self.rng.usize(..woken.len())];
            self.poll(task)?;
        } else {
            let request = due[self.rng.usize(..due.len())];
            self.complete(request);
        }
        Ok(())
    }

    fn complete(&mut self, request: usize) {
        self.due.remove(request);
        if let Some(done) = self.disk.state().waiting().nth(request) {
            trace(format_args!(
                "  step {}: {:?} of {} bytes at page {}",
                self.steps,
                done.action,
                done.length,
                done.offset as f64 / 4096.0
            ));
        }
        self.disk.state().complete(request);
    }

    fn poll(&mut self, index: usize) -> Verdict {
        let task = &mut self.tasks[index];
        task.woken.0.store(false, Relaxed);
        let Poll::Ready(verdict) = task.job.as_mut().poll(&mut Context::from_waker(&task.woken.clone().into())) else {
            return Ok(());
        };
        self.tasks.remove(index);
        verdict
    }
}

/// Runs a future whose disk completes each request at once.
pub(super) fn at_once<T>(future: impl Future<Output = Verdict<T>>) -> Verdict<T> {
    let mut future = pin!(future);
    for _ in 0..MOST_STEPS {
        if let Poll::Ready(verdict) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return verdict;
        }
    }
    Err("the pool hangs".into())
}
