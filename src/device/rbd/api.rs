//! The C functions of librados and librbd, loaded at run time.
#![allow(unsafe_code)]

use std::ffi::{CStr, c_char, c_int, c_void};
use std::io;
use std::sync::LazyLock;

use libloading::Library;

use crate::device::OpenError;

/// A cluster, an I/O context, an image or a completion.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub(super) struct Handle(*mut c_void);

// SAFETY: the libraries lock inside, and their handles may be used from any thread.
unsafe impl Send for Handle {}
// SAFETY: as above.
unsafe impl Sync for Handle {}

impl Handle {
    pub(super) const NULL: Self = Self(std::ptr::null_mut());
}

pub(super) const LOCK_MODE_EXCLUSIVE: c_int = 0;
pub(super) const FEATURE_EXCLUSIVE_LOCK: u64 = 1 << 2;
/// Ceph's EBLOCKLISTED.
pub(super) const BLOCKLISTED: i32 = libc::ESHUTDOWN;

type Text = *const c_char;
type Out = *mut c_char;
type Size = *mut usize;
type Callback = unsafe extern "C" fn(Handle, *mut c_void);
type Progress = extern "C" fn(u64, u64, *mut c_void) -> c_int;

macro_rules! functions {
    ($($name:ident($($parameter:ty),*) $(-> $result:ty)?;)*) => {
        pub(super) struct Api {
            $(pub $name: unsafe extern "C" fn($($parameter),*) $(-> $result)?,)*
            _library: Library,
        }

        impl Api {
            fn find(library: Library) -> Result<Self, &'static str> {
                Ok(Self {
                    // SAFETY: the types are those of librados.h and librbd.h, and the library stays loaded.
                    $($name: *unsafe { library.get(stringify!($name)) }.map_err(|_| stringify!($name))?,)*
                    _library: library,
                })
            }
        }
    };
}

functions! {
    rados_create2(*mut Handle, Text, Text, u64) -> c_int;
    rados_conf_read_file(Handle, Text) -> c_int;
    rados_conf_parse_env(Handle, Text) -> c_int;
    rados_conf_get(Handle, Text, Out, usize) -> c_int;
    rados_conf_set(Handle, Text, Text) -> c_int;
    rados_connect(Handle) -> c_int;
    rados_shutdown(Handle);
    rados_get_instance_id(Handle) -> u64;
    rados_wait_for_latest_osdmap(Handle) -> c_int;
    rados_ioctx_create(Handle, Text, *mut Handle) -> c_int;
    rados_ioctx_set_namespace(Handle, Text);
    rados_ioctx_destroy(Handle);
    rados_getxattr(Handle, Text, Text, Out, usize) -> c_int;
    rados_setxattr(Handle, Text, Text, Text, usize) -> c_int;
    rados_list_lockers(Handle, Text, Text, *mut c_int, Out, Size, Out, Size, Out, Size, Out, Size) -> isize;
    rados_break_lock(Handle, Text, Text, Text, Text) -> c_int;
    rados_blocklist_add(Handle, Text, u32) -> c_int;
    rados_notify2(Handle, Text, Text, c_int, u64, *mut Out, Size) -> c_int;
    rados_buffer_free(Out);
    rbd_create(Handle, Text, u64, *mut c_int) -> c_int;
    rbd_open(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_open_read_only(Handle, Text, *mut Handle, Text) -> c_int;
    rbd_close(Handle) -> c_int;
    rbd_get_id(Handle, Out, usize) -> c_int;
    rbd_get_features(Handle, *mut u64) -> c_int;
    rbd_get_size(Handle, *mut u64) -> c_int;
    rbd_resize2(Handle, u64, bool, Progress, *mut c_void) -> c_int;
    rbd_lock_acquire(Handle, c_int) -> c_int;
    rbd_aio_create_completion(*mut c_void, Callback, *mut Handle) -> c_int;
    rbd_aio_get_return_value(Handle) -> isize;
    rbd_aio_release(Handle);
    rbd_aio_read(Handle, u64, usize, Out, Handle) -> c_int;
    rbd_aio_write(Handle, u64, usize, Text, Handle) -> c_int;
    rbd_aio_write_zeroes(Handle, u64, usize, Handle, c_int, c_int) -> c_int;
    rbd_aio_discard(Handle, u64, u64, Handle) -> c_int;
    rbd_aio_flush(Handle, Handle) -> c_int;
}

/// librbd brings librados with it.
fn load(file: &str) -> Result<Api, String> {
    // SAFETY: librbd's initialisers have no preconditions.
    let library = unsafe { Library::new(file) };
    let library =
        library.map_err(|_| format!("it needs Ceph's {file}, which cannot be loaded; install the package librbd1"))?;
    Api::find(library).map_err(|name| format!("{file} lacks {name}; install librbd1 from Ceph 16 or later"))
}

pub(super) fn api() -> Result<&'static Api, OpenError> {
    static API: LazyLock<Result<Api, String>> = LazyLock::new(|| load("librbd.so.1"));
    API.as_ref().map_err(|problem| OpenError::Unsuitable(problem.clone()))
}

/// A negative result is an error number.
pub(super) fn checked(result: impl TryInto<i64>) -> io::Result<usize> {
    let result = result.try_into().unwrap_or(i64::MAX);
    usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(result.saturating_neg() as i32))
}

/// The C string at the start of a buffer.
pub(super) fn text_in(buffer: &[u8]) -> &str {
    CStr::from_bytes_until_nul(buffer).ok().and_then(|text| text.to_str().ok()).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_or_wrong_library_names_the_package() {
        assert!(load("librbd.so.absent").err().unwrap().ends_with("install the package librbd1"));
        assert_eq!(
            load("libc.so.6").err().unwrap(),
            "libc.so.6 lacks rados_create2; install librbd1 from Ceph 16 or later"
        );
    }
}
