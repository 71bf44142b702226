//! Each thread's event loop: file I/O, socket readiness, timers, and wake-ups from other threads.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::Thread;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, PollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::contention::Contention;
use super::file_op::FileOp;
use super::heir::{Heir, Issued};
use super::on_drop::OnDrop;
use super::ring::Ring;

const RUNNING: u8 = 0;
const WOKEN: u8 = 1;
const ASLEEP: u8 = 2;

/// Wakes a thread, with a system call only if it sleeps.
struct Alarm {
    state: AtomicU8,
    /// Missing only in a process that is out of descriptors. The thread is then parked instead.
    bell: Option<EventFd>,
    thread: Thread,
}

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) == ASLEEP && std::thread::current().id() != self.thread.id() {
            match &self.bell {
                // A counter too full to add to is ringing already.
                Some(bell) => drop(bell.write(1)),
                None => self.thread.unpark(),
            }
        }
    }
}

struct Reactor {
    alarm: Arc<Alarm>,
    ring: Option<Ring>,
    bell_poll: Option<usize>,
    /// Stands in for the ring's polls where there is no ring.
    watches: BTreeMap<u64, (RawFd, PollFlags, Waker)>,
    timers: BTreeMap<(Instant, u64), Waker>,
    serial: u64,
    spin_limit: Duration,
    spin_pays: bool,
    contention: Contention,
    depth: usize,
}

thread_local! {
    static REACTOR: RefCell<Option<Reactor>> = const { RefCell::new(None) };
}

fn with_reactor<T>(action: impl FnOnce(&mut Reactor) -> T) -> T {
    REACTOR.with_borrow_mut(|reactor| action(reactor.get_or_insert_with(Reactor::new)))
}

impl Reactor {
    fn new() -> Self {
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).ok();
        Self {
            ring: bell.as_ref().and_then(|_| Ring::new().ok()),
            alarm: Arc::new(Alarm { state: AtomicU8::new(RUNNING), bell, thread: std::thread::current() }),
            bell_poll: None,
            watches: BTreeMap::new(),
            timers: BTreeMap::new(),
            serial: 0,
            spin_limit: Duration::ZERO,
            spin_pays: false,
            contention: Contention::default(),
            depth: 0,
        }
    }

    fn is_woken(&self) -> bool {
        self.alarm.state.load(SeqCst) == WOKEN
    }

    /// Polls in place of sleeping, up to the limit.
    fn spin(&mut self, start: Instant) {
        while !self.is_woken() && start.elapsed() < self.spin_limit {
            self.collect();
            if !self.is_woken() {
                // The kernel thread that will end the wait may need this core.
                std::thread::yield_now();
            }
        }
        let now = Instant::now();
        self.contention.note_poll(now, now - start, self.spin_limit);
    }

    /// Moves I/O along, and returns once a task has been woken.
    fn run_until_woken(&mut self) {
        let idle_since = (!self.spin_limit.is_zero() && self.ring.is_some() && !self.is_woken()).then(Instant::now);
        if let Some(start) = idle_since.filter(|&now| self.spin_pays && self.contention.allows_polling(now)) {
            self.spin(start);
        } else if self.is_woken() {
            self.collect();
        }
        loop {
            let limit = self.fire_timers();
            if self.alarm.state.compare_exchange(RUNNING, ASLEEP, SeqCst, SeqCst).is_err() {
                break;
            }
            self.wait(limit);
            let _ = self.alarm.state.compare_exchange(ASLEEP, RUNNING, SeqCst, SeqCst);
        }
        if let Some(start) = idle_since {
            self.spin_pays = start.elapsed() < self.spin_limit;
        }
        self.alarm.state.store(RUNNING, SeqCst);
    }

    fn collect(&mut self) {
        if self.ring.as_mut().map_or(!self.watches.is_empty(), Ring::has_work) {
            self.wait(Some(Duration::ZERO));
        }
    }

    /// Returns the time until the next timer.
    fn fire_timers(&mut self) -> Option<Duration> {
        while let Some(timer) = self.timers.first_entry() {
            match timer.key().0.saturating_duration_since(Instant::now()) {
                Duration::ZERO => timer.remove().wake(),
                left => return Some(left),
            }
        }
        None
    }

    fn wait(&mut self, mut limit: Option<Duration>) {
        let (Some(ring), Some(bell)) = (&mut self.ring, &self.alarm.bell) else {
            return self.wait_without_ring(limit);
        };
        // Any turn may have collected the bell, and one that is not armed again would wake nobody.
        if self.bell_poll.take_if(|&mut key| ring.poll(key, Waker::noop()).is_ready()).is_some() {
            let _ = bell.read();
            // That may have swallowed a new ring as well, so the caller must look again before it sleeps.
            limit = Some(Duration::ZERO);
        }
        self.bell_poll.get_or_insert_with(|| ring.start_poll(bell.as_raw_fd(), libc::POLLIN as u32));
        ring.turn(limit);
    }

    #[allow(unsafe_code)]
    fn wait_without_ring(&mut self, limit: Option<Duration>) {
        let Some(bell) = &self.alarm.bell else {
            std::thread::park_timeout(limit.unwrap_or(Duration::MAX).min(Duration::from_millis(10)));
            return self.watches.values().for_each(|watch| watch.2.wake_by_ref());
        };
        // SAFETY: a watch borrows its descriptor, and is removed before the borrow ends.
        let borrow = |fd: RawFd| unsafe { BorrowedFd::borrow_raw(fd) };
        let mut fds: Vec<PollFd<'_>> =
            self.watches.values().map(|watch| PollFd::new(borrow(watch.0), watch.1)).collect();
        fds.push(PollFd::new(bell.as_fd(), PollFlags::POLLIN));
        let millis = limit.map(|limit| u16::try_from(limit.as_micros().div_ceil(1000)).unwrap_or(u16::MAX));
        let _ = nix::poll::poll(&mut fds, PollTimeout::from(millis));
        let _ = bell.read();
        for (watch, _) in self.watches.values().zip(&fds).filter(|(_, fd)| fd.any().unwrap_or(true)) {
            watch.2.wake_by_ref();
        }
    }
}

