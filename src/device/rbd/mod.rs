//! A Ceph RBD image as a device, with one writer at a time. docs/ceph.md lists what this relies on.

mod api;
mod arguments;
mod backend;
mod cluster;
mod fence;
mod holder;
mod image;
mod lease;
mod lock;
mod name;
#[cfg(test)]
mod tests;

use std::sync::{Arc, OnceLock};

pub(crate) use backend::open;
pub(crate) use holder::{Header, Holder, own_meeting_point};
pub(crate) use lease::Lease;
pub use name::ImageName;

/// Told of each holder that is there to stay.
pub(crate) type OnStandby = Box<dyn Fn(&Holder) + Send + Sync>;

/// How a server holds its image.
pub(crate) struct Serving {
    /// With this, it waits for as long as another holder lives.
    pub standby: Option<OnStandby>,
    /// It holds the connections that the last server left.
    pub is_successor: bool,
    /// Kept up for as long as the lock is held.
    pub lease: Arc<Lease>,
    /// Called with the reason once the lock is lost, before the request that showed it fails.
    pub on_fenced: fn(&str),
}

static SERVING: OnceLock<Serving> = OnceLock::new();

/// Declares this process a server, before it opens an image. Others are then refused, and do not queue behind it.
pub(crate) fn declare_server(serving: Serving) {
    let _ = SERVING.set(serving);
}
