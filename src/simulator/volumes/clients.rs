//! Clients: NBD requests, through the server's own request path.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use fastrand::Rng;
use futures_util::future::join_all;

use super::contents::{Log, PER_BLOCK, Write, bytes_of, end_of_run, payload, values_in};
use super::{Catalogue, VolumeModel, Volumes};
use crate::export::{Command, Operation, Reply, execute};
use crate::nbd::protocol::{ErrorCode, Failure};
use crate::runtime::yield_now;
use crate::simulator::setting::pick;
use crate::simulator::{Faults, Setting, Verdict, trace};
use crate::{Buffer, ErrorKind, Pool, Volume};

#[derive(Clone, Debug)]
pub(in crate::simulator) struct Request {
    pub command: Command,
    pub sectors: Range<usize>,
    pub fua: bool,
}

impl Request {
    fn random(rng: &mut Rng, size: usize) -> Self {
        use Command::{Flush, Read, Trim, Write, WriteZeroes};
        let zeroes = |no_hole| WriteZeroes { no_hole, fast: false };
        let command = pick(
            rng,
            &[
                Write,
                Write,
                Write,
                Write,
                Write,
                Read,
                Read,
                Flush,
                Flush,
                Trim,
                zeroes(false),
                zeroes(false),
                zeroes(true),
            ],
        );
        let unit = pick(rng, &[1, 8, PER_BLOCK]);
        let start = rng.usize(..size) / unit * unit;
        let spans_gaps = command == Trim || command == zeroes(false);
        let longest = pick(rng, if spans_gaps { &[2, 4, 12] } else { &[1, 2, 4] });
        let mut sectors = start..(start + unit * rng.usize(1..=longest)).min(size);
        if !spans_gaps || bytes_of(&sectors).end - bytes_of(&sectors).start > u32::MAX.into() {
            sectors.end = sectors.end.min(end_of_run(start));
        }
        Self { command, sectors, fua: command != Read && rng.u8(..8) == 0 }
    }
}

impl Volumes {
    pub(super) async fn use_volumes(&self, pool: Pool, setting: &Setting, mut rng: Rng) -> Verdict {
        for _ in 0..setting.operations {
            while self.now.borrow().names.is_empty() && !self.next.borrow().is_empty() && setting.faults == Faults::None
            {
                pool.driver().progress().listen().await;
            }
            let chosen = rng.choice(self.now.borrow().names.values().copied());
            if let Some(key) = chosen {
                let size = self.now.borrow().volumes[&key].sectors;
                let requests: Vec<Request> = (0..rng.u8(1..6)).map(|_| Request::random(&mut rng, size)).collect();
                self.connect(key, &requests, &pool, setting).await?;
            }
            yield_now().await;
        }
        Ok(())
    }

    /// Attaches a volume, unless a command is in the way, and sends all `requests` at once.
    pub(super) async fn connect(&self, key: u64, requests: &[Request], pool: &Pool, setting: &Setting) -> Verdict {
        // A failed read may have kept the id out of a new volume's description.
        let Some(id) = self.now.borrow().volumes[&key].id.clone() else { return Ok(()) };
        let volume = match pool.attach(&format!("id:{id}"), Some("a client")).await {
            Ok(volume) => volume,
            Err(error) if matches!(error.kind(), ErrorKind::InUse | ErrorKind::NotFound) => return Ok(()),
            Err(error) => return setting.excuse("attach", &error).map(drop),
        };
        // After a command that would replace the volume has failed, the model does not know what it holds.
        let is_in_doubt = |model: &VolumeModel| {
            let keeps = |next: &Catalogue| {
                next.volumes
                    .get(&key)
                    .is_some_and(|next| Rc::ptr_eq(&next.log, &model.log) && next.sectors == model.sectors)
            };
            setting.faults != Faults::None && !self.next.borrow().iter().all(keeps)
        };
        let log = self
            .now
            .borrow()
            .volumes
            .get(&key)
            .filter(|model| model.copied.is_none() && !is_in_doubt(model))
            .map(|model| model.log.clone());
        let Some(log) = log else { return Ok(()) };
        let (volume, log) = (&volume, &*log);
        let sent = requests.iter().map(|request| async move {
            self.send(request, volume, log, setting)
                .await
                .map_err(|violation| format!("{}: {request:?}: {violation}", volume.name()))
        });
        join_all(sent).await.into_iter().collect()
    }

    async fn send(&self, request: &Request, volume: &Volume, log: &RefCell<Log>, setting: &Setting) -> Verdict {
        let (Request { command, sectors, fua }, bytes, sent) =
            (request.clone(), bytes_of(&request.sectors), self.tick());
        let stamp = if command == Command::Write { sent } else { 0 };
        let (changes, entry) = (!matches!(command, Command::Read | Command::Flush), log.borrow().writes.len());
        if changes {
            log.borrow_mut().writes.push(Write { sectors: sectors.clone(), stamp, answered: None, is_forced: false });
        }
        let data = if stamp == 0 { Buffer::default() } else { payload(stamp, sectors.clone())[..].into() };
        let operation = Operation { command, offset: bytes.start, length: (bytes.end - bytes.start) as u32, fua };
        trace(format_args!("{sent:x}: {} {request:?}", volume.name()));
        // A write that is dropped may or may not take effect, as one that fails.
        let Some(reply) = setting.patience(execute(volume, operation, &[], data, sent % 4 == 0)).await else {
            return Ok(());
        };
        trace(format_args!("{sent:x} ends: {reply:?}"));
        let mut log = log.borrow_mut();
        match reply {
            Reply::Data(data) => log.judge(sectors.start, &values_in(&data)?, |write| write.was_answered_by(sent))?,
            Reply::Failed(error) => {
                let failure = Failure::from_error(&error, false);
                match failure.code {
                    ErrorCode::NoSpace
                        if setting.explains(&failure.reason)
                            || command != Command::Flush && failure.reason.starts_with("the pool") =>
                    {
                        self.refusals.update(|count| count + 1)
                    }
                    ErrorCode::Io if setting.explains(&failure.reason) => {}
                    // The volume has shrunk meanwhile.
                    ErrorCode::Invalid if failure.reason.contains("past the size") => {}
                    _ => return Err(failure.reason),
                }
            }
            _ if command == Command::Flush => {
                log.flushed = log.flushed.max(sent);
                self.promise();
            }
            // On a full pool a TRIM may do nothing.
            _ if command == Command::Trim => {}
            _ => {
                (log.writes[entry].answered, log.writes[entry].is_forced) = (Some(self.tick()), fua);
                if fua {
                    self.promise();
                }
            }
        }
        Ok(())
    }
}
