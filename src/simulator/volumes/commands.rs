//! Commands: each is all or nothing, and durable once it has succeeded.

use std::cell::RefCell;
use std::ops::ControlFlow;
use std::rc::Rc;

use fastrand::Rng;

use super::contents::{Log, SECTORS, Write, bytes_of, payload, read_all};
use super::{Catalogue, VolumeModel, Volumes};
use crate::ext4::UuidChoice;
use crate::fs::File;
use crate::simulator::setting::pick;
use crate::simulator::{Faults, Setting, Verdict, ensure, keep, must, trace};
use crate::{ErrorKind, Pool};

const MOST_VOLUMES: usize = 7;
const FILLED: std::ops::Range<usize> = 0..8;

#[derive(Clone, Debug)]
pub(in crate::simulator) enum Command {
    /// With a size in sectors, and a first write before the name appears.
    Create(String, usize),
    /// The same from a draft, with labels. Under NAME@TAG it becomes a snapshot, as a container's layers do.
    Publish(String, usize),
    Remove(String),
    Rename(String, String),
    Link(String, String),
    Label(String, Vec<(String, String)>, Vec<String>),
    Mark(String, bool),
    Resize(String, usize),
    Snapshot(String),
    Clone(String, String),
    Revert(String),
    /// Writes to a private clone and switches to it, as `files put` does.
    Edit(String),
    /// Writes to a scratch clone and reads it back, and then lets it go.
    Scratch(String),
    /// A snapshot, and its new tag.
    Retag(String, char),
    Grow,
    Upgrade,
    Scrub,
    Owners,
    List,
}

/// Long enough that a few fill a node.
fn random_name(rng: &mut Rng) -> String {
    format!(
        "{}{}{}",
        pick(rng, &["", "", "a/", "a/b/", "c/"]),
        rng.char('p'..='z'),
        "-".repeat(pick(rng, &[0, 40, 70]))
    )
}

fn published_labels() -> [(String, String); 2] {
    [("short".into(), "v".into()), ("long".into(), "v".repeat(700))]
}

impl Command {
    fn random(rng: &mut Rng, catalogue: &Catalogue) -> Self {
        let (size, new) = (pick(rng, &[8, 24, 104, SECTORS, SECTORS, SECTORS]), random_name(rng));
        let (Some(volume), Some(any)) =
            (rng.choice(catalogue.names.keys().cloned()), rng.choice(catalogue.listing().into_keys()))
        else {
            return Self::Create(new, size);
        };
        let key = |rng: &mut Rng| format!("key{}", rng.u8(..6));
        match rng.u8(..23) {
            0..8 if catalogue.volumes.len() >= MOST_VOLUMES => Self::Remove(any),
            0..2 => Self::Create(new, size),
            2..6 => Self::Snapshot(format!("{volume}@{}", rng.char('a'..='d'))),
            6..8 => Self::Clone(any, new),
            8..11 => Self::Remove(any),
            11 | 12 => Self::Rename(volume, new),
            13 => Self::Rename(pick(rng, &["a", "a/b", "c"]).into(), pick(rng, &["a", "a/b", "c", "c/d"]).into()),
            14 => Self::Link(volume, new),
            15 => {
                let set = (0..rng.u8(..4))
                    .map(|_| (key(rng), rng.alphabetic().to_string().repeat(pick(rng, &[1, 60, 700]))))
                    .collect();
                Self::Label(any, set, vec![key(rng)])
            }
            16 => Self::Resize(volume, size),
            17 | 18 if any.contains('@') => Self::Revert(any),
            17 | 18 => Self::Edit(volume),
            19 if any.contains('@') => Self::Retag(any, rng.char('a'..='d')),
            19 => Self::Mark(volume, rng.bool()),
            22 => Self::Scratch(any),
            _ => pick(rng, &[Self::Grow, Self::Upgrade, Self::Scrub, Self::Owners, Self::List]),
        }
    }
}

impl Catalogue {
    fn is_vacant(&self, new: &str) -> bool {
        let is_under = |name: &str, folder: &str| name.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'));
        !self.listing().keys().any(|name| name == new || is_under(name, new) || is_under(new, name))
    }

