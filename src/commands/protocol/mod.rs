//! What goes over the control socket.

pub(super) mod message;
pub(super) mod peer;
pub(super) mod wire;
