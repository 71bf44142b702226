//! The workload of a replica: snapshots arrive, in new volumes and old ones, and are thinned out.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use fastrand::Rng;
use futures_util::FutureExt;

use super::setting::{BLOCK, pick};
use super::{Job, Setting, Verdict, Workload, ensure, keep, must, trace};
use crate::fs::{Engine, File};
use crate::volume::{Basis, Identity, Labels, Manifest};
use crate::{ErrorKind, Pool};

const MOST_SNAPSHOTS: usize = 4;

#[derive(Clone, PartialEq, Eq)]
struct Held {
    /// One value for each 4 KiB.
    pages: Vec<u8>,
    labels: Labels,
    /// Of a snapshot, also its identity.
    created: u64,
}

type Holdings = BTreeMap<String, Held>;

#[derive(Clone, Default)]
pub(super) struct Replicas {
    now: RefCell<Holdings>,
    /// What the command under way may leave instead.
    next: RefCell<Option<Holdings>>,
    time: Cell<u64>,
    promises: Cell<u64>,
    pub arrivals: Cell<u32>,
    pub refusals: Cell<u32>,
}

async fn holdings_of(pool: &Pool) -> Verdict<Holdings> {
    let (mut listed, mut holdings) = (Vec::new(), Holdings::new());
    must("list", pool.list(&<_>::default(), keep(&mut listed)).await)?;
    for info in listed {
        ensure!(info.damage.is_none(), "{} is damaged: {:?}", info.name, info.damage);
        let volume = must("attach", pool.attach(&format!("id:{}", info.id), None).await)?;
        let bytes = must("read", volume.read(0, info.size as usize).await)?;
        ensure!(bytes.chunks(4096).all(|page| page[1..] == page[..4095]), "{} holds a torn page", info.name);
        let pages = bytes.iter().step_by(4096).copied().collect();
        holdings.insert(info.name, Held { pages, labels: info.labels, created: info.created });
    }
    Ok(holdings)
}

/// Once no sweep is called for, nothing that was withheld may be left.
async fn check_nothing_is_hidden(pool: &Pool, holdings: &Holdings) -> Verdict {
    let volumes: Vec<_> = holdings.keys().filter(|name| !name.contains('@')).collect();
    ensure!(pool.status().volumes == volumes.len() as u64, "a volume is hidden");
    let mut snapshots = 0;
    for name in &volumes {
        let id = must("attach", pool.attach(name, None).await)?.id().parse().map_err(|()| "a bad id")?;
        snapshots += must("look", pool.driver().look(|state| state.namespace().versions_after(id, 99)).await)?.len();
    }
    ensure!(volumes.len() + snapshots == holdings.len(), "a snapshot is hidden");
    Ok(())
}

impl Replicas {
    async fn receive(&self, pool: &Pool, setting: &Setting, rng: &mut Rng) -> crate::Result<()> {
        let (time, mut next) = (self.time.replace(self.time.get() + 1) + 1, self.now.borrow().clone());
        let volume = pick(rng, &["a", "a", "f/b", "f/g/c"]);
        let snapshots: Vec<_> = next.iter().filter(|(name, _)| name.contains('@')).collect();
        let base = rng.choice(snapshots).filter(|_| rng.u8(..4) > 0);
        let mut pages = base.map_or(Vec::new(), |base| base.1.pages.clone());
        pages.resize(pick(rng, &[3, 28, 28, 28]), 0);
        let first = rng.usize(..pages.len());
        let written = first..pages.len().min(first + pick(rng, &[1, 4, 28]));
        pages[written.clone()].fill(time as u8);
        let mut labels = || Labels::from([("key".into(), "x".repeat(pick(rng, &[1, 1, 1, 700])))]);
        let manifest = Manifest {
            identity: Identity(time.into()),
            base: base.map(|(name, base)| Basis { identity: Identity(base.created.into()), name: name.clone() }),
            volume: "elsewhere".into(),
            tag: time.to_string(),
            size: pages.len() as u64 * BLOCK / 2,
            created: time,
            labels: if time % 3 == 0 { labels() } else { Labels::new() },
            volume_created: time,
            volume_labels: labels(),
        };
        let created = next.get(volume).map_or(time, |old| old.created);
        next.insert(volume.into(), Held { pages: pages.clone(), labels: manifest.volume_labels.clone(), created });
        next.insert(format!("{volume}@{time}"), Held { pages, labels: manifest.labels.clone(), created: time });
        self.next.replace(Some(next));
        trace(format_args!("receiving {volume}@{time}"));
        let fill = async |draft: Option<&File>| match draft {
            Some(draft) => {
                draft.overwrite(first as u64 * 4096, vec![time as u8; written.len() * 4096][..].into()).await
            }
            None => Ok(()),
        };
        let attempt = || pool.receive(volume, &manifest, true, &fill);
        match setting.patience(attempt()).await {
            Some(outcome) => outcome,
            None => attempt().await,
        }?;
        self.arrivals.update(|count| count + 1);
        Ok(())
    }

    /// A snapshot, or a volume that has none.
    async fn remove(&self, pool: &Pool, rng: &mut Rng) -> crate::Result<()> {
        let mut next = self.now.borrow().clone();
        let is_last = |name: &&String| !next.keys().any(|other| other.starts_with(&format!("{name}@")));
        let name = pick(rng, &next.keys().filter(is_last).cloned().collect::<Vec<_>>());
        next.remove(&name);
        self.next.replace(Some(next));
        pool.remove(&name, false).await
    }

    async fn work(&self, pool: Pool, setting: &Setting, mut rng: Rng) -> Verdict {
        for _ in 0..setting.operations {
            let held = self.now.borrow().len();
            let outcome = match held > MOST_SNAPSHOTS + 2 || held > 0 && rng.u8(..5) == 0 {
                true => self.remove(&pool, &mut rng).await,
                false => self.receive(&pool, setting, &mut rng).await,
            };
            match outcome {
                Ok(()) => drop(self.now.replace(self.next.take().unwrap_or_default())),
                Err(error) if setting.excuse("a command", &error)? => return Ok(()),
                Err(error) => {
                    self.next.take();
                    self.refusals.update(|count| count + u32::from(error.kind() == ErrorKind::NoSpace));
                }
            }
            self.promises.update(|count| count + 1);
        }
        Ok(())
    }
}

impl Workload for Replicas {
    fn jobs<'a>(&'a self, engine: &'a Engine, setting: &'a Setting, seed: u64) -> Vec<Job<'a>> {
        vec![self.work(Pool::on(engine.clone()), setting, Rng::with_seed(seed)).boxed_local()]
    }

    async fn observe(&self, engine: &Engine) -> Verdict<Self> {
        let pool = Pool::on(engine.clone());
        let found = holdings_of(&pool).await?;
        let is_whole = found == *self.now.borrow() || Some(&found) == self.next.borrow().as_ref();
        ensure!(is_whole, "it holds {:?}, in neither the old state nor the new", found.keys());
        if pool.status().sweep.is_none() {
            check_nothing_is_hidden(&pool, &found).await?;
        }
        Ok(Self { now: found.into(), next: None.into(), ..self.clone() })
    }

    fn promises(&self) -> u64 {
        self.promises.get()
    }

    fn note_clean_stop(&self) {}
}
