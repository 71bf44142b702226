//! The crash simulator: the production engine and request path on the simulated disk, from a seed.
//!
//! A run is several lives of one pool. Each ends in a power cut, a kill or a clean stop, and the next starts
//! from what is left. Between steps the simulator builds states that a power cut could leave, and holds each
//! against the checker and against a model of what has been promised. docs/crash-safety.md has the method.

mod files;
mod life;
mod machine;
mod replicas;
mod setting;
mod tests;
mod verify;
mod volumes;

use futures_util::future::LocalBoxFuture;

use crate::fs::Engine;
use life::Simulation;
use setting::{Cuts, Faults, Setting};

/// A broken promise, in words.
type Violation = String;
type Verdict<T = ()> = Result<T, Violation>;
type Job<'a> = LocalBoxFuture<'a, Verdict>;

/// What the users of a pool do, and what they have been promised.
trait Workload: Clone {
    /// The tasks of one life. They keep the model up to date as they go.
    fn jobs<'a>(&'a self, engine: &'a Engine, setting: &'a Setting, seed: u64) -> Vec<Job<'a>>;

    /// Holds a pool against the model, and returns a model of exactly what it found.
    async fn observe(&self, engine: &Engine) -> Verdict<Self>;

    /// Changes whenever a promise is made.
    fn promises(&self) -> u64;

    /// Everything has been made durable.
    fn note_clean_stop(&self);
}

macro_rules! ensure {
    ($holds:expr, $($message:tt)+) => {
        if !$holds {
            return Err(format!($($message)+));
        }
    };
}
use ensure;

/// Tells the story of a run, if `SOFTPOOL_CRASH_TRACE` is set.
fn trace(event: std::fmt::Arguments<'_>) {
    static IS_ON: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| std::env::var_os("SOFTPOOL_CRASH_TRACE").is_some());
    if *IS_ON {
        eprintln!("{event}");
    }
}

/// A visitor that keeps all it is shown.
fn keep<T>(all: &mut Vec<T>) -> impl FnMut(T) -> std::ops::ControlFlow<()> {
    |item| {
        all.push(item);
        std::ops::ControlFlow::Continue(())
    }
}

/// For what must not fail.
fn must<T>(doing: &str, outcome: crate::Result<T>) -> Verdict<T> {
    outcome.map_err(|error| format!("cannot {doing}: {error}"))
}
