//! An open image, and the calls on it that wait for their result.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_int, c_void};
use std::io;
use std::ptr::{null, null_mut};
use std::sync::Arc;

use super::api::{FEATURE_EXCLUSIVE_LOCK, Handle, LOCK_MODE_EXCLUSIVE, checked, text_in};
use super::cluster::{Cluster, failed};
use crate::device::OpenError;

pub(super) struct Image {
    pub cluster: Arc<Cluster>,
    pub handle: Handle,
}

extern "C" fn ignore_progress(_done: u64, _total: u64, _argument: *mut c_void) -> c_int {
    0
}

impl Image {
    /// Makes an empty image with the cluster's default features, unless one exists.
    pub(super) fn create(cluster: &Cluster, name: &CStr) -> Result<(), OpenError> {
        let mut default_order = 0;
        // SAFETY: the context is live, and the name is a C string.
        match checked(unsafe { (cluster.api.rbd_create)(cluster.pool(), name.as_ptr(), 0, &raw mut default_order) }) {
            Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(failed("make the image", error)),
            _ => Ok(()),
        }
    }

    /// Only a writable image watches its header, and so answers probes.
    pub(super) fn open(cluster: &Arc<Cluster>, name: &CStr, writable: bool) -> Result<Self, OpenError> {
        let (open, mut handle) =
            (if writable { cluster.api.rbd_open } else { cluster.api.rbd_open_read_only }, Handle::NULL);
        // SAFETY: the context is live, null means no snapshot, and the handle is written on success.
        match checked(unsafe { open(cluster.pool(), name.as_ptr(), &raw mut handle, null()) }) {
            Ok(_) => Ok(Self { cluster: cluster.clone(), handle }),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Err(OpenError::Missing),
            Err(error) => Err(failed("open the image", error)),
        }
    }

    /// The name of the object that carries the image's lock.
    pub(super) fn header_object(&self) -> Result<CString, OpenError> {
        let (api, mut features, mut id) = (self.cluster.api, 0, [0u8; 128]);
        // SAFETY: the handle is live, and it writes one integer.
        checked(unsafe { (api.rbd_get_features)(self.handle, &raw mut features) })?;
        if features & FEATURE_EXCLUSIVE_LOCK == 0 {
            let advice = "run `rbd feature enable POOL/IMAGE exclusive-lock`";
            return Err(OpenError::Unsuitable(format!("the image has no lock to keep other writers out; {advice}")));
        }
        // SAFETY: it writes at most the given length.
        checked(unsafe { (api.rbd_get_id)(self.handle, id.as_mut_ptr().cast(), id.len()) })?;
        Ok(CString::new(format!("rbd_header.{}", text_in(&id))).map_err(io::Error::other)?)
    }

    pub(super) fn size(&self) -> io::Result<u64> {
        let mut size = 0;
        // SAFETY: the handle is live, and it writes one integer.
        checked(unsafe { (self.cluster.api.rbd_get_size)(self.handle, &raw mut size) }).map(|_| size)
    }

    pub(super) fn enlarge(&self, size: u64) -> io::Result<()> {
        // SAFETY: the handle is live, and the callback ignores its argument.
        checked(unsafe { (self.cluster.api.rbd_resize2)(self.handle, size, false, ignore_progress, null_mut()) })
            .map(drop)
    }

    /// Takes the lock for good: librbd then refuses to pass it on. Returns false if another holder refuses so.
    pub(super) fn lock(&self) -> io::Result<bool> {
        // SAFETY: the handle is live.
        match checked(unsafe { (self.cluster.api.rbd_lock_acquire)(self.handle, LOCK_MODE_EXCLUSIVE) }) {
            Err(error) if matches!(error.raw_os_error(), Some(libc::EROFS | libc::EBUSY | libc::EAGAIN)) => Ok(false),
            outcome => outcome.map(|_| true),
        }
    }
}

impl Drop for Image {
    /// Waits for requests in flight, and releases the lock.
    fn drop(&mut self) {
        // SAFETY: this is the handle's last use.
        unsafe { (self.cluster.api.rbd_close)(self.handle) };
    }
}