    /// What `command`, begun at `time`, can leave other than `self`; on success the last. None if it must be refused.
    fn after(&self, command: &Command, time: u64) -> Option<Vec<Self>> {
        let (listing, mut next, mut partial) = (self.listing(), self.clone(), Vec::new());
        let copy = |of: u64| VolumeModel {
            id: None,
            labels: <_>::default(),
            shared: false,
            copied: Some(time),
            ..self.volumes[&of].clone()
        };
        let filled = |mut log: Log| {
            log.writes.push(Write { sectors: FILLED, stamp: time, answered: Some(0), is_forced: true });
            Rc::new(RefCell::new(log))
        };
        let mut name_new = |name: &String, key: u64| self.is_vacant(name).then(|| next.names.insert(name.clone(), key));
        match command {
            Command::Create(name, sectors) => {
                name_new(name, time)?;
                let (labels, log) = (<_>::default(), filled(Log::default()));
                next.volumes.insert(
                    time,
                    VolumeModel { id: None, sectors: *sectors, labels, shared: false, log, copied: None },
                );
            }
            Command::Publish(name, sectors) => {
                match name.split_once('@') {
                    Some((volume, tag)) if !listing.contains_key(name) => {
                        next.snapshots.insert((listing[volume], tag.into()), time);
                    }
                    Some(_) => return Some(vec![next]),
                    None => drop(name_new(name, time)?),
                }
                let (labels, log) = (published_labels().into(), filled(Log::default()));
                next.volumes.insert(
                    time,
                    VolumeModel { id: None, sectors: *sectors, labels, shared: false, log, copied: None },
                );
            }
            Command::Clone(source, name) => {
                name_new(name, time)?;
                next.volumes.insert(time, copy(listing[source]));
            }
            Command::Link(volume, alias) => drop(name_new(alias, listing[volume])?),
            Command::Snapshot(name) => {
                let (volume, tag) = name.split_once('@').filter(|_| !listing.contains_key(name))?;
                next.snapshots.insert((listing[volume], tag.into()), time);
                next.volumes.insert(time, copy(listing[volume]));
            }
            Command::Remove(name) => {
                let key = listing[name];
                let is_last_name = self.names.values().filter(|&&other| other == key).count() <= 1;
                let tags: Vec<_> = self.snapshots.keys().filter(|(of, _)| *of == key && is_last_name).collect();
                for subset in 1..1u32 << tags.len() {
                    next = self.clone();
                    let gone = tags.iter().enumerate().filter(|(bit, _)| subset >> bit & 1 == 1);
                    gone.for_each(|(_, tag)| {
                        _ = next.snapshots.remove(*tag).map(|snapshot| next.volumes.remove(&snapshot))
                    });
                    partial.push(next.clone());
                }
                next.names.remove(name);
                next.snapshots.retain(|_, snapshot| *snapshot != key);
                next.volumes.retain(|other, _| *other != key || !is_last_name);
            }
            Command::Rename(old, new) => {
                let moved = |name: &String| {
                    Some(new.clone() + name.strip_prefix(old).filter(|rest| rest.is_empty() || rest.starts_with('/'))?)
                };
                (self.is_vacant(new) && moved(new).is_none() && self.names.keys().any(|name| moved(name).is_some()))
                    .then_some(())?;
                next.names = self.names.iter().map(|(name, &key)| (moved(name).unwrap_or(name.clone()), key)).collect();
            }
            Command::Label(name, set, unset) => {
                let labels = &mut next.volumes.get_mut(&listing[name])?.labels;
                labels.retain(|key, _| !unset.contains(key));
                labels.extend(set.iter().cloned());
            }
            Command::Mark(name, shared) => next.volumes.get_mut(&listing[name])?.shared = *shared,
            Command::Resize(name, sectors) => next.volumes.get_mut(&listing[name])?.sectors = *sectors,
            Command::Revert(name) => {
                let (volume, snapshot) =
                    (next.volumes.get_mut(&listing[name.split_once('@')?.0])?, &self.volumes[&listing[name]]);
                (volume.sectors, volume.log) = (snapshot.sectors, Rc::new(RefCell::new(snapshot.log.borrow().clone())));
            }
            Command::Edit(name) => {
                let volume = next.volumes.get_mut(&listing[name])?;
                let log = Log { flushed: time, ..volume.log.borrow().clone() };
                volume.log = filled(log);
            }
            Command::Retag(name, tag) => {
                let (volume, old) = name.split_once('@')?;
                next.snapshots.insert((listing[volume], tag.to_string()), listing[name]).is_none().then_some(())?;
                next.snapshots.remove(&(listing[volume], old.into()));
            }
            Command::Scratch(_)
            | Command::Grow
            | Command::Upgrade
            | Command::Scrub
            | Command::Owners
            | Command::List => {}
        }
        partial.push(next);
        Some(partial)
    }
}

