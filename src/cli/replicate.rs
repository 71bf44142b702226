//! `replicate`: sending another pool the snapshots that it lacks.

use std::collections::{HashMap, HashSet};
use std::io::{self, IsTerminal};

use serde::Serialize;

use super::args::{self, Destination, USUAL_LEVEL};
use super::end::End;
use super::failure::{About, Failure, Outcome};
use super::interrupt;
use super::output::Output;
use super::ssh::Route;
use super::stock::{Lineage, lineages, select};
use super::text::{size, table};
use super::transfer::follow_send;
use crate::commands::Piece;
use crate::commands::replication::{Inventory, NextOfKin, Pin, ReceiveStream, SendStream};
use crate::volume::{Identity, Stock, StockedSnapshot};

/// Between two pools of one host, zstd is to do little more than copy.
const LOCAL_LEVEL: i32 = -100;
/// Keeps a request within its limit.
const MOST_CANDIDATES: usize = 50_000;

#[derive(Serialize)]
struct Sent {
    name: String,
    base: Option<String>,
    stream_bytes: u64,
}

struct Replication {
    source: End,
    replica: End,
    force: bool,
    level: i32,
    /// The replica's snapshots, by volume.
    there: HashMap<String, HashSet<Identity>>,
    anywhere_there: HashSet<Identity>,
    /// All snapshots of the source, templates first. They are fetched when a volume first needs a base.
    relatives: Option<Vec<StockedSnapshot>>,
    can_pin: bool,
    sent: Vec<Sent>,
}

fn take_stock(end: &mut End, folder: Option<&str>) -> Outcome<Vec<Stock>> {
    end.run(Inventory { folder: folder.map(String::from) }, |call| call.items())
}

fn by_id(snapshot: &StockedSnapshot) -> String {
    format!("id:{}", snapshot.id)
}

impl Replication {
    /// Of the snapshots that both pools have, the one that shares the most with `snapshot`.
    fn template_of(&mut self, snapshot: &StockedSnapshot) -> Outcome<Option<StockedSnapshot>> {
        if self.anywhere_there.is_empty() {
            return Ok(None);
        } else if self.relatives.is_none() {
            let all = lineages(take_stock(&mut self.source, None)?);
            self.relatives = Some(all.into_iter().flat_map(|lineage| lineage.snapshots).collect());
        }
        let common = self.relatives.iter().flatten().filter(|other| self.anywhere_there.contains(&other.identity));
        let common: Vec<_> = common.take(MOST_CANDIDATES).collect();
        let question = NextOfKin { name: by_id(snapshot), candidates: common.iter().copied().map(by_id).collect() };
        Ok(self.source.run(question, |call| call.result())?.and_then(|place| common.get(place).copied().cloned()))
    }

    fn transfer(&mut self, volume: &str, snapshot: &StockedSnapshot, base: Option<&StockedSnapshot>) -> Outcome {
        let measure = io::stderr().is_terminal();
        let send = SendStream { name: by_id(snapshot), since: base.map(by_id), level: self.level, measure };
        let (receive, mut stream_bytes) = (ReceiveStream { name: volume.into(), force: self.force }, 0);
        self.source.run(send, |sender| {
            self.replica.run(receive, |receiver| {
                receiver.upload(|receiver| {
                    follow_send(sender, |data| receiver.send(Piece::Data(data))).map(|length| stream_bytes = length)
                })
            })
        })?;
        self.anywhere_there.insert(snapshot.identity);
        self.sent.push(Sent { name: snapshot.name.clone(), base: base.map(|base| base.name.clone()), stream_bytes });
        Ok(())
    }

    /// A source that can only be read is still worth replicating.
    fn pin(&mut self, snapshot: &StockedSnapshot) -> Outcome {
        let pin = Pin { name: by_id(snapshot), replica: self.replica.address.clone() };
        match self.can_pin.then(|| self.source.run(pin, |call| call.result())) {
            Some(Err(failure)) if self.source.is_lost => return Err(failure),
            Some(Err(Failure(why))) => tracing::warn!("`prune` will not know what the replica needs next: {why}"),
            _ => return Ok(()),
        }
        self.can_pin = false;
        Ok(())
    }

