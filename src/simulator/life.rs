//! The lives of one pool, and the crash states between their steps.

use std::cell::{Cell, OnceCell};
use std::hash::{Hash, Hasher};

use fastrand::Rng;
use futures_util::FutureExt;
use rustc_hash::{FxHashSet, FxHasher};

use super::machine::{Clock, Machine, at_once};
use super::setting::pick;
use super::verify::{verify, verify_clean_stop};
use super::{Cuts, Faults, Setting, Verdict, Workload, must, trace};
use crate::device::simulated::{Image, SimulatedDisk};
use crate::fs::Engine;
use crate::fs::driver::Driver;
use crate::fs::format::Superblock;

/// One crash state in this many is also swept and stopped cleanly.
const SWEPT_ONE_IN: u64 = 24;
const MOST_PAGES_TRIED_IN_FULL: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Ending {
    PowerCut,
    /// The process dies, and the disk keeps what is not durable.
    Kill,
    CleanStop,
}

pub(super) struct Simulation<W> {
    pub setting: Setting,
    pub disk: SimulatedDisk,
    pub model: W,
    /// After a kill: what the pool holds once the next open has flushed it.
    model_after_flush: Option<W>,
    cuts: Cutter,
}

struct Cutter {
    rng: Rng,
    /// The states of this life, so that none is counted twice.
    seen: FxHashSet<u64>,
    states: u64,
}

impl<W: Workload> Simulation<W> {
    pub(super) fn new(setting: Setting, model: W) -> Verdict<Self> {
        let setting = Setting { points: <_>::default(), ..setting };
        let disk = SimulatedDisk::new(Image::new(setting.geometry.size()), setting.traits);
        let superblock = Superblock::new(u128::from(setting.seed).to_le_bytes(), setting.geometry);
        let superblock = Superblock { version: setting.version, ..superblock };
        at_once(async { must("make a pool", Driver::format(disk.device(), superblock).await) })?;
        let cuts = Cutter { rng: Rng::with_seed(!setting.seed), seen: FxHashSet::default(), states: 0 };
        Ok(Self { setting, disk, model, model_after_flush: None, cuts })
    }

    /// How many distinct crash states have been verified.
    pub(super) fn states(&self) -> u64 {
        self.cuts.states
    }

    /// All lives, with random endings. Some are cut short while the last crash is still being swept up.
    pub(super) fn run(&mut self) -> Verdict {
        for life in 0..self.setting.lives {
            let ending =
                pick(&mut self.cuts.rng, &[Ending::PowerCut, Ending::PowerCut, Ending::Kill, Ending::CleanStop]);
            let longest = pick(&mut self.cuts.rng, &[100, 1000, 4000, 20_000]);
            let steps = if ending == Ending::CleanStop { u32::MAX } else { self.cuts.rng.u32(..longest) };
            self.live(ending, steps).map_err(|violation| format!("life {life}, before a {ending:?}: {violation}"))?;
        }
        Ok(())
    }

    /// Opens the pool, runs the workload for at most `steps`, and ends.
    pub(super) fn live(&mut self, ending: Ending, steps: u32) -> Verdict {
        {
            let mut disk = self.disk.state();
            (disk.immediate, disk.ignores_discard) = (false, self.setting.ignores_discard);
            disk.fault = self.setting.fault(self.cuts.rng.u64(..));
        }
        self.cuts.seen.clear();
        trace(format_args!("a life that ends in a {ending:?}"));
        if let Some(engine) = self.open()? {
            self.model = self.model_after_flush.take().unwrap_or_else(|| self.model.clone());
            self.work(&engine, ending, steps)?;
        }
        self.restart(ending)
    }

    fn open(&mut self) -> Verdict<Option<Engine>> {
        let (clock, engine) = (Clock::default(), OnceCell::new());
        let mut machine = Machine::new(&self.disk, &clock, &self.setting, self.cuts.rng.u64(..));
        let open = async {
            match Driver::open(self.setting.paced(self.disk.device()), self.setting.engine_settings()).await {
                Ok(driver) => drop(engine.set(Engine::without_thread(driver))),
                Err(error) => drop(self.setting.excuse("open", &error)?),
            }
            Ok(())
        };
        machine.spawn(open.boxed_local(), true);
        self.cuts.drive(&mut machine, u32::MAX, (&self.disk, &self.setting, &self.model))?;
        drop(machine);
        Ok(engine.into_inner())
    }

