//! Finding who is to run a command: the pool's server, another command, or this process.

use std::io;

use super::connection::Connection;
use super::{giving_way, offline};
use crate::commands::catalogue::Request;
use crate::commands::turns::ceph;
use crate::commands::turns::locks::{Locks, Right, Sign};
use crate::commands::turns::pass::Pass;
use crate::commands::turns::queue::{Patience, Place, open_locks, write_obstacle};
use crate::commands::turns::trust::{Listening, Role, user_of};
use crate::device::Location;
use crate::{Error, ErrorKind, Result};

/// A listener that sends this many attempts away is not one that is merely stopping.
const MAX_REFUSALS: u32 = 100;

/// Starts `command` in the pool's server, or else in this process once it is its turn.
///
/// With `on_pipe`, other commands need not wait for this one, which may be waiting for them.
pub(crate) fn start(location: &Location, command: Request, on_pipe: bool) -> Result<Connection> {
    let right = if command.changes_pool() { Right::Write } else { Right::Read };
    Errand { location: location.clone(), command, right, on_pipe, has_given_way: false }.start()
}

/// Starts `command` in the pool's server, if it has one.
pub(crate) fn start_in_server(location: &Location, command: Request) -> Result<Option<Connection>> {
    let right = if command.changes_pool() { Right::Write } else { Right::Read };
    Errand { location: location.clone(), command, right, on_pipe: false, has_given_way: false }.start_in_server()
}

#[derive(Clone)]
struct Errand {
    location: Location,
    command: Request,
    /// How the pool is to be opened, if this process opens it.
    right: Right,
    on_pipe: bool,
    has_given_way: bool,
}

/// What came of asking a listener.
enum Answer {
    Started(Connection),
    /// Its words could not be relied on, and the pool can be read beside it.
    NotAsked,
    /// The text is the error if this goes on.
    TryAgain(String),
}

fn in_use(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::InUse, message)
}

impl Errand {
    fn start(self) -> Result<Connection> {
        if let Location::Rbd(image) = &self.location {
            let ask = |locks: &Locks| self.ask_holder(locks);
            // An image has one holder, so a reader on a pipe takes other commands from the start.
            let right = if self.on_pipe { Right::Write } else { self.right };
            return ceph::in_turn(image, ask, || self.run_here(None, right));
        }
        let Some(locks) = open_locks(&self.location, Right::Read)? else { return self.run_here(None, self.right) };
        let (mut place, mut patience, mut refusals) = (Place::new(locks, self.has_given_way), Patience::new(), 0);
        loop {
            if self.right == Right::Read || !place.is_behind_a_reader()? {
                let listener = place.locks.any_listener()?;
                match listener.map(|listener| self.approach(&mut place, listener)).transpose()? {
                    Some(Answer::Started(connection)) => return Ok(connection),
                    Some(Answer::TryAgain(why)) => count_refusal(&mut refusals, why)?,
                    Some(Answer::NotAsked) | None => {
                        self.raise(&mut place, self.right)?;
                        if place.try_take_turn()? {
                            return self.run_here(Some(place.locks), self.right);
                        }
                    }
                }
            }
            patience.nap();
        }
    }

    fn start_in_server(self) -> Result<Option<Connection>> {
        if let Location::Rbd(image) = &self.location {
            let ask = |locks: &Locks| match locks.listener(Role::Server)? {
                Some(_) => Ok(self.ask_holder(locks)?.map(Some)),
                None => Ok(None),
            };
            return ceph::in_turn(image, ask, || Ok(None));
        }
        let Some(locks) = open_locks(&self.location, Right::Read)? else { return Ok(None) };
        let (mut place, mut patience, mut refusals) = (Place::new(locks, false), Patience::new(), 0);
        while let Some(listener) = place.locks.any_listener()?.filter(|listener| listener.role != Role::Host) {
            match self.approach(&mut place, listener)? {
                Answer::Started(connection) => return Ok(Some(connection)),
                Answer::TryAgain(why) => count_refusal(&mut refusals, why)?,
                Answer::NotAsked => break,
            }
            patience.nap();
        }
        Ok(None)
    }

