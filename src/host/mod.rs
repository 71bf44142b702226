//! This machine's kernel devices and mounts. It all runs in the command, with the user's rights.

mod attach;
mod detach;
mod device;
mod freeze;
pub(crate) mod fstab;
mod guardian;
mod launch;
mod mount;
mod mounts;
mod netlink;
mod options;
mod partition;
mod privilege;
mod tag;

pub(crate) use attach::{NewDevice, Wiring, prepare_kernel};
pub(crate) use device::Device;
pub(crate) use freeze::Frozen;
pub(crate) use launch::{service_of, start_server};
pub(crate) use mount::{grow_mounted, mount, remount, unmount};
pub(crate) use mounts::{Mount, Mounts};
pub(crate) use options::MountOptions;
pub(crate) use privilege::require_root;
pub(crate) use tag::Tag;