async fn execute(
    model: &Volumes,
    command: &Command,
    pool: &Pool,
    time: u64,
    setting: &Setting,
) -> crate::Result<Verdict<Option<String>>> {
    let fill = async |file: &File| {
        // Clients may have written until the command took its hold.
        model.next.replace(model.now.borrow().after(command, time).unwrap_or_default());
        file.overwrite(0, payload(time, FILLED)[..].into()).await
    };
    let bytes = |sectors: usize| bytes_of(&(0..sectors)).end;
    let (mut damage, mut made) = (Vec::new(), None);
    match command {
        Command::Create(name, size) => made = Some(pool.create_with(name, bytes(*size), fill).await?),
        Command::Publish(name, size) => {
            let draft = pool.empty_draft(bytes(*size)).await?;
            fill(&draft.0).await?;
            if let Some((volume, tag)) = name.split_once('@') {
                let frozen = draft.freeze(tag.into(), &published_labels()).await?;
                // The next layer, which must not show.
                draft.0.overwrite(0, payload(0, FILLED)[..].into()).await?;
                pool.publish_frozen(volume, &[frozen]).await?;
            } else {
                made = Some(pool.publish_draft(name, &draft, &published_labels()).await?);
            }
        }
        Command::Snapshot(name) => made = Some(pool.snapshot(name).await?),
        Command::Clone(source, name) => made = Some(pool.clone_volume(source, name, true).await?),
        Command::Remove(name) => pool.remove(name, true).await?,
        Command::Rename(old, new) => pool.rename(old, new).await?,
        Command::Link(name, alias) => pool.link(name, alias).await?,
        Command::Label(name, set, unset) => drop(pool.label(name, set, unset).await?),
        Command::Mark(name, shared) => pool.mark(name, None, Some(*shared)).await?,
        Command::Resize(name, size) => drop(pool.resize(name, bytes(*size), true).await?),
        Command::Revert(name) => pool.revert(name).await?,
        Command::Edit(name) => pool.edit_with(name, fill).await?,
        Command::Scratch(source) => {
            let (clone, data) = (pool.scratch(source, UuidChoice::Keep).await?.0, payload(time, FILLED));
            clone.write(0, data[..].into()).await?;
            clone.flush().await?;
            damage.extend(
                (clone.read(0, data.len()).await?[..] != data[..]).then(|| "a scratch clone has lost a write".into()),
            );
        }
        Command::Scrub => {
            let found = pool.scrub(|_, _| ControlFlow::Continue(())).await?.damage;
            // A finding about data does not quote the device's error.
            let is_unreadable =
                |problem: &String| setting.faults == Faults::Reads && problem.starts_with("the device cannot read");
            damage.extend(found.into_iter().map(|found| found.problem).filter(|problem| !is_unreadable(problem)));
        }
        Command::Retag(name, tag) => pool.rename(name, &format!("{}{tag}", &name[..name.len() - 1])).await?,
        Command::Grow => drop(pool.grow(Some(pool.status().size + 40 * 4096)).await?),
        Command::Upgrade => drop(pool.upgrade().await?),
        Command::Owners => drop(pool.owners(0, u64::MAX).await?),
        Command::List => {
            let mut all = Vec::new();
            pool.list(&<_>::default(), keep(&mut all)).await?;
            damage.extend(all.into_iter().flat_map(|info| info.damage));
        }
    }
    damage.extend(made.as_ref().and_then(|made| made.damage.clone()));
    Ok(match damage.into_iter().find(|damage| !setting.explains(damage)) {
        Some(damage) => Err(format!("{command:?} finds damage: {damage}")),
        None => Ok(made.map(|made| made.id)),
    })
}

/// Runs a command again whose future has been dropped. A refusal may only mean that the first try has done it all.
async fn repeat(
    model: &Volumes,
    command: &Command,
    pool: &Pool,
    time: u64,
    setting: &Setting,
) -> crate::Result<Verdict<Option<String>>> {
    match execute(model, command, pool, time, setting).await {
        Err(error)
            if matches!(error.kind(), ErrorKind::Exists | ErrorKind::NotFound) && !model.next.borrow().is_empty() =>
        {
            pool.settle().await.map(|()| Ok(None))
        }
        outcome => outcome,
    }
}