    fn bring_up_to_date(&mut self, Lineage { name, snapshots, damage, .. }: &Lineage) -> Outcome {
        let there = self.there.remove(name).unwrap_or_default();
        let common = snapshots.iter().rposition(|snapshot| there.contains(&snapshot.identity));
        let mut previous = common.map(|place| snapshots[place].clone());
        if let Some(common) = previous.as_ref().filter(|common| !common.replicas.contains(&self.replica.address)) {
            self.pin(common)?;
        }
        for snapshot in &snapshots[common.map_or(0, |place| place + 1)..] {
            let base = match previous {
                // It is there under another name, as after a rename.
                _ if there.is_empty() && self.anywhere_there.contains(&snapshot.identity) => Some(snapshot.clone()),
                None => self.template_of(snapshot)?,
                previous => previous,
            };
            self.transfer(name, snapshot, base.as_ref())?;
            self.pin(snapshot)?;
            previous = Some(snapshot.clone());
        }
        damage.as_ref().map_or(Ok(()), Err).about(&self.source.pool)
    }

    /// One volume's failure does not keep the others from their turn.
    fn run(&mut self, volumes: &[Lineage]) -> Outcome {
        let mut failures = Vec::new();
        for volume in volumes {
            failures.extend(self.bring_up_to_date(volume).err());
            if self.source.is_lost || self.replica.is_lost {
                break;
            }
        }
        let Some(Failure(mut last)) = failures.pop() else { return Ok(()) };
        failures.iter().for_each(|Failure(earlier)| tracing::error!("{earlier}"));
        if !self.sent.is_empty() {
            last += &format!(" (snapshots that did arrive: {})", self.sent.len());
        }
        Err(Failure(last))
    }
}

pub(super) fn run(arguments: args::Replicate, output: Output) -> Outcome {
    let args::Replicate { at, name, destination, pull, force, ssh, remote_command: program, level } = arguments;
    let (far, usual_level) = match destination {
        Destination::Local(pool) => (End::here(pool), LOCAL_LEVEL),
        Destination::Remote { host, pool } => (End::behind(Route { ssh, host, program, pool })?, USUAL_LEVEL),
    };
    // Only now, so that Ctrl-C still reaches ssh while that asks for a password.
    interrupt::watch().about("cannot watch for signals")?;
    let near = End::here(at.pool);
    if usual_level == LOCAL_LEVEL && near.address == far.address {
        return Err("it is the same pool; name another").about(&far.pool);
    }
    let (mut source, mut replica) = if pull { (far, near) } else { (near, far) };
    let volumes = select(&source.pool.clone(), &name, || take_stock(&mut source, Some(&name)))?;
    let is_bare = |volume: &&Lineage| volume.snapshots.is_empty() && volume.damage.is_none();
    match volumes.iter().filter(is_bare).collect::<Vec<_>>()[..] {
        ref bare if bare.len() == volumes.len() => {
            return Err(format!("{name:?} has no snapshots; take one with `softpool snapshot`")).about(&source.pool);
        }
        [] => {}
        [only] => tracing::warn!("{:?} has no snapshot, and is left out", only.name),
        [first, ref more @ ..] => {
            tracing::warn!("{:?} and {} more have no snapshot, and are left out", first.name, more.len());
        }
    }
    let identities = |lineage: Lineage| (lineage.name, lineage.snapshots.iter().map(|each| each.identity).collect());
    let there: HashMap<_, HashSet<_>> = lineages(take_stock(&mut replica, None)?).into_iter().map(identities).collect();
    let mut replication = Replication {
        source,
        replica,
        force,
        level: level.unwrap_or(usual_level),
        anywhere_there: there.values().flatten().copied().collect(),
        there,
        relatives: None,
        can_pin: true,
        sent: Vec::new(),
    };
    replication.run(&volumes)?;
    let sent = &replication.sent;
    if sent.is_empty() {
        return output.say(sent, &format!("{} is up to date.", replication.replica.pool));
    }
    let row = |each: &Sent| [each.name.clone(), size(each.stream_bytes), each.base.clone().unwrap_or_default()];
    output.show(sent, || table(["SENT", ">STREAM", "SINCE"], sent.iter().map(row)))
}
