//! Making, opening, growing and closing a pool.

use std::time::Duration;

use parking_lot::RwLock;

use super::{Driver, State};
use crate::device::{Action, Device};
use crate::fs::format::{
    BACKLOG_CAPACITY, BALLAST, Geometry, Inode, InodeKind, InodeNumber, MAX_POOL_SIZE, SUPERBLOCKS, Subtree,
    Superblock, SuperblockProblem, backlog_page, backlog_slot,
};
use crate::fs::{Error, ErrorKind, Result};
use crate::runtime::{Buffer, Event};
use crate::size::shown;
use crate::softdep::{Dep, PAGE, Rule, Rules, payload_mut};

/// How long a clean stop goes on with the discards of frees that the next start could resume.
const PATIENCE_AT_CLOSE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub cache_bytes: usize,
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
        Self { cache_bytes, sweep: false, batches_at_close: 64, read_only: false, rules: Rules::default() }
    }
}

impl Driver {
    fn new(device: Device, superblock: Superblock, settings: Settings) -> Self {
        let mut state = State::new(superblock, settings.cache_bytes, settings.rules);
        state.sweep.wanted = settings.sweep;
        state.failure = settings.read_only.then(|| Error::new(ErrorKind::ReadOnly, "the pool is open only to be read"));
        state.keep_superblocks();
        Self {
            device,
            batches_at_close: settings.batches_at_close,
            is_read_only: settings.read_only,
            state: RwLock::new(state),
            progress: Event::default(),
            chores: Event::default(),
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
            state.set_up_group(&inodes)
        });
        driver.wait(saved).await
    }

    pub(crate) async fn provision(&self, offset: u64, length: u64) -> Result<()> {
        if !self.device.traits.sparse {
            return Ok(());
        }
        self.device
            .apply(Action::Provision, offset, length)
            .await
            .map_err(|error| Error::device("allocate", offset, &error))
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
        if let Err(error) = driver.resume_backlog().await {
            tracing::warn!("cannot resume the unfinished frees, so a sweep will find them: {error}");
            driver.mutate(|state| state.superblock.sweep_from = Some(0));
        }
        Ok(driver)
    }

    async fn resume_backlog(&self) -> Result<()> {
        let read = |state: &State, entry: usize| {
            let (page, sector, index) = backlog_slot(entry);
            let subtree = Subtree::decode(state.sector(backlog_page(page, state.superblock.sequence), sector)?, index);
            let subtree = subtree.ok_or_else(|| Error::damaged("an unfinished free has an impossible level"))?;
            state.checked(subtree.pointer).map(|_| subtree)
        };
        let all = |state: &State| (0..state.superblock.backlog as usize).map(|entry| read(state, entry)).collect();
        let subtrees: Vec<Subtree> = self.look(all).await?;
        self.mutate(|state| state.release(Dep::MET, subtrees, 0));
        Ok(())
    }

    /// Takes more of the device: `size` bytes, or all that it has. Returns the new size.
    pub(crate) async fn grow(&self, size: Option<u64>) -> Result<u64> {
        self.state.read().check_health()?;
        let (available, old) = (self.device.size()?, self.state.read().geometry);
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
        let saved = self.change(|state| {
            state.begin_change()?;
            state.superblock.geometry.fragments = state.superblock.geometry.fragments.max(geometry.fragments);
            state.superblock_saved = state.save_superblock(Dep::MET);
            Ok(state.superblock_saved)
        });
        self.wait(saved.await?).await?;
        // Only now: bitmaps wait for nothing, so a crash could have left bits set beyond the pool's end.
        self.mutate(|state| {
            state.geometry.fragments = state.geometry.fragments.max(geometry.fragments);
            state.note_free_space(state.superblock.groups_ready - 1);
        });
        self.progress.notify();
        Ok(geometry.size())
    }

    /// The token that the last writer left at its clean stop. It is durably cleared before it is returned.
    pub(crate) async fn take_token(&self) -> Result<Option<u64>> {
        if self.is_read_only {
            return Ok(None);
        }
        let token = self.mutate(|state| std::mem::take(&mut state.superblock.token));
        self.change(State::begin_background_change).await.map(|()| (token != 0).then_some(token))
    }

    /// The clean stop. A `token` other than zero is left for the next server.
    pub(crate) async fn close(&self, token: u64) -> Result<()> {
        self.stop();
        let is_quiet = || {
            let roles = &self.state.read().roles;
            !(roles.writing || roles.refilling || roles.working || roles.chores > 0)
        };
        self.progress.until(is_quiet).await;
        let is_untouched = self.is_read_only || token == 0 && self.state.read().dirty_mark.is_none();
        let outcome = if is_untouched { Ok(()) } else { self.write_clean_state(token).await };
        self.mutate(|state| state.failure = Some(Error::new(ErrorKind::Closed, "the pool has been closed")));
        self.progress.notify();
        outcome
    }

    async fn write_clean_state(&self, token: u64) -> Result<()> {
        self.change(State::begin_background_change).await?;
        // Clients wait for the server that will take the token.
        self.catch_up(if token == 0 { self.batches_at_close } else { 0 }, PATIENCE_AT_CLOSE).await?;
        while let Some(batches) = self.mutate(State::work_before_close) {
            self.catch_up(batches, PATIENCE_AT_CLOSE).await?;
        }
        let saved = self.mutate(|state| {
            let backlog = state.frees.backlog();
            let mut pages = Vec::new();
            for (entry, subtree) in backlog.iter().enumerate() {
                let (page, sector, index) = backlog_slot(entry);
                pages.resize_with(page + 1, || Box::new([0; PAGE]));
                subtree.encode(payload_mut(&mut *pages[page], sector), index);
            }
            state.next_stamp();
            for (page, bytes) in pages.into_iter().enumerate() {
                state.cache.create(backlog_page(page, state.superblock.sequence), bytes);
            }
            // A file that is open and has no name is leaked, as by a crash.
            let must_restart = state.sweep.inexact && state.superblock.sweep_from.is_some();
            if must_restart || state.frees.leaked || state.files.all().any(|file| file.settle_on_close) {
                state.superblock.sweep_from = Some(0);
            }
            let superblock = &mut state.superblock;
            (superblock.clean, superblock.token) = (true, token);
            (superblock.backlog, superblock.id_high_water) = (backlog.len() as u32, state.next_id);
            state.cache.graph.barrier();
            let all = state.cache.graph.everything();
            state.save_superblock(state.order(Rule::CleanMarkAfterAll, all))
        });
        self.wait(saved).await
    }
}

impl State {
    /// For how many batches to go on freeing, or nothing once all that is left fits the backlog.
    fn work_before_close(&mut self) -> Option<usize> {
        let is_waiting = self.cache.graph.waiting_work().next().is_some() || self.trees.gates().next().is_some();
        if self.frees.backlog().len() > BACKLOG_CAPACITY {
            return Some(16);
        } else if !is_waiting && !self.frees.has_work(false) {
            self.return_reserve();
        }
        (is_waiting || self.frees.has_work(false)).then_some(0)
    }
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
