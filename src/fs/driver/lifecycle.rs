//! Making, opening, growing and closing a pool.

use std::sync::atomic::AtomicU64;
use std::time::Duration;

use parking_lot::{Mutex, RwLock};

use super::Driver;
use crate::device::{Device, ReadCache};
use crate::fs::error::{Error, ErrorKind, Result};
use crate::fs::format::{
    BACKLOG_CAPACITY, BALLAST, Geometry, Inode, InodeKind, InodeNumber, MAX_POOL_SIZE, SUPERBLOCKS, Superblock,
    SuperblockProblem,
};
use crate::fs::roles::{Crowd, Role};
use crate::fs::space::Gauge;
use crate::fs::state::State;
use crate::runtime::{Buffer, Event};
use crate::size::shown;
use crate::softdep::{Dep, PAGE, Rule, Rules};

/// How long a clean stop goes on with the discards of frees that the next start could resume.
const PATIENCE_AT_CLOSE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub cache_bytes: usize,
    pub read_cache_bytes: usize,
    /// Whether a sweep that is due starts by itself. It always starts when space runs out.
    pub sweep: bool,
    /// A clean stop frees for this many batches, and leaves the rest to the next start.
    pub batches_at_close: usize,
    pub read_only: bool,
    pub rules: Rules,
}

impl Settings {
    pub(crate) fn new(cache_bytes: u64) -> Self {
        let cache_bytes = usize::try_from(cache_bytes).unwrap_or(usize::MAX);
        Self {
            cache_bytes,
            read_cache_bytes: 0,
            sweep: false,
            batches_at_close: 64,
            read_only: false,
            rules: Rules::default(),
        }
    }
}

impl Driver {
    fn new(mut device: Device, superblock: Superblock, settings: Settings) -> Self {
        device.cache = ReadCache::new(settings.read_cache_bytes, settings.rules.has(Rule::ForgetAfterChange));
        let mut state = State::new(superblock, settings.cache_bytes, settings.rules, settings.sweep);
        if settings.read_only {
            state.store.only_read();
        }
        Self {
            device,
            state: RwLock::new(state),
            progress: Event::default(),
            chores: Event::default(),
            pages_loaded: AtomicU64::new(0),
            host_gauge: Mutex::new(Gauge::new("the disk that holds the pool file", "make room there")),
            settings,
        }
    }

    /// Writes an empty pool. Until its last write the device holds no pool at all.
    pub(crate) async fn format(device: Device, superblock: Superblock) -> Result<()> {
        for address in SUPERBLOCKS {
            let erased = device.write(address.byte(), Buffer::zeroed(PAGE)).await;
            erased.map_err(|error| Error::device("write", address.byte(), &error))?;
        }
        device.flush().await?;
        let driver = Self::new(device, superblock, Settings::new(1 << 20));
        driver.provision(0, BALLAST.end().byte()).await?;
        driver.provision_group(0).await?;
        let saved = driver.mutate(|state| {
            let system = |kind: InodeKind| Inode { links: 1, ..Inode::new(kind, 1) };
            let inodes = [
                (InodeNumber::ROOT, system(InodeKind::Directory)),
                (InodeNumber::OBJECT_INDEX, system(InodeKind::Index)),
                (InodeNumber::REVERSE_MAP, system(InodeKind::Index)),
            ];
            state.space.set_up_group(&mut state.store, &inodes)
        });
        driver.wait(saved).await
    }

    /// Reads no more than the superblock, and writes nothing.
    pub(crate) async fn open(device: Device, settings: Settings) -> Result<Self> {
        // A reader builds nothing on what it sees, and its file system may refuse a flush.
        if settings.rules.has(Rule::BarrierOnOpen) && !settings.read_only {
            device.flush().await.map_err(|error| Error::new(ErrorKind::Io, format!("a flush failed: {error}")))?;
        }
        let mut superblock = read_superblock(&device).await?;
        let (size, needed) = (device.size()?, superblock.geometry.size());
        if size < needed {
            let message =
                format!("it has been cut short: {} of the pool's {} are missing", shown(needed - size), shown(needed));
            return Err(Error::new(ErrorKind::Damaged, message));
        }
        superblock.used_fragments = superblock.used_fragments.min(superblock.geometry.capacity());
        if !superblock.clean {
            superblock.epoch += 1;
            // Far from the stamps that were given out after the last save.
            superblock.sequence = superblock.sequence.wrapping_add(0x1_0000_9E37);
            (superblock.sweep_from, superblock.backlog, superblock.token) = (Some(0), 0, 0);
        }
        let driver = Self::new(device, superblock, settings);
        match driver.look(|state| state.store.backlog()).await {
            Ok(backlog) => driver.mutate(|state| state.space.release(&mut state.store, Dep::MET, backlog, 0)),
            Err(error) => {
                tracing::warn!("cannot resume the unfinished frees, so a sweep will find them: {error}");
                driver.mutate(|state| state.store.set_sweep_from(Some(0)));
            }
        }
        Ok(driver)
    }

