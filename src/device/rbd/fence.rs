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

const REASON: &str = "this process has been fenced: it has lost the image's lock to another";
const BETWEEN_LOOKS: Duration = Duration::from_millis(500);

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

/// Looks at the lock now and then, so that an idle holder learns of its loss too. Dropping it ends that.
pub(super) struct Sentry {
    stop: Option<Sender<()>>,
    thread: Option<thread::JoinHandle<()>>,
}

impl Sentry {
    pub(super) fn post(header: Header, fence: Arc<Fence>) -> io::Result<Self> {
        let (stop, stopped) = bounded(0);
        let watch = move || {
            while stopped.recv_timeout(BETWEEN_LOOKS) == Err(RecvTimeoutError::Timeout) {
                let is_lost = match header.locker() {
                    Ok(locker) => locker != Some(header.cluster.own_id()),
                    Err(error) => error.raw_os_error() == Some(BLOCKLISTED),
                };
                if is_lost {
                    return fence.raise();
                }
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
