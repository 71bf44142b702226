//! A connection to a cluster, and the calls on objects of one of its pools.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString};
use std::io;
use std::ptr::{null, null_mut};
use std::time::Duration;

use super::api::{Api, Handle, api, checked, text_in};
use super::arguments::EarlyArguments;
use super::name::Parts;
use crate::device::OpenError;

/// These replace what the configuration file says. Settings stored with the image or its pool still win.
const SETTINGS: [(&CStr, &CStr); 3] =
    [(c"rbd_cache", c"false"), (c"rbd_persistent_cache_mode", c"disabled"), (c"rbd_blocklist_on_break_lock", c"true")];
/// Ten years. After Ceph's default of an hour, a server that thaws could write again.
const BLOCKLIST_SECONDS: u32 = 10 * 365 * 24 * 3600;

/// The number by which a cluster knows one connection: 4711 for `client.4711`.
pub(super) type ClientId = u64;

/// One holder of an object's lock.
#[derive(Clone, PartialEq, Eq)]
pub(super) struct Locker {
    pub client: ClientId,
    pub cookie: String,
    pub address: String,
}

pub(super) struct Cluster {
    pub api: &'static Api,
    handle: Handle,
    /// The I/O context, once there is one.
    pool: Option<Handle>,
}

pub(super) fn failed(doing: &str, error: io::Error) -> OpenError {
    OpenError::Io(io::Error::new(error.kind(), format!("cannot {doing}: {error}")))
}

