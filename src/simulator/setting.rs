//! The circumstances of one run, all drawn from its seed.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::task::Poll;

use fastrand::Rng;

use super::Verdict;
use crate::device::simulated::Fault;
use crate::device::{Action, Backlog, Device, Traits};
use crate::fs::driver::Settings;
use crate::fs::format::Geometry;
use crate::softdep::Rules;
use crate::{Error, ErrorKind};

pub(super) const BLOCK: u64 = 8192;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Faults {
    None,
    Reads,
    Writes,
    Flushes,
    /// For a while the host has no room for some writes, for some places, or for any.
    HostFull,
    /// The disk is sound, but users drop their futures half way.
    Drops,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cuts {
    /// One random state after about every nth step.
    Sampled(u32),
    /// After every step: every subset of up to six pages that are not durable, and samples of more.
    Every,
}

#[derive(Clone, Debug)]
pub(super) struct Setting {
    pub seed: u64,
    /// The format that the pool starts with.
    pub version: u64,
    pub geometry: Geometry,
    pub traits: Traits,
    pub ignores_discard: bool,
    pub cache_bytes: usize,
    pub sweep: bool,
    pub faults: Faults,
    /// For a full host: the one page that it has no room for.
    pub refused_page: Option<u64>,
    /// For drops: the one point at which a future is dropped.
    pub dropped_at: Option<u32>,
    /// Counts the points at which one could have been: before each poll, and after each that has to wait.
    pub points: Arc<AtomicU32>,
    pub rules: Rules,
    pub cuts: Cuts,
    pub lives: u32,
    /// What each task does in one life.
    pub operations: u32,
    /// Out of 256: how often a request is held back for long, and how often time passes.
    pub straggling: u8,
    pub ticking: u8,
    /// A kind of request that is always slow.
    pub slow: Option<Action>,
}

pub(super) fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}

impl Setting {
    pub(super) fn from_seed(seed: u64) -> Self {
        use Faults::{Drops, Flushes, HostFull, None, Reads, Writes};
        let rng = &mut Rng::with_seed(seed);
        let sector = pick(rng, &[512, 512, 512, 4096]);
        Self {
            seed,
            geometry: Geometry::tiny(pick(rng, &[1, 2, 2, 3, 8])),
            traits: Traits {
                sector,
                zeroes_cheaply: rng.u8(..4) > 0,
                sparse: rng.bool(),
                page_cache_reason: Option::None,
            },
            ignores_discard: rng.u8(..4) == 0,
            cache_bytes: pick(rng, &[48 << 10, 128 << 10, 1 << 20, 1 << 20]),
            sweep: rng.u8(..4) > 0,
            faults: pick(rng, &[None, None, None, None, None, None, Reads, Writes, Flushes, HostFull, Drops, Drops]),
            refused_page: Option::None,
            dropped_at: Option::None,
            points: Arc::default(),
            rules: Rules::default(),
            cuts: Cuts::Sampled(4),
            lives: 6,
            operations: pick(rng, &[3, 8, 16]),
            straggling: pick(rng, &[0, 4, 24]),
            ticking: pick(rng, &[1, 8, 64]),
            slow: pick(
                rng,
                &[Option::None, Option::None, Some(Action::Discard), Some(Action::Flush), Some(Action::Read)],
            ),
            version: pick(rng, &[1, 2, 2, 2, 2]),
        }
    }

    pub(super) fn engine_settings(&self) -> Settings {
        Settings {
            cache_bytes: self.cache_bytes,
            read_cache_bytes: [0, 32 << 10, 1 << 20][self.seed as usize % 3],
            sweep: self.sweep,
            batches_at_close: self.seed as usize / 4 % 2 * 64,
            read_only: false,
            rules: self.rules,
        }
    }

    /// One seed in seven flushes early.
    pub(super) fn paced(&self, mut device: Device) -> Device {
        if self.seed % 7 == 6 {
            device.backlog = Backlog::fixed(6);
        }
        device
    }