/// Runs `future` to its end on this thread, with its I/O on this thread's io_uring.
///
/// It returns only once the I/O of futures that were dropped under it has ended too.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let alarm = with_reactor(|reactor| {
        reactor.depth += 1;
        reactor.alarm.clone()
    });
    let waker = Waker::from(alarm);
    let _leave = OnDrop(|| {
        let nested = with_reactor(|reactor| {
            reactor.depth -= 1;
            reactor.ring.iter_mut().for_each(Ring::finish_abandoned);
            reactor.depth > 0
        });
        // This call may have swallowed a wake-up that was meant for the outer one.
        if nested {
            waker.wake_by_ref();
        }
    });
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(value) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return value;
        }
        with_reactor(Reactor::run_until_woken);
    }
}

/// Lets this thread poll for up to `limit` before it sleeps, for as long as its waits are that short.
pub(crate) fn set_spin(limit: Duration) {
    with_reactor(|reactor| reactor.spin_limit = limit);
}

pub(super) fn spin_limit() -> Duration {
    with_reactor(|reactor| reactor.spin_limit)
}

/// Hands this thread's queued I/O to the kernel now, and not when the task next waits.
pub(crate) fn submit_queued() {
    with_reactor(Reactor::collect);
}

/// An operation in this thread's ring.
pub(super) struct InRing {
    key: Option<usize>,
    stays_on_its_thread: PhantomData<*const ()>,
}

impl InRing {
    fn new(key: usize) -> Self {
        Self { key: Some(key), stays_on_its_thread: PhantomData }
    }

    fn abandon(&mut self, heir: Option<Heir>) {
        let Some(key) = self.key.take() else { return };
        with_reactor(|reactor| {
            let Some(ring) = &mut reactor.ring else { return };
            ring.abandon(key, heir);
            if reactor.depth == 0 {
                ring.finish_abandoned();
            }
        });
    }
}

