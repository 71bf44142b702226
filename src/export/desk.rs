//! The way from a command to the front ends, which live on another thread.

use std::os::fd::OwnedFd;
use std::sync::Arc;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::attachment::Attachment;
use super::board::Notice;
use crate::{Error, ErrorKind, Result};

/// An attachment to be served, over the sockets that the command has made.
pub(crate) struct Order {
    pub attachment: Arc<Attachment>,
    /// For a kernel device, its connections. For a VM, one that listens.
    pub sockets: Vec<OwnedFd>,
}

/// What the command must know of an attachment that is being served.
#[derive(Serialize, Deserialize)]
pub(crate) struct Grant {
    #[serde(flatten)]
    pub notice: Notice,
    pub size: u64,
    /// NBD's transmission flags.
    pub flags: u16,
}

type Call = (Order, oneshot::Sender<Result<Grant>>);

#[derive(Default)]
pub(crate) struct Desk(Mutex<Option<mpsc::UnboundedSender<Call>>>);

pub(crate) struct Orders(mpsc::UnboundedReceiver<Call>);

impl Desk {
    /// Orders are taken until the result is dropped. There are never more than there are running commands.
    pub(crate) fn open(&self) -> Orders {
        let (sender, receiver) = mpsc::unbounded_channel();
        *self.0.lock() = Some(sender);
        Orders(receiver)
    }

    pub(crate) async fn place(&self, order: Order) -> Result<Grant> {
        let ((answer, answered), sender) = (oneshot::channel(), self.0.lock().clone());
        let _ = sender.map(|sender| sender.send((order, answer)));
        answered.await.unwrap_or_else(|_| Err(Error::new(ErrorKind::Closed, "the server is stopping; try again")))
    }
}

impl Orders {
    /// Carries out each order to its end, until `stop` comes between two.
    pub(crate) async fn take(mut self, obey: impl AsyncFn(Order) -> Result<Grant>, stop: impl Future) {
        tokio::pin!(stop);
        loop {
            let call = tokio::select! { biased; _ = &mut stop => None, call = self.0.recv() => call };
            let Some((order, answer)) = call else { return };
            let _ = answer.send(obey(order).await);
        }
    }
}