impl Cluster {
    pub(super) fn connect(name: &Parts) -> Result<Self, OpenError> {
        let (api, mut handle, mut pool) = (api()?, Handle::NULL, Handle::NULL);
        let early = EarlyArguments::from_environment().map_err(OpenError::Unsuitable)?;
        let cluster_name = early.cluster.as_deref().unwrap_or_default();
        // SAFETY: both names are C strings, and the handle is written on success.
        checked(unsafe { (api.rados_create2)(&raw mut handle, cluster_name.as_ptr(), early.name.as_ptr(), 0) })
            .map_err(|error| failed(&format!("act as Ceph's user {:?}", early.name), error))?;
        let mut cluster = Self { api, handle, pool: None };
        if early.reads_file {
            cluster.read_file(&early)?;
        }
        cluster.configure()?;
        // SAFETY: the handle is live, and not yet connected.
        checked(unsafe { (api.rados_connect)(handle) }).map_err(|error| {
            let advice = "check CEPH_CONF, the keyring, and --id in CEPH_ARGS";
            io::Error::new(error.kind(), format!("cannot connect to the Ceph cluster: {error}; {advice}"))
        })?;
        // SAFETY: the handle is connected, and the context is written on success.
        match checked(unsafe { (api.rados_ioctx_create)(handle, name.pool.as_ptr(), &raw mut pool) }) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let advice = "`ceph osd pool create` and `rbd pool init` make one";
                return Err(OpenError::Unsuitable(format!("the Ceph cluster has no pool {:?}; {advice}", name.pool)));
            }
            outcome => outcome.map_err(|error| failed("open the Ceph pool", error))?,
        };
        cluster.pool = Some(pool);
        // SAFETY: the context is live, and copies the string.
        unsafe { (api.rados_ioctx_set_namespace)(pool, name.namespace.as_ptr()) };
        Ok(cluster)
    }

    fn read_file(&self, early: &EarlyArguments) -> Result<(), OpenError> {
        // SAFETY: the handle is live. Null asks for CEPH_CONF, or else the usual files.
        let result =
            unsafe { (self.api.rados_conf_read_file)(self.handle, early.file.as_deref().map_or(null(), CStr::as_ptr)) };
        let which = match (&early.file, &early.cluster) {
            (Some(file), _) => format!("{file:?} (--conf in CEPH_ARGS)"),
            _ if std::env::var_os("CEPH_CONF").is_some() => "(CEPH_CONF)".into(),
            // Without its file, DNS would lead to the default cluster.
            (_, Some(cluster)) if cluster != c"ceph" => format!("for {cluster:?} (--cluster in CEPH_ARGS)"),
            // With no file at all, CEPH_ARGS or DNS may still name the monitors.
            _ if result == -libc::ENOENT => return Ok(()),
            _ => "ceph.conf".into(),
        };
        checked(result).map(drop).map_err(|error| failed(&format!("read Ceph's configuration file {which}"), error))
    }

    fn configure(&self) -> Result<(), OpenError> {
        // SAFETY: the handle is live. Null asks for CEPH_ARGS.
        let arguments = unsafe { (self.api.rados_conf_parse_env)(self.handle, null()) };
        checked(arguments).map_err(|error| failed("read CEPH_ARGS", error))?;
        let (patience, mut value) = (c"client_mount_timeout", [0u8; 32]);
        // SAFETY: it writes at most the given length.
        unsafe { (self.api.rados_conf_get)(self.handle, patience.as_ptr(), value.as_mut_ptr().cast(), value.len()) };
        // Ceph's default is to say nothing for five minutes.
        let shorter = (text_in(&value).parse() == Ok(300.0)).then_some((patience, c"10"));
        for (option, value) in SETTINGS.into_iter().chain(shorter) {
            // SAFETY: both are C strings, which it copies.
            if unsafe { (self.api.rados_conf_set)(self.handle, option.as_ptr(), value.as_ptr()) } < 0 {
                return Err(OpenError::Unsuitable(format!(
                    "librbd lacks the option {option:?}; it needs Ceph 16 or later"
                )));
            }
        }
        Ok(())
    }

    pub(super) fn pool(&self) -> Handle {
        self.pool.expect("only a connected cluster is handed out")
    }

    pub(super) fn own_id(&self) -> ClientId {
        // SAFETY: the handle is connected.
        unsafe { (self.api.rados_get_instance_id)(self.handle) }
    }

    /// From now on, an OSD serves our requests only once it knows today's blocklist.
    pub(super) fn learn_blocklist(&self) -> io::Result<()> {
        // SAFETY: the handle is connected.
        checked(unsafe { (self.api.rados_wait_for_latest_osdmap)(self.handle) }).map(drop)
    }

    pub(super) fn attribute(&self, object: &CStr, name: &CStr) -> io::Result<Vec<u8>> {
        let mut value = vec![0u8; 4096];
        // SAFETY: it writes at most the given length.
        let length = checked(unsafe {
            (self.api.rados_getxattr)(
                self.pool(),
                object.as_ptr(),
                name.as_ptr(),
                value.as_mut_ptr().cast(),
                value.len(),
            )
        })?;
        value.truncate(length);
        Ok(value)
    }

    pub(super) fn set_attribute(&self, object: &CStr, name: &CStr, value: &[u8]) -> io::Result<()> {
        // SAFETY: it reads the given length.
        checked(unsafe {
            (self.api.rados_setxattr)(self.pool(), object.as_ptr(), name.as_ptr(), value.as_ptr().cast(), value.len())
        })
        .map(drop)
    }

    /// The first holder of an object's lock.
    pub(super) fn locker(&self, object: &CStr, lock: &CStr) -> io::Result<Option<Locker>> {
        const ROOM: usize = 4096;
        let (mut buffers, mut lengths, mut exclusive) = ([[0u8; ROOM]; 4], [ROOM; 4], 0);
        let [tag, clients, cookies, addresses] = buffers.each_mut().map(|buffer| buffer.as_mut_ptr().cast());
        let [for_tag, for_clients, for_cookies, for_addresses] = lengths.each_mut().map(std::ptr::from_mut);
        // SAFETY: it writes at most the given length into each buffer.
        let count = checked(unsafe {
            (self.api.rados_list_lockers)(
                self.pool(),
                object.as_ptr(),
                lock.as_ptr(),
                &raw mut exclusive,
                tag,
                for_tag,
                clients,
                for_clients,
                cookies,
                for_cookies,
                addresses,
                for_addresses,
            )
        })?;
        if count == 0 {
            return Ok(None);
        }
        let client = text_in(&buffers[1]).strip_prefix("client.").and_then(|id| id.parse().ok());
        let client = client.ok_or_else(|| io::Error::other("its holder is no client"))?;
        Ok(Some(Locker { client, cookie: text_in(&buffers[2]).into(), address: text_in(&buffers[3]).into() }))
    }

    /// Shuts `locker` out of the cluster, and then takes its lock away, if it still has that.
    ///
    /// `rbd_lock_break` would do both, but a setting stored with the image can turn its blocklisting off.
    pub(super) fn evict(&self, object: &CStr, lock: &CStr, locker: &Locker) -> io::Result<()> {
        let (address, cookie) = (CString::new(&*locker.address)?, CString::new(&*locker.cookie)?);
        let client = CString::new(format!("client.{}", locker.client))?;
        // SAFETY: the handle is connected, and it only reads the string.
        checked(unsafe { (self.api.rados_blocklist_add)(self.handle, address.as_ptr(), BLOCKLIST_SECONDS) })?;
        self.learn_blocklist()?;
        // SAFETY: the context is live, and all four are C strings.
        match checked(unsafe {
            (self.api.rados_break_lock)(self.pool(), object.as_ptr(), lock.as_ptr(), client.as_ptr(), cookie.as_ptr())
        }) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Ok(()),
        }
    }

    /// Sends a message to all who watch an object. Returns those that answered in time.
    pub(super) fn notify(&self, object: &CStr, message: &[u8], limit: Duration) -> io::Result<Vec<ClientId>> {
        let (mut reply, mut length) = (null_mut(), 0);
        let (text, size, millis) = (message.as_ptr().cast(), message.len() as i32, limit.as_millis() as u64);
        // SAFETY: it reads `size` bytes. A reply that is not null has `length` bytes, and is ours to free.
        let (result, answered) = unsafe {
            let result = (self.api.rados_notify2)(
                self.pool(),
                object.as_ptr(),
                text,
                size,
                millis,
                &raw mut reply,
                &raw mut length,
            );
            let answered = (!reply.is_null()).then(|| answerers(std::slice::from_raw_parts(reply.cast(), length)));
            (self.api.rados_buffer_free)(reply);
            (result, answered.flatten())
        };
        // Only the OSD's own list shows that someone was silent. Without one, it may be we who are cut off.
        answered.ok_or_else(|| checked(result).err().unwrap_or_else(|| io::Error::other("its reply is malformed")))
    }
}

