//! Requests, through librbd's asynchronous calls.
#![allow(unsafe_code)]

use std::ffi::c_void;
use std::io;
use std::sync::Arc;

use super::api::{Api, Handle, checked};
use super::cluster::Cluster;
use super::fence::{Fence, Sentry};
use super::image::Image;
use super::{ImageName, lock};
use crate::device::{Access, Action, Backend, Device, OpenError, Outcome, Request, Traits};
use crate::runtime::{Completer, Completion, completion};

struct Rbd {
    // Declared first: it must be gone before the image releases the lock.
    _sentry: Sentry,
    image: Image,
    fence: Arc<Fence>,
    is_writable: bool,
}

/// A reader takes the lock too, so that nothing changes under it.
pub(crate) fn open(name: &ImageName, access: Access) -> Result<Device, OpenError> {
    let parts = name.parts()?;
    let cluster = Arc::new(Cluster::connect(&parts)?);
    let (image, header) = match lock::acquire(&cluster, &parts.image) {
        Err(OpenError::Missing) if access == Access::Create => {
            Image::create(&cluster, &parts.image)?;
            lock::acquire(&cluster, &parts.image)?
        }
        outcome => outcome?,
    };
    let fence = Arc::<Fence>::default();
    let sentry = Sentry::post(header, fence.clone())?;
    Ok(Device::new(Rbd { _sentry: sentry, image, fence, is_writable: access != Access::ReadOnly }))
}

/// A request that librbd has. It owns the memory until the callback.
struct InFlight {
    request: Request,
    done: Completer<Outcome>,
    fence: Arc<Fence>,
    api: &'static Api,
}

impl InFlight {
    /// Wakes the waiting task's thread, through the eventfd that its ring polls if it sleeps.
    fn finish(self, result: io::Result<usize>) {
        let result = match result {
            Ok(count) if self.request.action == Action::Read && count as u64 != self.request.length => {
                Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the image ends early"))
            }
            result => result.map(drop),
        };
        self.done.complete((self.request.memory, self.fence.filter(result)));
    }
}

/// Runs on one of librbd's threads.
unsafe extern "C" fn on_completion(completion: Handle, in_flight: *mut c_void) {
    // SAFETY: librbd calls this once, with the box that `Rbd::start` gave up, and the completion is ours to release.
    let (in_flight, result) = unsafe {
        let in_flight = Box::from_raw(in_flight.cast::<InFlight>());
        let result = (in_flight.api.rbd_aio_get_return_value)(completion);
        (in_flight.api.rbd_aio_release)(completion);
        (in_flight, result)
    };
    in_flight.finish(checked(result));
}

impl Rbd {
    fn start(&self, in_flight: Box<InFlight>) {
        let (api, image, mut completion) = (in_flight.api, self.image.handle, Handle::NULL);
        let Request { action, offset, length, .. } = in_flight.request;
        let (bytes, size) = in_flight.request.memory.pieces().next().unwrap_or((std::ptr::null_mut(), 0));
        let bytes = bytes.cast();
        let in_flight = Box::into_raw(in_flight);
        // SAFETY: the memory is kept by the box, which the callback takes back. A call that fails causes no callback.
        unsafe {
            let mut result = (api.rbd_aio_create_completion)(in_flight.cast(), on_completion, &raw mut completion);
            if result >= 0 {
                result = match action {
                    Action::Read => (api.rbd_aio_read)(image, offset, size, bytes, completion),
                    Action::Write => (api.rbd_aio_write)(image, offset, size, bytes, completion),
                    Action::Zero => (api.rbd_aio_write_zeroes)(image, offset, length as usize, completion, 0, 0),
                    Action::Discard => (api.rbd_aio_discard)(image, offset, length, completion),
                    Action::Flush | Action::Provision => (api.rbd_aio_flush)(image, completion),
                };
                if result < 0 {
                    (api.rbd_aio_release)(completion);
                }
            }
            if result < 0 {
                Box::from_raw(in_flight).finish(checked(result));
            }
        }
    }
}

impl Backend for Rbd {
    /// Space cannot be set aside in a cluster. When that is full, writes wait and do not fail.
    fn traits(&self) -> Traits {
        Traits { sector: 512, zeroes_cheaply: true, sparse: false, page_cache_reason: None }
    }

    fn size(&self) -> io::Result<u64> {
        self.image.size()
    }

    fn enlarge(&self, size: u64) -> io::Result<()> {
        self.fence.filter(self.image.enlarge(size))
    }

    fn submit(&self, request: Request) -> Completion<Outcome> {
        let (done, outcome) = completion();
        let (action, api) = (request.action, self.image.cluster.api);
        let in_flight = InFlight { request, done, fence: self.fence.clone(), api };
        match self.fence.check() {
            Err(error) => in_flight.finish(Err(error)),
            Ok(()) if action == Action::Provision => in_flight.finish(Ok(0)),
            // Empty memory has no address, and librbd aborts on that.
            Ok(()) if action == Action::Read && in_flight.request.length == 0 => in_flight.finish(Ok(0)),
            Ok(()) if self.is_writable || matches!(action, Action::Read | Action::Flush) => {
                self.start(Box::new(in_flight))
            }
            Ok(()) => in_flight.finish(Err(io::ErrorKind::PermissionDenied.into())),
        }
        outcome
    }
}
