//! Comparing a pool's volumes with the model.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::rc::Rc;

use super::contents::{Log, bytes_of, read_all};
use super::{Catalogue, VolumeModel, Volumes};
use crate::simulator::{Verdict, ensure, must};
use crate::{ErrorKind, Pool};

async fn observe_volume(pool: &Pool, name: &str, model: &VolumeModel) -> Verdict<VolumeModel> {
    let volume = must("attach", pool.attach(name, None).await)?;
    ensure!(model.id.as_ref().is_none_or(|id| *id == volume.id()), "it has the id {}", volume.id());
    ensure!(volume.size() == bytes_of(&(0..model.sectors)).end, "it has {} bytes", volume.size());
    ensure!(volume.is_shared() == model.shared, "its mark is wrong");
    ensure!(must("read labels", pool.label(name, &[], &[]).await)? == model.labels, "its labels are wrong");
    let by_id = must("attach by id", pool.attach(&format!("id:{}", volume.id()), None).await)?;
    let values = read_all(&by_id, model.sectors).await?;
    let log = model.log.borrow();
    log.judge(0, &values, |write| match model.copied {
        Some(copied) => write.was_answered_by(copied),
        None => write.is_forced || write.was_answered_by(log.flushed),
    })?;
    Ok(VolumeModel { id: Some(volume.id()), log: Rc::new(Log::holding(values).into()), copied: None, ..model.clone() })
}

async fn observe_catalogue(pool: &Pool, names: &BTreeSet<String>, expected: &Catalogue) -> Verdict<Catalogue> {
    let (listing, mut found) = (expected.listing(), Catalogue { volumes: <_>::default(), ..expected.clone() });
    ensure!(listing.keys().eq(names), "the names are {names:?}, not {:?}", listing.keys());
    for (name, key) in listing {
        let model = found.volumes.get(&key).unwrap_or(&expected.volumes[&key]);
        let volume = observe_volume(pool, &name, model).await.map_err(|violation| format!("{name}: {violation}"))?;
        found.volumes.insert(key, volume);
    }
    Ok(found)
}

impl Volumes {
    pub(super) async fn observe_pool(&self, pool: &Pool) -> Verdict<Self> {
        let mut names = BTreeSet::new();
        must("list", pool.names(|name| ControlFlow::Continue(_ = names.insert(name.to_owned()))).await)?;
        let (mut violations, mut expected) = (Vec::new(), self.next.borrow().clone());
        expected.insert(0, self.now.borrow().clone());
        for expected in expected {
            match observe_catalogue(pool, &names, &expected).await {
                Ok(found) => return self.with_catalogue(found, pool).await,
                Err(violation) => violations.push(violation),
            }
        }
        Err(violations.join("; or, "))
    }

    async fn with_catalogue(&self, found: Catalogue, pool: &Pool) -> Verdict<Self> {
        let present: BTreeSet<String> = found.volumes.values().flat_map(|volume| volume.id.clone()).collect();
        let given = self.ids_given.borrow().clone();
        for id in given.difference(&present).collect::<Vec<_>>().into_iter().rev().take(4) {
            let lookup = pool.attach(&format!("id:{id}"), None).await;
            ensure!(
                lookup.is_err_and(|error| error.kind() == ErrorKind::NotFound),
                "the removed id {id} still leads somewhere"
            );
        }
        Ok(Self { now: found.into(), next: <_>::default(), ids_given: (&given | &present).into(), ..self.clone() })
    }
}