impl Volumes {
    pub(super) async fn administer(&self, pool: Pool, setting: &Setting, mut rng: Rng) -> Verdict {
        for _ in 0..setting.operations {
            let command = Command::random(&mut rng, &self.now.borrow());
            if !self.run_command(&command, &pool, setting).await? {
                break;
            }
        }
        Ok(())
    }

    /// Returns false if the disk failed, and left the outcome in doubt.
    pub(super) async fn run_command(&self, command: &Command, pool: &Pool, setting: &Setting) -> Verdict<bool> {
        let time = self.tick();
        let outcomes = self.now.borrow().after(command, time);
        self.next.replace(outcomes.clone().unwrap_or_default());
        trace(format_args!("{time:x}: {command:?}"));
        let first_try = setting.patience(execute(self, command, pool, time, setting)).await;
        let was_dropped = first_try.is_none();
        let outcome = match first_try {
            Some(outcome) => outcome,
            None => repeat(self, command, pool, time, setting).await,
        };
        trace(format_args!("{time:x} ends: {outcome:?}"));
        pool.driver().progress().notify();
        let id = match (outcome, outcomes.is_some()) {
            (Ok(id), true) => id?,
            (Ok(_), false) => return Err(format!("{command:?} should have been refused")),
            (Err(error), is_valid) => {
                let is_refusal =
                    matches!(error.kind(), ErrorKind::Exists | ErrorKind::Invalid | ErrorKind::NotFound) && !is_valid;
                self.refusals.update(|count| count + u32::from(error.kind() == ErrorKind::NoSpace));
                let is_in_doubt = !is_refusal && error.kind() != ErrorKind::InUse && setting.excuse(command, &error)?;
                if is_in_doubt || was_dropped && is_valid {
                    return Ok(false);
                }
                ensure!(
                    error.kind() != ErrorKind::NoSpace || !matches!(command, Command::Remove(_)),
                    "{command:?} needs space"
                );
                self.next.take();
                return Ok(true);
            }
        };
        let mut done = self.next.take().pop().unwrap_or_default();
        if let Some((id, made)) = id.zip(done.volumes.get_mut(&time)) {
            // After a fault the description may lack it.
            ensure!(
                id.is_empty() || self.ids_given.borrow_mut().insert(id.clone()),
                "the id {id} has been given out before"
            );
            made.id = Some(id).filter(|id| !id.is_empty());
        }
        if let Command::Resize(name, sectors) = command {
            let (key, mut log) = (done.names[name], done.volumes[&done.names[name]].log.borrow_mut());
            if *sectors < self.now.borrow().volumes[&key].sectors {
                log.writes.push(Write {
                    sectors: *sectors..SECTORS,
                    stamp: 0,
                    answered: Some(self.tick()),
                    is_forced: true,
                });
            }
        }
        self.now.replace(done);
        self.promise();
        self.pin_copy(time, pool, setting).await
    }

    /// Reads a new snapshot or clone. It must hold all that had been answered, and may never change by itself.
    async fn pin_copy(&self, key: u64, pool: &Pool, setting: &Setting) -> Verdict<bool> {
        let Some(copy) = self.now.borrow().volumes.get(&key).cloned().filter(|volume| volume.copied.is_some()) else {
            return Ok(true);
        };
        let name = self.now.borrow().listing().into_iter().find(|listed| listed.1 == key).map(|listed| listed.0);
        let read = async {
            let volume = must("attach", pool.attach(&name.ok_or("a new copy has no name")?, None).await)?;
            read_all(&volume, copy.sectors).await
        };
        let values = match read.await {
            Err(violation) if setting.explains(&violation) => return Ok(false),
            values => values?,
        };
        copy.log
            .borrow()
            .judge(0, &values, |write| write.was_answered_by(key))
            .map_err(|stale| format!("in a new copy, {stale}"))?;
        self.now
            .borrow_mut()
            .volumes
            .entry(key)
            .and_modify(|copy| (copy.log, copy.copied) = (Rc::new(Log::holding(values).into()), None));
        self.promise();
        Ok(true)
    }
}