    /// Asks a Ceph image's holder for as long as it listens.
    fn ask_holder(&self, locks: &Locks) -> Result<Option<Connection>> {
        let (mut patience, mut refusals) = (Patience::new(), 0);
        while let Some(listener) = locks.any_listener()? {
            match self.ask(locks, listener, None)? {
                Answer::Started(connection) => return Ok(Some(connection)),
                Answer::TryAgain(why) => count_refusal(&mut refusals, why)?,
                Answer::NotAsked => break,
            }
            patience.nap();
        }
        Ok(None)
    }

    /// Opens the pool for writing only now that nothing less will do.
    fn raise(&self, place: &mut Place, right: Right) -> Result<()> {
        if place.locks.right < right {
            let locks = open_locks(&self.location, right)?.ok_or(crate::OpenError::Missing)?;
            *place = Place::new(locks, self.has_given_way);
        }
        Ok(())
    }

    /// Asks with the least proof that `listener` takes.
    fn approach(&self, place: &mut Place, listener: Listening) -> Result<Answer> {
        let mut pass = None;
        if listener.role == Role::ReadingServer {
            if self.command.changes_pool() {
                return Err(in_use("it is being served read-only; stop that server to change it"));
            }
        } else if !place.locks.sees(Sign::TakesReaders)? && place.locks.listener(listener.role)?.is_some() {
            self.raise(place, Right::Write).map_err(|error| match self.command.changes_pool() {
                true => error,
                false => in_use("its server is an older version, which answers only those who may write; restart it"),
            })?;
        } else if self.command.changes_pool() && place.locks.right == Right::Read {
            pass = Pass::obtain(&place.locks);
            if pass.is_none() {
                self.raise(place, Right::Write)?;
            }
        }
        self.ask(&place.locks, listener, pass.as_ref())
    }

    fn ask(&self, locks: &Locks, listener: Listening, pass: Option<&Pass>) -> Result<Answer> {
        let socket = match locks.connect(listener) {
            Ok(Some(socket)) => socket,
            Ok(None) => return Ok(Answer::TryAgain("its servers keep starting and stopping; see their log".into())),
            Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {
                let advice = "run the command in the server's own container or network namespace";
                return Ok(Answer::TryAgain(format!("it is in use by a server that is out of reach; {advice}")));
            }
            Err(error) => return Ok(Answer::TryAgain(format!("cannot connect to its server: {error}"))),
        };
        let (user, mut connection) = (user_of(&socket)?, Connection::over(socket, None)?);
        let is_relied_on = listener.role.right() == Right::Write || locks.relies_on(user);
        let started = is_relied_on.then(|| connection.request(&self.command, pass));
        locks.disown_clients();
        match started.transpose()? {
            Some(true) => Ok(Answer::Started(connection)),
            Some(false) => Ok(Answer::TryAgain("its server hangs up on this command; see the server's log".into())),
            None if locks.is_drive() || self.right == Right::Write => {
                Err(in_use(format!("user {user} serves it read-only; run this as that user")))
            }
            None => Ok(Answer::NotAsked),
        }
    }

    fn run_here(&self, turn: Option<Locks>, right: Right) -> Result<Connection> {
        let pool = offline::open(&self.location, right, turn.is_some())?;
        let (socket, executor) = match turn {
            Some(turn) if self.on_pipe && right == Right::Read && !self.has_given_way => {
                let right = if write_obstacle(&self.location).is_none() { Right::Write } else { Right::Read };
                let again = Self { right, has_given_way: true, ..self.clone() };
                giving_way::start(pool, turn, right, || again.start())?
            }
            turn => offline::start(&self.location, pool, turn, self.on_pipe && right == Right::Write)?,
        };
        Connection::over(socket, Some(executor))?.insist(&self.command)
    }
}

fn count_refusal(refusals: &mut u32, why: String) -> Result<()> {
    *refusals += 1;
    if *refusals == MAX_REFUSALS { Err(in_use(why)) } else { Ok(()) }
}
