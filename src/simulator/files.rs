//! The workload of a library user: files, directories and an index, changed at full speed and rarely synced.
//!
//! The model keeps, for each object, all that it has been since the last sync. A crash may show any of that,
//! but a rename shows one name, and a transaction all of its changes or none.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};

use fastrand::Rng;
use futures_util::FutureExt;
use rustc_hash::FxHashMap;

use super::setting::pick;
use super::{Job, Setting, Verdict, Workload, ensure, must, trace};
use crate::Result;
use crate::fs::format::{Cookie, InodeKind};
use crate::fs::{Engine, File, Interruption};
use crate::iam::Container;
use crate::node::NodeRead;

const MOST_OBJECTS: usize = 22;

/// A directory, by its inode and generation, and a name in it.
type Entry = ((u32, u32), String);

#[derive(Clone, Debug)]
struct Object {
    cookie: Cookie,
    kind: InodeKind,
    names: BTreeSet<Entry>,
    /// Since the last sync: the names it has had, and how many at a time a crash may show.
    past_names: BTreeSet<Entry>,
    name_count: RangeInclusive<usize>,
    /// A file's size, or how many transactions an index has seen: the durable one and the latest.
    length: RangeInclusive<u64>,
    /// What an earlier crash may have left as zeroes.
    gaps: Vec<Range<u64>>,
    /// The version of its attributes.
    version: RangeInclusive<u64>,
}

#[derive(Clone, Default)]
pub(super) struct Files {
    objects: RefCell<Vec<Object>>,
    /// An object is being made, whose cookie is not known yet.
    making: RefCell<Option<Entry>>,
    syncs: Cell<u64>,
    is_in_doubt: Cell<bool>,
}

fn entry(directory: Cookie, name: &str) -> Entry {
    ((directory.inode.0, directory.generation), name.into())
}

fn cookie_of(entry: &Entry) -> Cookie {
    Cookie { inode: crate::fs::format::InodeNumber(entry.0.0), generation: entry.0.1 }
}

/// Never zero, and different for each file.
fn byte_at(file: Cookie, offset: u64) -> u8 {
    (offset / 64 + u64::from(file.inode.0 * 7 + file.generation * 31)) as u8 % 160 + 1
}

fn attributes(version: u64) -> Vec<(Vec<u8>, Vec<u8>)> {
    let value = |key: u64| version.to_be_bytes().repeat([1, 6, 50][((key + version) % 3) as usize]);
    (0..if version == 0 { 0 } else { 3 }).map(|key| (vec![b'a' + key as u8], value(key))).collect()
}

/// Each transaction adds nine keys and deletes five.
fn keys(transactions: u64) -> BTreeSet<[u8; 8]> {
    (5 * transactions..9 * transactions).map(|key| key.wrapping_mul(0x9E37_79B9_7F4A_7C15).to_be_bytes()).collect()
}

fn open(engine: &Engine, cookie: Cookie) -> impl Future<Output = Result<File>> {
    engine
        .driver()
        .change(move |state| state.store.inode(cookie.inode).map(|_| File::open(engine.driver(), state, cookie)))
}

impl Object {
    fn exactly(cookie: Cookie, kind: InodeKind, names: BTreeSet<Entry>, length: u64, version: u64) -> Self {
        let (past_names, name_count) = (names.clone(), names.len()..=names.len());
        Self {
            cookie,
            kind,
            names,
            past_names,
            name_count,
            length: length..=length,
            gaps: Vec::new(),
            version: version..=version,
        }
    }
}

impl Files {
    fn change(&self, index: usize, change: impl FnOnce(&mut Object)) {
        change(&mut self.objects.borrow_mut()[index]);
    }

    fn is_within(&self, directory: Cookie, ancestor: Cookie) -> bool {
        let parent = self
            .objects
            .borrow()
            .iter()
            .find(|object| object.cookie == directory)
            .and_then(|object| object.names.first().map(cookie_of));
        directory == ancestor || parent.is_some_and(|parent| self.is_within(parent, ancestor))
    }

    async fn work(&self, engine: &Engine, setting: &Setting, mut rng: Rng) -> Verdict {
        for _ in 0..setting.operations * 5 {
            let before = self.objects.borrow().clone();
            let Some(outcome) = setting.patience(self.step(engine, &mut rng)).await else {
                self.is_in_doubt.set(true);
                break;
            };
            if let Err(error) = outcome {
                if setting.excuse("an operation", &error)? {
                    self.is_in_doubt.set(true);
                    break;
                }
                // It had no effect, but a write may have left bytes past the size.
                self.objects.replace(before);
                self.making.take();
            }
        }
        Ok(())
    }