    pub(super) fn fault(&self, seed: u64) -> Option<Fault> {
        if let Some(page) = self.refused_page {
            // The superblock's first write marks the pool as in use. Nothing would happen without it.
            let mut is_spared = page == 0;
            return Some(Box::new(move |request| {
                let is_hit = request.action == Action::Write && request.offset == page * 4096;
                (is_hit && !std::mem::take(&mut is_spared)).then_some(io::ErrorKind::StorageFull)
            }));
        }
        let (faults, mut rng, mut count) = (self.faults, Rng::with_seed(seed), 0);
        let (start, is_by_place) = (rng.u32(..200) * rng.u32(..2), rng.bool());
        let (full, share) = (start..start + pick(&mut rng, &[20, 100, 2000]), pick(&mut rng, &[16, 64, 255]));
        Some(Box::new(move |request| {
            count += 1;
            let chance = if is_by_place { Rng::with_seed(seed ^ request.offset).u8(..) } else { rng.u8(..) };
            match (faults, request.action) {
                (Faults::Reads, Action::Read) if rng.u8(..6) == 0 => Some(io::ErrorKind::Other),
                (Faults::Writes, Action::Write | Action::Zero | Action::Discard) if rng.u8(..80) == 0 => {
                    Some(io::ErrorKind::Other)
                }
                (Faults::Flushes, Action::Flush) if rng.u8(..30) == 0 => Some(io::ErrorKind::Other),
                (Faults::HostFull, Action::Write | Action::Zero | Action::Provision)
                    if full.contains(&count) && chance <= share =>
                {
                    Some(io::ErrorKind::StorageFull)
                }
                _ => None,
            }
        }))
    }

    /// Runs `future`, unless it is to be dropped half way.
    pub(super) async fn patience<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        let gives_up = || {
            self.faults == Faults::Drops && {
                let point = self.points.fetch_add(1, Relaxed) + 1;
                self.dropped_at
                    .map_or_else(|| Rng::with_seed(self.seed << 32 | u64::from(point)).u8(..24) == 0, |at| at == point)
            }
        };
        let mut future = pin!(future);
        let outcome = std::future::poll_fn(|context| match (!gives_up()).then(|| future.as_mut().poll(context)) {
            Some(Poll::Ready(value)) => Poll::Ready(Some(value)),
            Some(Poll::Pending) if !gives_up() => Poll::Pending,
            _ => Poll::Ready(None),
        });
        outcome.await
    }

    pub(super) fn points_passed(&self) -> u32 {
        self.points.load(Relaxed)
    }

    /// Whether the fault that is injected is the cause that `message` names.
    pub(super) fn explains(&self, message: &str) -> bool {
        let is_injected = |causes: &[&str]| {
            message.contains(&io::Error::from(io::ErrorKind::Other).to_string())
                && causes.iter().any(|cause| message.contains(cause))
        };
        match self.faults {
            Faults::Reads => is_injected(&["failed to read", "cannot be read"]),
            Faults::Writes => is_injected(&["failed to write", "failed to allocate"]),
            Faults::Flushes => is_injected(&["a flush failed"]),
            Faults::HostFull => message.contains("the disk that holds the pool file is full"),
            Faults::None | Faults::Drops => false,
        }
    }

    /// Passes an error that these circumstances explain. Returns whether the operation may have taken effect.
    pub(super) fn excuse(&self, doing: impl std::fmt::Debug, error: &Error) -> Verdict<bool> {
        let message = error.to_string();
        match error.kind() {
            ErrorKind::NoSpace | ErrorKind::Io if self.explains(&message) => Ok(true),
            ErrorKind::NoSpace if message.starts_with("the pool") => Ok(self.faults == Faults::HostFull),
            _ => Err(format!("{doing:?} failed: {error}")),
        }
    }
}
