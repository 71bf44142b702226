//! The wire protocol, fixed newstyle, as state machines without I/O.

mod context;
mod error;
mod fields;
mod handshake;
mod option_reply;
pub(crate) mod reply;
mod request;

pub(crate) use context::{Context, MAX_CONTEXTS};
pub(crate) use error::{ErrorCode, Failure, Violation};
pub(crate) use handshake::{Handshake, Question, Step, TlsOffer};
pub(crate) use option_reply::{Denial, Refusal, transmission_flags};
pub(crate) use request::{Export, REQUEST_LENGTH, Request, RequestReader};

#[cfg(test)]
mod tests;
