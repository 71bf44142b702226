//! What every command is.

use std::io;
use std::ops::ControlFlow;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::commands::protocol::peer::Peer;
use crate::export::Activity;
use crate::{Pool, Result};

/// A command's fields are its request. It must refuse unknown ones, so that an older server never ignores a newer
/// command's option, and must not send an option that is not used.
pub(crate) trait Command {
    type Output: Serialize + DeserializeOwned;

    /// If not, it needs only the right to read.
    fn changes_pool(&self) -> bool {
        true
    }

    /// Whether contents cross the socket, for as long as the client takes.
    fn streams(&self) -> bool {
        false
    }

    /// It has a thread to itself, and may block. After [`crate::ErrorKind::InUse`] it may be run again.
    async fn run(self, context: Context<'_, '_>) -> Result<Self::Output>;
}

/// A command that sends items, one by one, before its result.
pub(crate) trait Listing: Command {
    type Item: DeserializeOwned;
}

pub(crate) struct Context<'a, 'b> {
    pub pool: &'a Pool,
    /// Only a server has any.
    pub activity: Option<&'a Activity>,
    pub peer: &'a mut Peer<'b>,
}

/// Stops a walk at the first failure to send, and keeps it so that a cut-off result is never called whole.
#[derive(Default)]
pub(super) struct Sending(Option<io::Error>);

impl Sending {
    pub fn note(&mut self, sent: io::Result<()>) -> ControlFlow<()> {
        let Err(error) = sent else { return ControlFlow::Continue(()) };
        self.0 = Some(error);
        ControlFlow::Break(())
    }

    pub fn end<T>(self, walked: Result<T>) -> Result<T> {
        walked.and_then(|result| self.0.map_or(Ok(result), |error| Err(error.into())))
    }
}