    /// Takes more of the device: `size` bytes, or all that it has. Returns the new size.
    pub(crate) async fn grow(&self, size: Option<u64>) -> Result<u64> {
        self.peek().store.check_health()?;
        let (available, old) = (self.device.size()?, *self.peek().store.geometry());
        let size = size.unwrap_or(available.min(MAX_POOL_SIZE));
        let geometry = Geometry { fragments: size / PAGE as u64, ..old };
        if geometry.fragments < old.fragments {
            return Err(Error::new(
                ErrorKind::Invalid,
                format!("a pool cannot shrink, and it has {}", shown(old.size())),
            ));
        } else if !geometry.is_valid() {
            return Err(Error::new(ErrorKind::Invalid, "a pool can have 256 TiB at most"));
        } else if size > available {
            self.device
                .enlarge(size)
                .map_err(|error| Error::new(ErrorKind::Io, format!("cannot enlarge it: {error}")))?;
        }
        let saved = self.change(|State { store, .. }| store.begin_change().map(|()| store.grow(geometry.fragments)));
        self.wait(saved.await?).await.map(|()| geometry.size())
    }

    /// Moves to the newest format, and returns the version that the pool had.
    pub(crate) async fn upgrade(&self) -> Result<u64> {
        let old = self.peek().store.superblock().version;
        self.wait(self.change(|state| state.store.upgrade()).await?).await.map(|()| old)
    }

    /// The token that the last writer left at its clean stop. It is durably cleared before it is returned.
    pub(crate) async fn take_token(&self) -> Result<Option<u64>> {
        if self.is_read_only() {
            return Ok(None);
        }
        let token = self.mutate(|state| state.store.take_token());
        self.change(|state| state.store.begin_background_change()).await.map(|()| (token != 0).then_some(token))
    }

    /// The clean stop. A `token` other than zero is left for the next server.
    pub(crate) async fn close(&self, token: u64) -> Result<()> {
        self.stop();
        let is_quiet = || {
            let roles = &self.peek().roles;
            let is_at_work = [Role::Writing, Role::Refilling, Role::Working].map(|role| roles.is_taken(role));
            !is_at_work.contains(&true) && !roles.has_any(Crowd::Chores)
        };
        self.progress.until(is_quiet).await;
        let is_untouched = self.is_read_only() || token == 0 && self.peek().store.is_untouched();
        let outcome = if is_untouched { Ok(()) } else { self.write_clean_state(token).await };
        self.mutate(|state| state.store.close());
        self.progress.notify();
        outcome
    }

    async fn write_clean_state(&self, token: u64) -> Result<()> {
        self.peek().store.check_health()?;
        // An earlier call may have been dropped this close to its end.
        let marked = self.peek().store.clean_mark();
        if let Some(marked) = marked {
            return self.wait(marked).await;
        }
        self.change(|state| state.store.begin_background_change()).await?;
        // Clients wait for the server that will take the token.
        self.catch_up(if token == 0 { self.settings.batches_at_close } else { 0 }, PATIENCE_AT_CLOSE).await?;
        while let Some(batches) = self.mutate(work_before_close) {
            self.catch_up(batches, PATIENCE_AT_CLOSE).await?;
        }
        let marked = self.mutate(|State { store, space, names, .. }| {
            let must_restart = space.watch().is_inexact() && store.superblock().sweep_from.is_some();
            if must_restart || space.has_leaked() || names.awaits_a_close() {
                store.set_sweep_from(Some(0));
            }
            store.mark_clean(&space.backlog(), token)
        });
        self.wait(marked).await
    }
}

/// For how many batches to go on freeing, or nothing once all that is left fits the backlog.
fn work_before_close(state: &mut State) -> Option<usize> {
    let is_waiting = state.store.graph().waiting_work().next().is_some() || state.trees.gates().next().is_some();
    if state.space.backlog().len() > BACKLOG_CAPACITY {
        return Some(16);
    } else if !is_waiting && !state.has_work(false) {
        state.space.return_reserve();
    }
    (is_waiting || state.has_work(false)).then_some(0)
}

async fn read_superblock(device: &Device) -> Result<Superblock> {
    let (mut problem, mut read_error) = (SuperblockProblem::NoPool, None);
    let size = device.size()?;
    for (copy, address) in SUPERBLOCKS.into_iter().enumerate().filter(|(_, address)| address.plus(1).byte() <= size) {
        match device.read(address.byte(), Buffer::recycled(PAGE)).await.map(|page| Superblock::decode(&page, copy)) {
            Ok(Ok(superblock)) => {
                if copy > 0 {
                    tracing::warn!("the superblock is damaged; using its copy");
                }
                return Ok(superblock);
            }
            Ok(Err(newer @ (SuperblockProblem::Version(_) | SuperblockProblem::Features(_)))) => {
                return Err(Error::new(ErrorKind::Unsupported, newer.to_string()));
            }
            Ok(Err(found)) => problem = problem.max(found),
            Err(error) => read_error = Some(Error::device("read", address.byte(), &error)),
        }
    }
    let kind = if problem == SuperblockProblem::NoPool { ErrorKind::Invalid } else { ErrorKind::Damaged };
    Err(read_error.unwrap_or_else(|| Error::new(kind, problem.to_string())))
}