    async fn step(&self, engine: &Engine, rng: &mut Rng) -> Result<()> {
        let objects = self.objects.borrow().clone();
        let live: Vec<usize> = (0..objects.len()).filter(|&index| !objects[index].names.is_empty()).collect();
        let directories =
            live.iter().map(|&index| &objects[index]).filter(|object| object.kind == InodeKind::Directory);
        let directories: Vec<Cookie> =
            directories.map(|object| object.cookie).take(3).chain([Cookie::ROOT; 2]).collect();
        let new = entry(pick(rng, &directories), &format!("{}{}", rng.u8(..40), "-".repeat(pick(rng, &[0, 30, 60]))));
        let (to, action) = (open(engine, cookie_of(&new)).await?, rng.u8(..20));
        if objects.iter().any(|object| object.names.contains(&new)) {
            return Ok(());
        } else if live.is_empty() || action < 7 && live.len() < MOST_OBJECTS {
            let kind = pick(
                rng,
                &[
                    InodeKind::File,
                    InodeKind::File,
                    InodeKind::File,
                    InodeKind::Directory,
                    InodeKind::Directory,
                    InodeKind::Index,
                ],
            );
            trace(format_args!("make a {kind:?} {new:?}"));
            self.making.replace(Some(new.clone()));
            let made = engine.make(&to, new.1.as_bytes(), kind, <_>::default()).await?;
            self.objects
                .borrow_mut()
                .push(Object { name_count: 0..=1, ..Object::exactly(made.cookie(), kind, [new].into(), 0, 0) });
            self.making.take();
            return Ok(());
        } else if action == 19 {
            return engine.sync().await.map(|()| self.note_clean_stop());
        }
        // The newest objects are the likeliest, since their changes are still on their way.
        let index = live[live.len() - 1 - rng.usize(..live.len()).min(rng.usize(..live.len()))];
        let (object, old) = (&objects[index], rng.choice(&objects[index].names).cloned().unwrap_or_default());
        trace(format_args!("action {action} on {:?} {old:?} {new:?}", object.cookie));
        let (file, from) = (open(engine, object.cookie).await?, open(engine, cookie_of(&old)).await?);
        match action {
            0..10 if !objects.iter().flat_map(|other| &other.names).any(|name| cookie_of(name) == object.cookie) => {
                self.change(index, |object| {
                    object.name_count = object.name_count.start().saturating_sub(1)..=*object.name_count.end()
                });
                engine.unlink(&from, &old.1).await?;
                self.change(index, |object| _ = object.names.remove(&old));
            }
            10..13 if !self.is_within(to.cookie(), object.cookie) => {
                self.change(index, |object| _ = object.past_names.insert(new.clone()));
                engine.rename(&from, &old.1, &to, &new.1).await?;
                self.change(index, |object| _ = (object.names.remove(&old), object.names.insert(new)));
            }
            13 if object.kind == InodeKind::File => {
                self.change(index, |object| {
                    (_, object.name_count) = (
                        object.past_names.insert(new.clone()),
                        *object.name_count.start()..=object.name_count.end() + 1,
                    )
                });
                engine.link(&to, &new.1, &file).await?;
                self.change(index, |object| _ = object.names.insert(new));
            }
            14 => {
                self.change(index, |object| object.version = *object.version.start()..=object.version.end() + 1);
                let all = attributes(object.version.end() + 1);
                file.set_attributes(&all.iter().map(|(key, value)| (&key[..], Some(&value[..]))).collect::<Vec<_>>())
                    .await?;
            }
            _ => self.extend(index, &file, rng).await?,
        }
        Ok(())
    }

    async fn extend(&self, index: usize, file: &File, rng: &mut Rng) -> Result<()> {
        let (kind, length) = (self.objects.borrow()[index].kind, *self.objects.borrow()[index].length.end());
        let more = if kind == InodeKind::File {
            pick(rng, &[100, 3000, 4096, 9000])
        } else {
            u64::from(kind == InodeKind::Index)
        };
        self.change(index, |object| object.length = *object.length.start()..=length + more);
        if kind == InodeKind::File {
            let bytes: Vec<u8> = (length..length + more).map(|offset| byte_at(file.cookie(), offset)).collect();
            file.write(length, bytes[..].into()).await?;
        } else if kind == InodeKind::Index {
            let (old, new) = (keys(length), keys(length + 1));
            let transaction = file.transact(|store| {
                let index = if store.node_count() == 0 {
                    Container::create_lfix(store, 8, 8, 4)?
                } else {
                    Container::open(store)?
                };
                new.difference(&old).try_for_each(|key| index.insert(store, key, key).map(drop))?;
                Ok(old.difference(&new).try_for_each(|key| index.delete(store, key).map(drop))?)
            });
            transaction.await?;
        }
        Ok(())
    }
}

