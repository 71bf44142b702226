//! Taking turns on a pool, and proving the right to it.

pub(super) mod background;
pub(super) mod ceph;
pub(super) mod locks;
pub(super) mod pass;
pub(super) mod queue;
pub(super) mod trust;
