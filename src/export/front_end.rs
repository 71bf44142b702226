//! What the server asks of a front end.
//!
//! A pair of front ends is one too. So the server's list of them is a type, and no request pays for an indirect call.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use futures_util::future::{Either, join};
use slab::Slab;

use super::desk::{Grant, Order};
use super::net::Stopping;
use super::parked::Parked;
use crate::Error;

/// What is to be handed to the next server, each with the descriptor that the service manager keeps meanwhile.
pub(crate) type Kept = Vec<(Arc<OwnedFd>, Parked)>;

/// What a front end makes of an order that is its own.
type Obeyed<C> = Result<(Grant, Vec<C>), Error>;

/// Takes clients on the front thread, and makes connections of them.
pub(crate) trait FrontEnd {
    type Connection: Connection;

    /// Takes up what the last server has left, or says why not. `None` if it is another front end's.
    async fn resume(&self, _parked: &Parked, _socket: &Arc<OwnedFd>) -> Option<Result<Vec<Self::Connection>, String>> {
        None
    }

    /// Does what needs the pool, once all has been resumed. A failure ends the server.
    async fn prepare(&self) -> Result<(), Error> {
        Ok(())
    }

    /// Serves what a command attaches. It gives back an order that is another front end's.
    async fn obey(&self, order: Order) -> Result<Obeyed<Self::Connection>, Order> {
        Err(order)
    }

    /// After [`Self::run`]: what it has for the next server, besides the connections on the workers.
    fn hand_over(&self) -> Kept {
        Kept::new()
    }

    /// Passes connections to `serve` until the order to stop, and returns when no client is left on its way in.
    async fn run(&self, serve: impl Fn(Self::Connection) + Clone + 'static, stopping: &Stopping);
}

/// A client that has a session. It runs on one worker thread, under [`crate::block_on`].
pub(crate) trait Connection: Send + 'static {
    /// What the connections of one worker share.
    type Bench: Default;

    /// Serves to the connection's end. After an order to hand over, it may return its socket and its state.
    async fn serve(self, bench: &Self::Bench, sign: &StopSign) -> Option<(Arc<OwnedFd>, Parked)>;
}

/// The order to stop.
#[derive(Clone, Copy)]
pub(crate) struct Stop {
    /// Connections that can be resumed are given back as they stand.
    pub hand_over: bool,
    /// The others are served until they are quiet, or until this time.
    pub deadline: Instant,
}

/// Where a worker's connections find the order to stop.
#[derive(Default)]
pub(crate) struct StopSign {
    stop: Cell<Option<Stop>>,
    wakers: RefCell<Slab<Waker>>,
}

impl StopSign {
    pub(crate) fn get(&self) -> Option<Stop> {
        self.stop.get()
    }

    pub(crate) fn raise(&self, stop: Stop) {
        self.stop.set(Some(stop));
        self.wakers.borrow().iter().for_each(|(_, waker)| waker.wake_by_ref());
    }

    /// Serves `connection`, which is woken when the sign is raised.
    pub(crate) async fn oversee<C: Connection>(
        &self,
        connection: C,
        bench: &C::Bench,
    ) -> Option<(Arc<OwnedFd>, Parked)> {
        let key = poll_fn(|context| Poll::Ready(self.wakers.borrow_mut().insert(context.waker().clone()))).await;
        let parked = connection.serve(bench, self).await;
        self.wakers.borrow_mut().remove(key);
        parked
    }
}

fn each<T, U>(all: Vec<T>, wrap: fn(T) -> U) -> Vec<U> {
    all.into_iter().map(wrap).collect()
}

impl<A: FrontEnd, B: FrontEnd> FrontEnd for (A, B) {
    type Connection = Either<A::Connection, B::Connection>;

    async fn resume(&self, parked: &Parked, socket: &Arc<OwnedFd>) -> Option<Result<Vec<Self::Connection>, String>> {
        match self.0.resume(parked, socket).await {
            Some(outcome) => Some(outcome.map(|all| each(all, Either::Left))),
            None => Some(self.1.resume(parked, socket).await?.map(|all| each(all, Either::Right))),
        }
    }

    async fn prepare(&self) -> Result<(), Error> {
        self.0.prepare().await?;
        self.1.prepare().await
    }

    async fn obey(&self, order: Order) -> Result<Obeyed<Self::Connection>, Order> {
        match self.0.obey(order).await {
            Ok(outcome) => Ok(outcome.map(|(grant, all)| (grant, each(all, Either::Left)))),
            Err(order) => Ok(self.1.obey(order).await?.map(|(grant, all)| (grant, each(all, Either::Right)))),
        }
    }

    fn hand_over(&self) -> Kept {
        self.0.hand_over().into_iter().chain(self.1.hand_over()).collect()
    }

    async fn run(&self, serve: impl Fn(Self::Connection) + Clone + 'static, stopping: &Stopping) {
        let serve_too = serve.clone();
        let first = self.0.run(move |connection| serve(Either::Left(connection)), stopping);
        join(first, self.1.run(move |connection| serve_too(Either::Right(connection)), stopping)).await;
    }
}

impl<A: Connection, B: Connection> Connection for Either<A, B> {
    type Bench = (A::Bench, B::Bench);

    async fn serve(self, bench: &Self::Bench, sign: &StopSign) -> Option<(Arc<OwnedFd>, Parked)> {
        match self {
            Self::Left(connection) => connection.serve(&bench.0, sign).await,
            Self::Right(connection) => connection.serve(&bench.1, sign).await,
        }
    }
}

/// For a front end that answers all its clients at the door.
impl Connection for Infallible {
    type Bench = ();

    async fn serve(self, (): &(), _: &StopSign) -> Option<(Arc<OwnedFd>, Parked)> {
        match self {}
    }
}
