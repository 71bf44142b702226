//! Becoming an image's one writer.

use std::ffi::CStr;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use super::cluster::{Cluster, failed};
use super::holder::{Header, SILENCE};
use super::image::Image;
use super::{SERVING, lease};
use crate::device::OpenError;

const BETWEEN_PROBES: Duration = Duration::from_millis(250);

/// Opens an image with its lock. A holder that lives is respected, and a dead one is blocklisted.
///
/// Left to itself, librbd would wait for a dead holder's watch to expire, and would ask a live one to step aside.
pub(super) fn acquire(cluster: &Arc<Cluster>, name: &CStr) -> Result<(Image, Header), OpenError> {
    let standby = SERVING.get().and_then(|serving| serving.standby.as_ref());
    let is_successor = SERVING.get().is_some_and(|serving| serving.is_successor);
    let header = Header::of(&Image::open(cluster, name, false)?)?;
    let (mut announced, mut deferred_to) = (None, None);
    loop {
        match header.holder().map_err(|error| failed("read the image's lock", error))? {
            None => {
                // A restart keeps its clients connected, and a takeover does not.
                if standby.is_some()
                    && (announced.is_some() || !is_successor)
                    && let Some(farewell) = header.farewell()
                    && farewell.has_successor
                    && deferred_to.replace(farewell.client) != Some(farewell.client)
                {
                    thread::sleep(SILENCE);
                    continue;
                }
                let image = Image::open(cluster, name, true)?;
                if image.lock().map_err(|error| failed("take the image's lock", error))? {
                    // The name may have passed to another image during a long wait.
                    let header = Header::of(&image)?;
                    let may_be_leased = header.may_be_leased();
                    header.leave_note().map_err(|error| failed("sign the image's lock", error))?;
                    cluster.learn_blocklist().map_err(|error| failed("fetch the cluster's map", error))?;
                    if may_be_leased {
                        thread::sleep(lease::TERM);
                    }
                    return Ok((image, header));
                }
            }
            Some(holder) if header.is_dead(&holder).map_err(|error| failed("probe the lock's holder", error))? => {
                let seconds = SILENCE.as_secs();
                tracing::warn!("{holder} has not answered for {seconds} seconds; blocklisting it and taking over");
                let doing = "blocklist the dead holder (it takes the mon cap `profile rbd`)";
                header.evict(&holder).map_err(|error| failed(doing, error))?;
                continue;
            }
            Some(holder) if header.locker()? != Some(holder.locker.client) => continue,
            Some(holder) if standby.is_none() => {
                let advice = match holder.is_command() {
                    true => "try again later",
                    false => "a server takes commands on its own host, and must stop before init, check or serve",
                };
                return Err(OpenError::InUse(format!("{holder}; {advice}")));
            }
            Some(holder) => {
                if announced.replace(holder.locker.client) != Some(holder.locker.client) {
                    tracing::info!("standing by for {holder}");
                    standby.filter(|_| !holder.is_command()).into_iter().for_each(|tell| tell(&holder));
                }
            }
        }
        thread::sleep(BETWEEN_PROBES);
    }
}
