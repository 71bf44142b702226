//! The server's threads against a model: requests, snapshots, clones and removals at once, until `kill -9`.
//!
//! `SOFTPOOL_LOAD_LIVES` sets how many servers are killed. `SOFTPOOL_LOAD_SEED` repeats a run's choices, as far as the
//! threads take the same turns.

mod model;
mod traffic;

use std::io;
use std::process::Stdio;
use std::sync::RwLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;

use fastrand::Rng;
use model::{Doubts, Model};
use serde_json::json;
use traffic::{LENGTH, Traffic, VOLUME_SIZE};

use crate::support::*;

const LANES: usize = 3;
const MOST_VOLUMES: usize = 6;
/// The small cache makes write-back and eviction part of it.
const FLAGS: [&str; 4] = ["--workers", "4", "--cache-size", "1M"];

/// One server, from its start to its kill.
struct Life<'a> {
    pool: &'a TestPool,
    /// Gone once it has been killed, which never happens during a handshake.
    server: RwLock<Option<Server>>,
    batches: AtomicU64,
}

impl<'a> Life<'a> {
    fn start(pool: &'a TestPool) -> Self {
        Self { pool, server: Some(pool.serve_with(&FLAGS)).into(), batches: 0.into() }
    }

    fn connect(&self, name: &str) -> io::Result<Traffic> {
        let server = self.server.read().unwrap();
        Ok(Traffic::connect(&server.as_ref().ok_or(io::ErrorKind::NotConnected)?.socket, name))
    }

    fn is_over(&self) -> bool {
        self.server.read().unwrap().is_none()
    }

    fn settle(&self, model: &mut Model) -> io::Result<()> {
        self.connect(&model.name)?.read_all().map(|found| model.settle(found))
    }
}

/// One user, with volumes of its own. Those of all lanes descend from one snapshot, and so share blocks.
struct Lane {
    folder: String,
    random: Rng,
    /// The first is the one that gets requests.
    volumes: Vec<Model>,
    serial: u32,
}

impl Lane {
    /// Runs one command, and requests for as long as that takes.
    fn step(&mut self, life: &Life, base: &Model) -> io::Result<()> {
        let writable = (0..self.volumes.len()).filter(|&index| !self.volumes[index].name.contains('@'));
        let busy = self.random.choice(writable.collect::<Vec<_>>()).unwrap();
        self.volumes.swap(0, busy);
        self.serial += 1;
        let (busy, other) = (self.volumes[0].name.clone(), self.random.usize(..self.volumes.len()));
        let (clone, snapshot) = (format!("{}/{}", self.folder, self.serial), format!("{busy}@{}", self.serial));
        let mut traffic = life.connect(&busy)?;

        let source = self.volumes[other].name.clone();
        let is_removal = other > 0 && (self.volumes.len() >= MOST_VOLUMES || self.random.usize(..4) == 0);
        let (verb, arguments) = match self.random.usize(..4) {
            _ if is_removal => ("remove", vec![&*source, "--snapshots"]),
            0 => ("clone", vec![&*base.name, &clone]),
            1 => ("clone", vec![&*source, &clone]),
            _ => ("snapshot", vec![&*snapshot]),
        };
        let mut command = life.pool.command(verb, &arguments);
        let mut command = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
        let (mut watched, mut served) = (Doubts::default(), Ok(()));
        for count in 0.. {
            if served.is_err() || count >= 8 && command.try_wait().unwrap().is_some() {
                break;
            } else if count < 60 {
                served = traffic.run_batch(&mut self.random, &mut self.volumes[0], &mut watched);
                life.batches.fetch_add(1, Relaxed);
            } else {
                command.wait().unwrap();
            }
        }
        let output = command.wait_with_output().unwrap();
        let may_be_missing = !output.status.success();
        assert!(!may_be_missing || life.is_over(), "{}", String::from_utf8_lossy(&output.stderr));

        if is_removal {
            let is_doomed = |model: &Model| model.name == source || model.name.starts_with(&format!("{source}@"));
            self.volumes.iter_mut().filter(|model| is_doomed(model)).for_each(|model| model.may_be_missing = true);
            self.volumes.retain(|model| may_be_missing || !is_doomed(model));
            return served;
        }
        let origin = if verb == "snapshot" { &busy } else { arguments[0] };
        let mut made = self.volumes.iter().find(|model| model.name == origin).unwrap_or(base).clone();
        // A command that came after the kill has copied what the crash left.
        if !life.is_over() {
            made.doubts = Doubts::default();
        }
        if origin == busy {
            made.doubts.add(&watched);
        }
        (made.name, made.may_be_missing) = (arguments[arguments.len() - 1].into(), may_be_missing);
        self.volumes.push(made);
        served.and_then(|()| life.settle(self.volumes.last_mut().unwrap()))
    }

