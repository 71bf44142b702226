//! One of the two pools of a replication, here or on another host. It runs many commands, one after the other.

use std::sync::Arc;

use parking_lot::Mutex;

use super::call::Call;
use super::failure::{About, Failure, Outcome};
use super::interrupt;
use super::ssh::{Route, Tunnel};
use crate::commands::{self, Command, Connection, Relayed, Request, address_of};
use crate::device::Location;

type Abort = Box<dyn FnOnce() + Send>;

enum Way {
    /// With the way to abort the command that is running.
    Here(Arc<Mutex<Option<Abort>>>),
    /// A failure ends the relay, and the next command starts another.
    Ssh(Route, Option<(Relayed, Tunnel)>),
}

pub(super) struct End {
    /// For one on another host, only its name.
    pub pool: Location,
    /// The same however it is reached.
    pub address: String,
    /// The way to it has broken, so there is no use in going on.
    pub is_lost: bool,
    way: Way,
}

impl End {
    pub fn here(pool: Location) -> Self {
        let running = Arc::new(Mutex::new(None::<Abort>));
        let shared = running.clone();
        interrupt::clean_up_with(move || shared.lock().take().into_iter().for_each(|abort| abort()));
        Self { address: address_of(&pool), pool, is_lost: false, way: Way::Here(running) }
    }

    pub fn behind(route: Route) -> Outcome<Self> {
        let link = route.connect()?;
        let (pool, address) = (Location::from(route.name()), link.0.address.clone());
        Ok(Self { pool, address, is_lost: false, way: Way::Ssh(route, Some(link)) })
    }

    /// As [`Call::run`].
    pub fn run<C: Command + Into<Request>, T>(
        &mut self,
        command: C,
        follow: impl FnOnce(&mut Call<C::Output>) -> Outcome<T>,
    ) -> Outcome<T> {
        let (pool, on_pipe, request) = (&self.pool, command.streams(), command.into());
        let (route, link) = match &mut self.way {
            Way::Ssh(route, link) => (route, link),
            Way::Here(running) => {
                let connection = commands::start(pool, request, on_pipe).about(pool)?;
                *running.lock() = connection.aborter().ok().map(|abort| Box::new(abort) as Abort);
                return Call::over(pool, connection).see_through(follow);
            }
        };
        self.is_lost = true;
        let (relayed, mut tunnel) = link.take().map_or_else(|| route.connect(), Ok)?;
        let follow = |connection: Connection| {
            let mut call = Call::over(pool, connection);
            Some(follow(&mut call)).filter(|_| !call.is_cut_off())
        };
        let outcome =
            relayed.start(&request).about(pool).map_or_else(|failure| Some(Err(failure)), |started| follow(started?));
        let Some(outcome) = outcome else {
            return Err(Failure(format!("{pool}: the connection broke: {}; run this again", tunnel.last_words())));
        };
        (self.is_lost, *link) = (false, outcome.is_ok().then_some((relayed, tunnel)));
        outcome
    }
}