impl Future for InRing {
    type Output = (Option<FileOp>, io::Result<usize>);

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        let Some(key) = self.key else { return Poll::Pending };
        let polled = with_reactor(|reactor| Some(reactor.ring.as_mut()?.poll(key, context.waker())));
        let (op, result) = std::task::ready!(polled.unwrap_or(Poll::Pending));
        self.key = None;
        Poll::Ready((op, usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))))
    }
}

impl Issued for InRing {
    fn leave_to(mut self, heir: Heir) {
        self.abandon(Some(heir));
    }
}

impl Drop for InRing {
    fn drop(&mut self) {
        self.abandon(None);
    }
}

/// Queues `op` in this thread's ring, or gives it back if no ring is being driven here.
pub(super) fn submit(op: FileOp) -> Result<InRing, FileOp> {
    REACTOR.with_borrow_mut(|reactor| match reactor {
        Some(Reactor { ring: Some(ring), depth: 1.., .. }) => Ok(InRing::new(ring.start_file_op(op))),
        _ => Err(op),
    })
}

fn next_serial() -> u64 {
    with_reactor(|reactor| {
        reactor.serial += 1;
        reactor.serial
    })
}

/// Waits until `fd` has one of `events` (the `libc::POLL*` bits), has failed or has hung up, and returns
/// what it has. Works only under [`block_on`]. The future may be dropped.
pub(crate) async fn ready(fd: BorrowedFd<'_>, events: i16) -> i16 {
    let in_ring = with_reactor(|reactor| Some(reactor.ring.as_mut()?.start_poll(fd.as_raw_fd(), events as u32)));
    if let Some(key) = in_ring {
        return InRing::new(key).await.1.map_or(libc::POLLERR, |events| events as i16);
    }
    let (serial, wanted) = (next_serial(), PollFlags::from_bits_retain(events));
    let _forget = OnDrop(|| drop(with_reactor(|reactor| reactor.watches.remove(&serial))));
    poll_fn(|context| {
        let mut fds = [PollFd::new(fd, wanted)];
        if nix::poll::poll(&mut fds, PollTimeout::ZERO) == Ok(1) {
            // The only bit that we ask for and nix does not know.
            return Poll::Ready(
                fds[0].revents().map_or(events & (libc::POLLRDHUP | libc::POLLIN), |found| found.bits()),
            );
        }
        with_reactor(|reactor| reactor.watches.insert(serial, (fd.as_raw_fd(), wanted, context.waker().clone())));
        Poll::Pending
    })
    .await
}

/// Waits for `duration`. Works only under [`block_on`]. The future may be dropped.
pub(crate) async fn sleep(duration: Duration) {
    let key = (Instant::now() + duration, next_serial());
    let _forget = OnDrop(|| drop(with_reactor(|reactor| reactor.timers.remove(&key))));
    poll_fn(|context| {
        if Instant::now() >= key.0 {
            return Poll::Ready(());
        }
        with_reactor(|reactor| reactor.timers.insert(key, context.waker().clone()));
        Poll::Pending
    })
    .await;
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::net::UnixStream;

    use super::*;

    #[test]
    fn sockets_timers_and_other_threads_wake_the_loop_with_and_without_a_ring() {
        for without_ring in [false, true] {
            if without_ring {
                with_reactor(|reactor| (reactor.ring, reactor.bell_poll) = (None, None));
            }
            let (mut near, far) = UnixStream::pair().unwrap();
            let (done, answer) = crate::runtime::completion();
            let found = block_on(async {
                let write = async {
                    sleep(Duration::from_millis(2)).await;
                    near.write_all(b"x").unwrap();
                };
                let (found, ()) = futures_util::future::join(ready(far.as_fd(), libc::POLLIN), write).await;
                std::thread::spawn(move || done.complete(7));
                (found & libc::POLLIN, answer.await)
            });
            assert_eq!(found, (libc::POLLIN, 7));
        }
    }

    #[test]
    fn a_ring_that_comes_before_the_last_one_is_silenced_still_wakes() {
        let (start, limit) = (Instant::now(), Duration::from_secs(20));
        with_reactor(|reactor| {
            for _ in 0..3 {
                reactor.alarm.bell.as_ref().unwrap().write(1).unwrap();
                reactor.wait(Some(limit));
            }
        });
        assert!(start.elapsed() < limit);
    }
}
