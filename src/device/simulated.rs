//! A disk in memory that does the worst that the failure model allows.
//!
//! Requests wait until the test completes them, in any order. A power cut keeps any subset of the sectors
//! that are not durable.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};
use rustc_hash::FxHashMap;

use super::{Action, Backend, Device, Outcome, Request, Traits};
use crate::runtime::{Buffer, Completer, Completion, completion};

const PAGE: usize = 4096;
const SECTOR: usize = 512;
/// What a device holds before we write to it.
pub(crate) const OLD_DATA: u8 = 0xAA;

type Page = Arc<[u8; PAGE]>;

/// The bytes of a disk. A copy shares its pages with the original.
#[derive(Clone)]
pub(crate) struct Image {
    pub size: u64,
    pages: FxHashMap<u64, Page>,
    zeroes: Page,
}

/// The parts of `range` page by page: the page's number, the range within it, and the offset into `range`.
fn by_page(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>, usize)> {
    (range.start / PAGE as u64..range.end.div_ceil(PAGE as u64)).map(move |page| {
        let base = page * PAGE as u64;
        let (start, end) = (range.start.max(base), range.end.min(base + PAGE as u64));
        (page, (start - base) as usize..(end - base) as usize, (start - range.start) as usize)
    })
}

impl Image {
    /// A disk full of old data.
    pub(crate) fn new(size: u64) -> Self {
        Self { size, pages: FxHashMap::default(), zeroes: Arc::new([0; PAGE]) }
    }

    pub(crate) fn read(&self, offset: u64, out: &mut [u8]) {
        for (page, within, at) in by_page(offset..offset + out.len() as u64) {
            let out = &mut out[at..at + within.len()];
            match self.pages.get(&page) {
                Some(page) => out.copy_from_slice(&page[within]),
                None => out.fill(OLD_DATA),
            }
        }
    }

    pub(crate) fn write(&mut self, offset: u64, bytes: &[u8]) {
        for (page, within, at) in by_page(offset..offset + bytes.len() as u64) {
            let length = within.len();
            self.page_mut(page)[within].copy_from_slice(&bytes[at..at + length]);
        }
    }

    fn page_mut(&mut self, page: u64) -> &mut [u8; PAGE] {
        Arc::make_mut(self.pages.entry(page).or_insert_with(|| Arc::new([OLD_DATA; PAGE])))
    }

    fn apply(&mut self, change: &Change) {
        match &change.after {
            Some(page) if change.within.len() == PAGE => drop(self.pages.insert(change.page, page.clone())),
            _ => self.apply_part(change, change.within.clone()),
        }
    }

    fn apply_part(&mut self, change: &Change, part: Range<usize>) {
        match &change.after {
            Some(page) => self.page_mut(change.page)[part.clone()].copy_from_slice(&page[part]),
            None if part.len() == PAGE => drop(self.pages.remove(&change.page)),
            None => self.page_mut(change.page)[part].fill(OLD_DATA),
        }
    }

    /// The changes that `request` makes to this image.
    fn changes(&self, request: &Request, serial: u64) -> Vec<Change> {
        let data = request.memory.to_buffer();
        let change = |(page, within, at): (u64, Range<usize>, usize)| {
            let after = match request.action {
                Action::Write => {
                    let mut bytes = [0; PAGE];
                    bytes[within.clone()].copy_from_slice(&data[at..at + within.len()]);
                    Some(Arc::new(bytes))
                }
                Action::Zero => Some(self.zeroes.clone()),
                _ => None,
            };
            Change { serial: serial << 32 | page, page, within, after }
        };
        let changes_bytes = matches!(request.action, Action::Write | Action::Zero | Action::Discard);
        by_page(request.offset..request.offset + request.length).filter(|_| changes_bytes).map(change).collect()
    }
}

/// New contents for a part of one page. A discard leaves old data, not zeroes.
struct Change {
    serial: u64,
    page: u64,
    within: Range<usize>,
    after: Option<Page>,
}

struct Queued {
    request: Request,
    changes: Vec<Change>,
    done: Completer<Outcome>,
    /// How many changes had completed when it was issued: all that a flush covers.
    covers: usize,
}

/// A request as the disk saw it.
#[derive(Clone, Debug)]
pub(crate) struct Logged {
    pub action: Action,
    pub offset: u64,
    pub bytes: Vec<u8>,
}

/// Decides, at its completion, whether a request fails.
pub(crate) type Fault = Box<dyn FnMut(&Request) -> Option<io::ErrorKind> + Send>;

pub(crate) struct DiskState {
    /// What reads see.
    pub current: Image,
    durable: Image,
    volatile: Vec<Change>,
    pub made_durable: usize,
    queue: Vec<Queued>,
    requests: u64,
    /// Completes each request as it comes, for tests that do not steer the order.
    pub immediate: bool,
    pub ignores_discard: bool,
    pub fault: Option<Fault>,
    pub log: Option<Vec<Logged>>,
}