/// A reply has a count, then for each answer the client, a cookie, and a payload with its length.
fn answerers(reply: &[u8]) -> Option<Vec<ClientId>> {
    let (count, mut rest) = reply.split_first_chunk()?;
    let mut next = || {
        let (client, tail) = rest.split_first_chunk()?;
        let (length, tail) = tail.get(8..)?.split_first_chunk()?;
        rest = tail.get(u32::from_le_bytes(*length) as usize..)?;
        Some(u64::from_le_bytes(*client))
    };
    (0..u32::from_le_bytes(*count)).map(|_| next()).collect()
}

impl Drop for Cluster {
    fn drop(&mut self) {
        // SAFETY: every image keeps its cluster alive, so nothing uses these handles any more.
        unsafe {
            self.pool.into_iter().for_each(|pool| (self.api.rados_ioctx_destroy)(pool));
            (self.api.rados_shutdown)(self.handle);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_lists_its_answers_and_not_its_timeouts() {
        let answer = |client: u8, payload: u8| {
            [&[client, 0, 0, 0, 0, 0, 0, 0][..], &[9; 8], &[payload, 0, 0, 0], &vec![7; payload.into()]].concat()
        };
        let reply = [&[2, 0, 0, 0][..], &answer(5, 10), &answer(6, 0), &[1, 0, 0, 0], &[8; 16]].concat();
        assert_eq!(answerers(&reply), Some(vec![5, 6]));
        assert_eq!([answerers(&reply[..40]), answerers(&[255; 4])], [None, None]);
    }
}