async fn observe_length(file: &File, model: &Object) -> Verdict<u64> {
    if model.kind == InodeKind::Index {
        let read = file.query(|store| {
            let mut found = BTreeSet::new();
            if store.node_count() > 0 {
                Container::open(store)?.verify(store, |key, _| _ = found.insert(key.as_chunks().0[0]))?;
            }
            Ok::<_, Interruption>(found)
        });
        let found = must("read an index", read.await)?;
        return model
            .length
            .clone()
            .find(|&count| keys(count) == found)
            .ok_or_else(|| "it holds part of a transaction".into());
    }
    let size = must("read a size", file.size().await)?;
    ensure!(model.length.contains(&size), "it has {size} bytes");
    let bytes = if size == 0 { <_>::default() } else { must("read", file.read(0, size as usize).await)? };
    let is_right =
        |&(offset, &byte): &(u64, &u8)| byte == byte_at(model.cookie, offset) || byte == 0 && !model.holds(offset);
    (0..)
        .zip(bytes.iter())
        .find(|at| !is_right(at))
        .map_or(Ok(size), |(offset, byte)| Err(format!("byte {offset} is {byte:#x}")))
}

impl Object {
    /// Whether a byte is known to be durable.
    fn holds(&self, offset: u64) -> bool {
        offset < *self.length.start() && !self.gaps.iter().any(|gap| gap.contains(&offset))
    }
}

impl Workload for Files {
    fn jobs<'a>(&'a self, engine: &'a Engine, setting: &'a Setting, seed: u64) -> Vec<Job<'a>> {
        vec![self.work(engine, setting, Rng::with_seed(seed)).boxed_local()]
    }

    async fn observe(&self, engine: &Engine) -> Verdict<Self> {
        let (mut directories, mut found) =
            (vec![Cookie::ROOT], FxHashMap::<Cookie, (InodeKind, BTreeSet<Entry>)>::default());
        while let Some(directory) = directories.pop() {
            for (name, child) in
                must("list", engine.driver().look(|state| state.namespace().children_of(directory, None, 100)).await)?
            {
                let (cookie, inode) = must("follow an entry", child)?;
                let names = &mut found.entry(cookie).or_insert((inode.kind, BTreeSet::new())).1;
                names.insert(entry(directory, &String::from_utf8_lossy(&name)));
                directories.extend((inode.kind == InodeKind::Directory && names.len() == 1).then_some(cookie));
            }
        }
        let (models, mut objects) = (self.objects.borrow().clone(), Vec::new());
        for model in models {
            let names = found.remove(&model.cookie).map(|found| found.1).unwrap_or_default();
            ensure!(
                model.name_count.contains(&names.len()) && names.is_subset(&model.past_names),
                "{model:?} has the names {names:?}"
            );
            if !names.is_empty() {
                let observed = observe_object(&must("open", open(engine, model.cookie).await)?, &model, names).await;
                objects.push(observed.map_err(|violation| format!("{model:?}: {violation}"))?);
            }
        }
        for (cookie, (kind, names)) in found {
            ensure!(names.iter().eq(&*self.making.borrow()), "nobody made {names:?}");
            objects.push(Object::exactly(cookie, kind, names, 0, 0));
        }
        Ok(Self { objects: objects.into(), ..Self::default() })
    }

    fn promises(&self) -> u64 {
        self.syncs.get()
    }

    fn note_clean_stop(&self) {
        // After a fault, the latest operation is in doubt.
        if !self.is_in_doubt.get() {
            let mut objects = self.objects.borrow_mut();
            objects.retain(|object| !object.names.is_empty());
            for object in objects.iter_mut() {
                let synced = Object::exactly(
                    object.cookie,
                    object.kind,
                    object.names.clone(),
                    *object.length.end(),
                    *object.version.end(),
                );
                *object = Object { gaps: object.gaps.clone(), ..synced };
            }
            self.syncs.update(|syncs| syncs + 1);
        }
    }
}

async fn observe_object(file: &File, model: &Object, names: BTreeSet<Entry>) -> Verdict<Object> {
    let mut found = must("read attributes", file.attributes(None, 10).await)?;
    found.sort();
    let version =
        model.version.clone().find(|&version| attributes(version) == found).ok_or("its attributes are mixed")?;
    let (length, mut gaps) = (observe_length(file, model).await?, model.gaps.clone());
    gaps.extend((length > *model.length.start()).then_some(*model.length.start()..length));
    Ok(Object { gaps, ..Object::exactly(model.cookie, model.kind, names, length, version) })
}