#[derive(Clone)]
pub(crate) struct SimulatedDisk {
    traits: Traits,
    state: Arc<Mutex<DiskState>>,
}

impl SimulatedDisk {
    pub(crate) const PLAIN: Traits =
        Traits { sector: 512, zeroes_cheaply: true, sparse: true, page_cache_reason: None };

    /// A disk that holds `image` durably, and completes requests at once.
    pub(crate) fn new(image: Image, traits: Traits) -> Self {
        let state = DiskState {
            current: image.clone(),
            durable: image,
            volatile: Vec::new(),
            made_durable: 0,
            queue: Vec::new(),
            requests: 0,
            immediate: true,
            ignores_discard: false,
            fault: None,
            log: None,
        };
        Self { traits, state: Arc::new(Mutex::new(state)) }
    }

    pub(crate) fn device(&self) -> Device {
        Device::new(self.clone())
    }

    pub(crate) fn state(&self) -> MutexGuard<'_, DiskState> {
        self.state.lock()
    }
}

impl DiskState {
    /// The requests that have not completed.
    pub(crate) fn waiting(&self) -> impl ExactSizeIterator<Item = &Request> {
        self.queue.iter().map(|queued| &queued.request)
    }

    /// Completes the waiting request at `index`.
    pub(crate) fn complete(&mut self, index: usize) {
        let Queued { mut request, mut changes, done, covers } = self.queue.remove(index);
        let outside = request.offset.saturating_add(request.length) > self.current.size;
        let failure =
            if outside { Some(io::ErrorKind::UnexpectedEof) } else { self.fault.as_mut().and_then(|f| f(&request)) };
        match (request.action, failure) {
            (Action::Read, None) => {
                let mut data = Buffer::recycled(request.memory.len());
                self.current.read(request.offset, &mut data);
                request.memory.copy_from(&data);
            }
            (Action::Flush, None) => {
                for change in self.volatile.drain(..covers.saturating_sub(self.made_durable)) {
                    self.durable.apply(&change);
                }
                self.made_durable = self.made_durable.max(covers);
            }
            // As Linux does: what a failed flush should have saved is still read back, but no later flush saves it.
            (Action::Flush, Some(_)) => self.made_durable += std::mem::take(&mut self.volatile).len(),
            // A write that fails may still have done a part of its job.
            (_, Some(_)) => changes.truncate(if outside { 0 } else { changes.len() / 2 }),
            _ => {}
        }
        changes.iter().for_each(|change| self.current.apply(change));
        self.volatile.append(&mut changes);
        if let Some(log) = &mut self.log {
            let bytes = if request.action == Action::Write { request.memory.to_buffer().to_vec() } else { Vec::new() };
            log.push(Logged { action: request.action, offset: request.offset, bytes });
        }
        done.complete((request.memory, failure.map_or(Ok(()), |kind| Err(kind.into()))));
    }

    fn changes_at_risk(&self) -> impl Iterator<Item = &Change> {
        self.volatile.iter().chain(self.queue.iter().flat_map(|queued| &queued.changes))
    }

    /// A number for each change to a page that is not durable, in the order of [`Self::after_power_cut`].
    pub(crate) fn pages_at_risk(&self) -> impl Iterator<Item = u64> {
        self.changes_at_risk().map(|change| change.serial)
    }

    /// What a power cut could leave now. `keep` is asked for each page that was written and is not
    /// durable, and answers with one bit for each of its sectors.
    pub(crate) fn after_power_cut(&self, mut keep: impl FnMut() -> u8) -> Image {
        let mut image = self.durable.clone();
        image.size = self.current.size;
        for change in self.changes_at_risk() {
            match keep() {
                u8::MAX => image.apply(change),
                sectors => {
                    let kept =
                        change.within.clone().step_by(SECTOR).filter(|start| sectors >> (start / SECTOR) & 1 == 1);
                    kept.for_each(|start| image.apply_part(change, start..start + SECTOR));
                }
            }
        }
        image
    }
}

impl Backend for SimulatedDisk {
    fn traits(&self) -> Traits {
        self.traits
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.state().current.size)
    }

    fn enlarge(&self, size: u64) -> io::Result<()> {
        self.state().current.size = size;
        Ok(())
    }

    fn submit(&self, request: Request) -> Completion<Outcome> {
        assert!((request.offset | request.length).is_multiple_of(self.traits.sector), "a misaligned request");
        let (done, outcome) = completion();
        let mut state = self.state();
        let ignored = request.action == Action::Discard && state.ignores_discard;
        state.requests += 1;
        let changes = if ignored { Vec::new() } else { state.current.changes(&request, state.requests) };
        let covers = state.made_durable + state.volatile.len();
        state.queue.push(Queued { request, changes, done, covers });
        if state.immediate {
            let last = state.queue.len() - 1;
            state.complete(last);
        }
        outcome
    }
}
