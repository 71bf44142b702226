//! One interface to whatever holds a pool.
//!
//! A request that has completed is not durable until a flush that began after it has completed too.

mod backlog;
mod cache;
mod discard;
mod file;
mod location;
pub(crate) mod rbd;
#[cfg(any(test, feature = "testing"))]
#[cfg_attr(not(test), allow(dead_code, reason = "the fuzzers steer less than the tests"))]
pub(crate) mod simulated;
mod strays;
mod turns;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

pub(crate) use backlog::Backlog;
pub(crate) use cache::ReadCache;
pub(crate) use location::Access;
pub use location::{Location, OpenError};
use parking_lot::Mutex;
pub use rbd::ImageName;
pub(crate) use turns::Turn;

use crate::runtime::{Buffer, Completion, Issued, Memory, OnDrop};

/// What a request does to its range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Action {
    Read,
    Write,
    /// Makes all that has completed durable. It has no range.
    Flush,
    /// Makes the range read as zeroes, and provisions it. Only where [`Device::zeroes_cheaply`].
    Zero,
    /// Takes the host's space for the range, and keeps its contents.
    Provision,
    /// Offers the range's space back. The contents are then unknown.
    Discard,
}

pub(crate) struct Request {
    pub action: Action,
    pub offset: u64,
    pub length: u64,
    /// Empty unless reading or writing. A [`Backend`] gets it in one piece.
    pub memory: Memory,
}

impl Request {
    fn transfer(action: Action, offset: u64, memory: Memory) -> Self {
        Self { action, offset, length: memory.len() as u64, memory }
    }
}

pub(crate) type Outcome = (Memory, io::Result<()>);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Traits {
    /// Offsets and lengths are multiples of this: 512 or 4096.
    pub sector: u64,
    /// As far as can be told without trying.
    pub zeroes_cheaply: bool,
    /// The device takes its space from a host that can run out.
    pub sparse: bool,
    /// Why I/O goes through the page cache, if it does.
    pub page_cache_reason: Option<&'static str>,
}

/// A device other than a local file or drive.
pub(crate) trait Backend: Send + Sync {
    fn traits(&self) -> Traits;
    fn size(&self) -> io::Result<u64>;
    /// Makes the device `size` bytes long, durably, or fails if it cannot be changed from here.
    fn enlarge(&self, size: u64) -> io::Result<()>;
    fn submit(&self, request: Request) -> Completion<Outcome>;
}

enum Medium {
    Local(file::LocalFile),
    Other(Box<dyn Backend>),
}

/// Requests that have completed since the device was opened.
#[derive(Default)]
pub(crate) struct Counters {
    reads: AtomicU64,
    pub writes: AtomicU64,
    pub flushes: AtomicU64,
    pub errors: AtomicU64,
}

impl Counters {
    /// Reads and writes. Background work watches this, to see whether others are using the device.
    pub(crate) fn transfers(&self) -> u64 {
        self.reads.load(Ordering::Relaxed) + self.writes.load(Ordering::Relaxed)
    }
}

pub(crate) struct Device {
    medium: Medium,
    pub traits: Traits,
    pub counters: Counters,
    pub cache: ReadCache,
    pub backlog: Backlog,
    /// Starts out set: a process that was killed leaves writes behind that are not durable.
    unflushed: AtomicBool,
    strays: Arc<strays::Strays>,
    pace: Mutex<discard::Pace>,
    can_punch: OnceLock<bool>,
    has_refused_zeroing: AtomicBool,
}

impl Device {
    pub(crate) fn new(backend: impl Backend + 'static) -> Self {
        Self::on(backend.traits(), Medium::Other(Box::new(backend)))
    }

    fn on(traits: Traits, medium: Medium) -> Self {
        Self {
            // What Ceph has acknowledged is durable.
            backlog: if matches!(medium, Medium::Local(_)) { Backlog::learning() } else { Backlog::fixed(u64::MAX) },
            medium,
            traits,
            counters: Counters::default(),
            cache: ReadCache::default(),
            unflushed: AtomicBool::new(true),
            strays: Arc::default(),
            pace: Mutex::default(),
            can_punch: OnceLock::new(),
            has_refused_zeroing: AtomicBool::new(false),
        }
    }

    pub(crate) fn size(&self) -> io::Result<u64> {
        match &self.medium {
            Medium::Local(file) => file.size(),
            Medium::Other(backend) => backend.size(),
        }
    }

    pub(crate) fn enlarge(&self, size: u64) -> io::Result<()> {
        match &self.medium {
            Medium::Local(file) => file.enlarge(size),
            Medium::Other(backend) => backend.enlarge(size),
        }
    }

    fn file(&self) -> Option<&file::LocalFile> {
        match &self.medium {
            Medium::Local(file) if !file.is_drive => Some(file),
            _ => None,
        }
    }