    /// Holds all that a new server shows against the model.
    fn verify(&mut self, life: &Life) {
        let mut found = life.pool.names(&[&self.folder]);
        self.volumes.retain(|model| !model.may_be_missing || found.contains(&model.name));
        let mut expected: Vec<_> = self.volumes.iter().map(|model| model.name.clone()).collect();
        expected.sort();
        found.sort();
        assert_eq!(found, expected);
        self.volumes.iter_mut().for_each(|model| life.settle(model).unwrap());
    }
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|text| text.parse().expect("a number"))
}

/// Makes a well-used volume, and returns its snapshot.
fn make_base(pool: &TestPool, random: &mut Rng) -> Model {
    let life = Life::start(pool);
    pool.create("base", VOLUME_SIZE);
    let mut base =
        Model { name: "base@0".into(), content: vec![0; LENGTH], doubts: Doubts::default(), may_be_missing: false };
    let mut traffic = life.connect("base").unwrap();
    (0..60).for_each(|_| traffic.run_batch(random, &mut base, &mut Doubts::default()).unwrap());
    pool.run("snapshot", &[&base.name]);
    Model { doubts: Doubts::default(), ..base }
}

#[test]
fn requests_and_commands_on_several_workers_agree_with_a_model_across_kills() {
    let seed = setting("SOFTPOOL_LOAD_SEED").unwrap_or_else(|| fastrand::u64(..));
    println!("SOFTPOOL_LOAD_SEED={seed}");
    let (pool, mut random) = (TestPool::sized("256M"), Rng::with_seed(seed));
    let base = make_base(&pool, &mut random);
    let mut lanes: [Lane; LANES] = std::array::from_fn(|number| {
        let first = Model { name: format!("{number}/0"), ..base.clone() };
        pool.run("clone", &[&base.name, &first.name]);
        Lane { folder: number.to_string(), random: random.fork(), volumes: vec![first], serial: 0 }
    });
    for _ in 0..setting("SOFTPOOL_LOAD_LIVES").unwrap_or(12) {
        let (life, span) = (Life::start(&pool), random.u64(10..400));
        lanes.iter_mut().for_each(|lane| lane.verify(&life));
        thread::scope(|scope| {
            let work = |lane: &mut Lane| {
                let error = std::iter::repeat_with(|| lane.step(&life, &base)).find_map(Result::err).unwrap();
                assert!(life.is_over(), "the server is alive, yet: {error}");
            };
            let running = lanes.each_mut().map(|lane| scope.spawn(move || work(lane)));
            while life.batches.load(Relaxed) < span && !running.iter().any(|lane| lane.is_finished()) {
                thread::sleep(std::time::Duration::from_millis(1));
            }
            life.server.write().unwrap().take().unwrap().kill();
        });
        assert_eq!(pool.json("check", &[])["damage"], json!([]));
    }
    let life = Life::start(&pool);
    wait_until("the sweep ends", || pool.json("status", &[])["sweep"].is_null());
    lanes.iter_mut().for_each(|lane| lane.verify(&life));
    life.settle(&mut base.clone()).unwrap();
    life.server.into_inner().unwrap().unwrap().stop();
    pool.assert_sound();
}
