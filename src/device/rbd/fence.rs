//! Noticing that the lock is lost. The cluster's blocklist is what keeps our writes out; this is how we stop.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crossbeam::channel::{RecvTimeoutError, Sender, bounded};
use parking_lot::Mutex;

use super::SERVING;
use super::api::BLOCKLISTED;
use super::holder::Header;
use super::lease::Moment;

const REASON: &str = "this process has been fenced: it has lost the image's lock to another";
const BETWEEN_LOOKS: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Fence {
    is_raised: AtomicBool,
    /// Held while the server is told, so that no request gets past in the meantime.
    telling: Mutex<()>,
}

impl Fence {
    fn raise(&self) {
        let _telling = self.telling.lock();
        if !self.is_raised.swap(true, SeqCst)
            && let Some(serving) = SERVING.get()
        {
            (serving.on_fenced)(REASON);
        }
    }

    /// Fails once the lock is lost.
    pub(super) fn check(&self) -> io::Result<()> {
        if self.is_raised.load(SeqCst) {
            drop(self.telling.lock());
            return Err(io::Error::other(REASON));
        }
        Ok(())
    }

    /// Passes on the result of a request. Without its lock, librbd calls the image read-only.
    pub(super) fn filter(&self, result: io::Result<()>) -> io::Result<()> {
        if result.as_ref().is_err_and(|error| matches!(error.raw_os_error(), Some(BLOCKLISTED | libc::EROFS))) {
            self.raise();
        }
        self.check().and(result)
    }
}

/// Looks at the lock now and then: that renews a server's lease, and an idle holder learns of its loss too. Dropping
/// it ends that.
pub(super) struct Sentry {
    stop: Option<Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Sentry {
    pub(super) fn post(header: Header, fence: Arc<Fence>) -> io::Result<Self> {
        let (stop, stopped) = bounded(0);
        let watch = move || {
            let lease = SERVING.get().map(|serving| &serving.lease);
            loop {
                let asked = Moment::now();
                match header.locker() {
                    Ok(locker) if locker != Some(header.cluster.own_id()) => return fence.raise(),
                    Ok(_) => lease.into_iter().for_each(|lease| lease.renew(asked)),
                    Err(error) if error.raw_os_error() == Some(BLOCKLISTED) => return fence.raise(),
                    Err(_) => {}
                }
                if stopped.recv_timeout(BETWEEN_LOOKS) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
            if let Some(lease) = lease {
                // Without it, the next holder only waits a little longer.
                let _ = header.leave_farewell(lease.has_successor());
            }
        };
        Ok(Self { stop: Some(stop), thread: Some(thread::Builder::new().name("sentry".into()).spawn(watch)?) })
    }
}

impl Drop for Sentry {
    fn drop(&mut self) {
        self.stop = None;
        let _ = self.thread.take().map(thread::JoinHandle::join);
    }
}