    pub(crate) fn is_file(&self) -> bool {
        self.file().is_some()
    }

    /// Whether [`Action::Zero`] works. Finding out touches a file's times, so only a writer may ask.
    pub(crate) fn zeroes_cheaply(&self) -> bool {
        self.traits.zeroes_cheaply
            && !self.has_refused_zeroing.load(Ordering::Relaxed)
            && *self.can_punch.get_or_init(|| self.file().is_none_or(file::LocalFile::can_punch))
    }

    /// Whether a file holds anything but zeroes. Other devices cannot tell without reading all of themselves.
    pub(crate) fn holds_data(&self) -> Option<io::Result<bool>> {
        self.file().map(file::LocalFile::holds_data)
    }

    /// How full the file system under a pool file is.
    pub(crate) fn host_percent_full(&self) -> Option<u64> {
        self.file()?.host_percent_full()
    }

    pub(crate) fn read(&self, offset: u64, buffer: Buffer) -> impl Future<Output = io::Result<Buffer>> {
        buffer.filled_by(move |memory| self.run(Request::transfer(Action::Read, offset, memory)))
    }

    pub(crate) async fn read_into(&self, offset: u64, mut memory: Memory) -> io::Result<()> {
        if memory.is_empty() {
            return Ok(());
        } else if self.reaches(&memory) {
            return self.run(Request::transfer(Action::Read, offset, memory)).await;
        }
        Box::pin(self.read(offset, Buffer::recycled(memory.len()))).await.map(|buffer| memory.copy_from(&buffer))
    }

    pub(crate) fn write(&self, offset: u64, memory: impl Into<Memory>) -> impl Future<Output = io::Result<()>> {
        self.write_from(offset, memory.into())
    }

    fn write_from(&self, offset: u64, memory: Memory) -> impl Future<Output = io::Result<()>> {
        let memory = if self.reaches(&memory) { memory } else { memory.to_buffer().into() };
        self.run(Request::transfer(Action::Write, offset, memory))
    }

    /// Whether a transfer can use `memory` as it is, with no copy.
    fn reaches(&self, memory: &Memory) -> bool {
        match self.medium {
            Medium::Local(_) => memory.is_aligned(self.traits.sector as usize),
            Medium::Other(_) => memory.pieces().len() <= 1,
        }
    }

    /// Zeroes, provisions or discards a range.
    pub(crate) async fn apply(&self, action: Action, offset: u64, length: u64) -> io::Result<()> {
        self.run(Request { action, offset, length, memory: Memory::default() }).await
    }

    /// Makes all completed requests durable. Calls must not overlap, and none may follow a failure.
    pub(crate) async fn flush(&self) -> io::Result<()> {
        self.strays.pass(Action::Flush, 0..0).await;
        let (weight, start) = (self.backlog.begin_flush(), Instant::now());
        if self.strays.take_outcome()? | self.unflushed.swap(false, Ordering::SeqCst) {
            self.apply(Action::Flush, 0, 0).await?;
            self.backlog.end_flush(weight, start.elapsed());
        }
        Ok(())
    }

    async fn run(&self, request: Request) -> io::Result<()> {
        let (action, start, end) = (request.action, request.offset, request.offset.saturating_add(request.length));
        debug_assert!((request.offset | request.length).is_multiple_of(self.traits.sector));
        if self.strays.exist() && action != Action::Flush {
            Box::pin(self.strays.pass(action, start..end)).await;
        }
        // If this is dropped, the request has become a stray by then, and later reads wait for it.
        let changes = matches!(action, Action::Write | Action::Zero | Action::Discard);
        let _forget = changes.then(|| OnDrop(|| self.cache.forget(start..end)));
        let heir = || self.strays.adopt(action, start..end);
        let outcome = match &self.medium {
            Medium::Local(file) => file.run(request, &heir).await,
            Medium::Other(backend) => backend.submit(request).or_else_to(heir).await.1,
        };
        if !matches!(action, Action::Read | Action::Flush) {
            self.unflushed.store(true, Ordering::SeqCst);
        }
        if action == Action::Write {
            self.backlog.add_write(end - start);
        }
        if action == Action::Zero && outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Unsupported) {
            self.has_refused_zeroing.store(true, Ordering::Relaxed);
        }
        let counter = match action {
            _ if outcome.is_err() => &self.counters.errors,
            Action::Read => &self.counters.reads,
            Action::Write => &self.counters.writes,
            Action::Flush => &self.counters.flushes,
            _ => return outcome,
        };
        counter.fetch_add(1, Ordering::Relaxed);
        outcome
    }
}

/// Whether the host under a sparse device has no room: the one write error that may be retried.
pub(crate) fn is_host_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}
