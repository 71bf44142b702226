//! The workload of a server: clients send requests while commands change the catalogue.

mod clients;
mod commands;
mod contents;
mod observe;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use fastrand::Rng;
use futures_util::FutureExt;

pub(super) use clients::Request;
pub(super) use commands::Command;
use contents::Log;
pub(super) use contents::{PER_BLOCK, SECTORS};

use super::{Job, Setting, Verdict, Workload};
use crate::Pool;
use crate::fs::Engine;

#[derive(Clone, Debug)]
struct VolumeModel {
    /// Unknown while it is being made.
    id: Option<String>,
    sectors: usize,
    labels: BTreeMap<String, String>,
    shared: bool,
    log: Rc<RefCell<Log>>,
    /// For a copy that has not been read yet: when it was asked for. The log is its source's.
    copied: Option<u64>,
}

/// Volumes and snapshots go by keys, so that they can be followed through renames.
#[derive(Clone, Debug, Default)]
struct Catalogue {
    names: BTreeMap<String, u64>,
    snapshots: BTreeMap<(u64, String), u64>,
    volumes: BTreeMap<u64, VolumeModel>,
}

#[derive(Clone, Debug)]
pub(super) enum Step {
    Command(Command),
    /// Requests to one volume, all in flight together.
    Requests(&'static str, Vec<Request>),
}

#[derive(Clone, Default)]
pub(super) struct Volumes {
    /// What commands have been told.
    now: RefCell<Catalogue>,
    /// What the command under way may leave instead.
    next: RefCell<Vec<Catalogue>>,
    ids_given: RefCell<BTreeSet<String>>,
    time: Cell<u64>,
    promises: Cell<u64>,
    /// In place of the random workload.
    pub script: Option<Vec<Step>>,
    /// How many requests and commands have been refused for lack of space.
    pub refusals: Cell<u32>,
}

impl Volumes {
    fn tick(&self) -> u64 {
        self.time.update(|time| time + 1);
        self.time.get()
    }

    fn promise(&self) {
        self.promises.update(|count| count + 1);
    }

    async fn follow(&self, script: &[Step], pool: &Pool, setting: &Setting) -> Verdict {
        for step in script {
            match step {
                Step::Command(command) => drop(self.run_command(command, pool, setting).await?),
                Step::Requests(name, requests) => {
                    let key = self.now.borrow().names[*name];
                    self.connect(key, requests, pool, setting).await?;
                }
            }
        }
        Ok(())
    }
}

impl Catalogue {
    /// Every name, with the key of what it leads to.
    fn listing(&self) -> BTreeMap<String, u64> {
        let mut all = self.names.clone();
        for (name, volume) in &self.names {
            let tags = self.snapshots.iter().filter(|((of, _), _)| of == volume);
            all.extend(tags.map(|((_, tag), &snapshot)| (format!("{name}@{tag}"), snapshot)));
        }
        all
    }
}

impl Workload for Volumes {
    fn jobs<'a>(&'a self, engine: &'a Engine, setting: &'a Setting, seed: u64) -> Vec<Job<'a>> {
        let (pool, mut rng) = (Pool::on(engine.clone()), Rng::with_seed(seed));
        if let Some(script) = &self.script {
            return vec![async move { self.follow(script, &pool, setting).await }.boxed_local()];
        }
        let mut jobs = vec![self.administer(pool.clone(), setting, rng.fork()).boxed_local()];
        jobs.extend((0..rng.u8(1..4)).map(|_| self.use_volumes(pool.clone(), setting, rng.fork()).boxed_local()));
        jobs
    }

    async fn observe(&self, engine: &Engine) -> Verdict<Self> {
        self.observe_pool(&Pool::on(engine.clone())).await
    }

    fn promises(&self) -> u64 {
        self.promises.get()
    }

    fn note_clean_stop(&self) {
        self.now.borrow().volumes.values().for_each(|volume| volume.log.borrow_mut().flushed = self.tick());
        self.promise();
    }
}