    fn work(&mut self, engine: &Engine, ending: Ending, steps: u32) -> Verdict {
        let (clock, is_closed, scene) = (Clock::default(), Cell::new(false), (&self.disk, &self.setting, &self.model));
        let mut machine = Machine::new(&self.disk, &clock, &self.setting, self.cuts.rng.u64(..));
        machine.spawn(engine.driver().run_in_background(async || clock.pause().await).map(Ok).boxed_local(), false);
        for job in self.model.jobs(engine, &self.setting, self.cuts.rng.u64(..)) {
            machine.spawn(job, true);
        }
        self.cuts.drive(&mut machine, steps, scene)?;
        if machine.is_done() {
            let finish = async {
                if ending != Ending::CleanStop {
                    // Idle for a while, so that delayed write-back is cut too.
                    return engine
                        .driver()
                        .progress()
                        .until(|| engine.status().pending_dependencies == 0 || engine.status().read_only.is_some())
                        .map(Ok)
                        .await;
                }
                let closed = engine.close().await;
                is_closed.set(closed.is_ok());
                closed
                    .map(|()| self.model.note_clean_stop())
                    .or_else(|error| self.setting.excuse("close", &error).map(drop))
            };
            machine.spawn(finish.boxed_local(), true);
            let steps = if ending == Ending::CleanStop { u32::MAX } else { steps.min(machine.steps + 300) };
            self.cuts.drive(&mut machine, steps, scene)?;
        }
        drop(machine);
        if is_closed.get() && matches!(self.setting.faults, Faults::None | Faults::Drops) {
            verify_clean_stop(self.disk.state().after_power_cut(|| 0), &self.setting, engine)?;
        }
        Ok(())
    }

    fn restart(&mut self, ending: Ending) -> Verdict {
        // After a failed flush, what reads back is not what is on the disk, and no later flush changes that.
        if ending == Ending::Kill && self.setting.faults != Faults::Flushes {
            let mut disk = self.disk.state();
            while disk.waiting().len() > 0 {
                disk.complete(0);
            }
            let latest = self.model_after_flush.as_ref().unwrap_or(&self.model);
            self.model_after_flush = Some(verify(disk.current.clone(), &self.setting, latest, false)?);
        } else {
            let mut keep = self.cuts.survivors();
            let image = self.disk.state().after_power_cut(&mut keep);
            self.model = verify(image.clone(), &self.setting, &self.model, false)?;
            (self.disk, self.model_after_flush) = (SimulatedDisk::new(image, self.setting.traits), None);
        }
        Ok(())
    }
}

impl Cutter {
    fn drive<W: Workload>(
        &mut self,
        machine: &mut Machine<'_>,
        steps: u32,
        scene: (&SimulatedDisk, &Setting, &W),
    ) -> Verdict {
        while !machine.is_done() && machine.steps < steps {
            machine
                .step()
                .and_then(|()| self.cut(scene))
                .map_err(|violation| format!("step {}: {violation}", machine.steps))?;
        }
        Ok(())
    }

    /// Which sectors of each page that is not durable survive. Few, half or most pages do, and some tear.
    fn survivors(&mut self) -> impl FnMut() -> u8 + use<> {
        let mut rng = self.rng.fork();
        let (share, tearing) = (pick(&mut rng, &[0, 40, 128, 128, 216, 256]), pick(&mut rng, &[0, 0, 32]));
        move || if rng.u32(..256) < tearing { rng.u8(..) } else { u8::from(rng.u32(..256) < share) * u8::MAX }
    }

    fn cut<W: Workload>(&mut self, scene: (&SimulatedDisk, &Setting, &W)) -> Verdict {
        let pages = scene.0.state().pages_at_risk().count();
        let samples = match scene.1.cuts {
            Cuts::Sampled(period) => usize::from(self.rng.u32(..period) == 0),
            Cuts::Every if pages > MOST_PAGES_TRIED_IN_FULL => 8,
            Cuts::Every => {
                for subset in 0..1u32 << pages {
                    self.try_state(scene, (0..pages).map(|page| (subset >> page & 1) as u8 * u8::MAX).collect())?;
                }
                1
            }
        };
        for _ in 0..samples {
            let kept = std::iter::repeat_with(self.survivors()).take(pages).collect();
            self.try_state(scene, kept)?;
        }
        Ok(())
    }

    fn try_state<W: Workload>(
        &mut self,
        (disk, setting, model): (&SimulatedDisk, &Setting, &W),
        kept: Vec<u8>,
    ) -> Verdict {
        let (disk, mut identity) = (disk.state(), FxHasher::default());
        (disk.made_durable, model.promises()).hash(&mut identity);
        disk.pages_at_risk().zip(&kept).filter(|(_, sectors)| **sectors != 0).for_each(|page| page.hash(&mut identity));
        if !self.seen.insert(identity.finish()) {
            return Ok(());
        }
        self.states += 1;
        let mut kept = kept.into_iter();
        let image = disk.after_power_cut(|| kept.next().unwrap_or(0));
        verify(image, setting, model, self.states.is_multiple_of(SWEPT_ONE_IN))
            .map(drop)
            .map_err(|violation| format!("after a power cut: {violation}"))
    }
}
