//! A pool on a simulated disk that completes each request at once. Nothing runs in the background, so a test
//! sees exactly the writes that it causes.

use std::pin::pin;

use futures_util::FutureExt;

use crate::check::check_device;
use crate::device::Action;
use crate::device::simulated::{Image, SimulatedDisk};
use crate::fs::Engine;
use crate::fs::driver::{Driver, Settings};
use crate::fs::format::{Geometry, Inode, NEWEST_VERSION, Superblock};
use crate::simulator::keep;
use crate::{Buffer, CheckReport, Content, ErrorKind, Pool, Volume, VolumeInfo, block_on};

pub(super) const KIB: u64 = 1 << 10;
pub(super) const MIB: u64 = 1 << 20;
pub(super) const BLOCK: u64 = 64 * KIB;

/// `full` in a long run, as `tests/run` asks for, and `quick` in any other.
pub(super) fn scaled(quick: u64, full: u64) -> u64 {
    if std::env::var_os("SOFTPOOL_CRASH_STATES").is_some() { full } else { quick }
}

pub(super) fn filled(byte: u8, length: u64) -> Buffer {
    vec![byte; length as usize][..].into()
}

pub(super) fn kind<T>(outcome: crate::Result<T>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind())
}

pub(super) struct Rig {
    pub disk: SimulatedDisk,
    pub settings: Settings,
    pub engine: Engine,
    pub pool: Pool,
}

impl Rig {
    pub fn new(size: u64) -> Self {
        Self::with(Geometry::standard(size), Settings::new(16 << 20))
    }

    pub fn with(geometry: Geometry, settings: Settings) -> Self {
        Self::of_version(NEWEST_VERSION, geometry, settings)
    }

    pub fn of_version(version: u64, geometry: Geometry, settings: Settings) -> Self {
        let disk = SimulatedDisk::new(Image::new(geometry.size()), SimulatedDisk::PLAIN);
        block_on(Driver::format(disk.device(), Superblock { version, ..Superblock::new([7; 16], geometry) })).unwrap();
        Self::open(disk, settings)
    }

    pub fn open(disk: SimulatedDisk, settings: Settings) -> Self {
        let engine = Engine::without_thread(block_on(Driver::open(disk.device(), settings)).unwrap());
        Self { disk, settings, pool: Pool::on(engine.clone()), engine }
    }

    pub fn check(&self) -> CheckReport {
        block_on(check_device(&self.disk.device())).unwrap()
    }

    /// A clean stop, which must leave neither damage nor leaks, and a new start.
    pub fn restart(&mut self) {
        self.restart_without_checks();
        let report = self.check();
        assert!(
            report.clean && report.damage.is_empty() && report.leaked_bytes + report.leaked_inodes == 0,
            "{report:?}"
        );
    }

    pub fn restart_without_checks(&mut self) {
        block_on(self.pool.close()).unwrap();
        *self = Self::open(self.disk.clone(), self.settings);
    }

    /// Loses all that is not durable, and starts again.
    pub fn cut_power(&mut self) {
        let image = self.disk.state().after_power_cut(|| 0);
        *self = Self::open(SimulatedDisk::new(image, SimulatedDisk::PLAIN), self.settings);
    }

    pub fn create(&self, name: &str, size: u64) -> Volume {
        block_on(self.pool.create(name, size, Content::Empty)).unwrap();
        self.attach(name)
    }

    pub fn attach(&self, name: &str) -> Volume {
        block_on(self.pool.attach(name, None)).unwrap()
    }

    pub fn write(&self, name: &str, offset: u64, byte: u8, length: u64) {
        block_on(self.attach(name).write(offset, filled(byte, length))).unwrap();
    }

    pub fn contents(&self, name: &str) -> Vec<u8> {
        let volume = self.attach(name);
        block_on(volume.read(0, volume.size() as usize)).unwrap().to_vec()
    }

    pub fn inode(&self, name: &str) -> Inode {
        let file = block_on(self.engine.lookup(&self.engine.root(), name)).unwrap().unwrap();
        block_on(file.inode()).unwrap()
    }

    /// The requests that reach the disk during `step`.
    pub fn requests(&self, step: impl FnOnce()) -> Vec<Action> {
        self.disk.state().log = Some(Vec::new());
        step();
        self.disk.state().log.take().unwrap().iter().map(|request| request.action).collect()
    }

    /// Runs `future` on a disk that completes one request between any two polls: the one that `next` picks among so many.
    pub fn step_by_step<T>(&self, future: impl Future<Output = T>, next: fn(usize) -> usize) -> T {
        let mut future = pin!(future);
        self.disk.state().immediate = false;
        loop {
            let outcome = future.as_mut().now_or_never();
            let mut disk = self.disk.state();
            let waiting = disk.waiting().len();
            if let Some(outcome) = outcome {
                disk.immediate = true;
                return outcome;
            } else if waiting > 0 {
                disk.complete(next(waiting));
            }
        }
    }

    pub fn list(&self) -> Vec<VolumeInfo> {
        let mut all = Vec::new();
        block_on(self.pool.list(&<_>::default(), keep(&mut all))).unwrap();
        all
    }

    /// The bytes in use, once all frees are done.
    pub fn used(&self) -> u64 {
        block_on(self.pool.settle()).unwrap();
        self.pool.status().used
    }

    /// Writes block after block from `offset` on until the pool is full, and returns where that was.
    pub fn fill(&self, volume: &Volume, mut offset: u64) -> u64 {
        loop {
            match block_on(volume.write(offset, filled(0xF1, BLOCK))) {
                Ok(()) => offset += BLOCK,
                Err(error) if error.kind() == ErrorKind::NoSpace => return offset,
                Err(error) => panic!("{error}"),
            }
        }
    }
}
