//! Noticing that a file or drive has been open for writing.

use std::path::Path;

use nix::sys::inotify::{AddWatchFlags, InitFlags, Inotify};

pub struct WriteWatch(Inotify);

impl WriteWatch {
    pub fn on(path: &Path) -> Self {
        let watch = Inotify::init(InitFlags::IN_NONBLOCK | InitFlags::IN_CLOEXEC).unwrap();
        watch.add_watch(path, AddWatchFlags::IN_CLOSE_WRITE).unwrap();
        Self(watch)
    }

    /// Whether one has closed it since the last look.
    pub fn has_seen_a_writer(&self) -> bool {
        self.0.read_events().is_ok()
    }
}
