//! Jobs on a few threads, with their results in order.
//!
//! A lane ends all of a job's I/O before it waits for anything else. So however slow the other end of a stream is,
//! no future of the engine stands still while it does work for others.

use std::thread;
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, Sender, bounded};

use super::pace::Pace;
use crate::runtime::no_thread;
use crate::{Error, ErrorKind, Result};

/// One runs while the next waits.
const JOBS_PER_LANE: usize = 2;

struct Lane<J, R> {
    jobs: Sender<J>,
    results: Receiver<(Result<R>, Duration)>,
}

fn crashed<E>(_: E) -> Error {
    Error::new(ErrorKind::Closed, "a thread of the transfer crashed")
}

/// `produce` hands out jobs, and `consume` gets their results. Each lane keeps one `S` for all of its `work`.
pub(super) fn in_lanes<S: Default, J: Send, R: Send>(
    mut pace: Pace,
    produce: impl FnOnce(&mut dyn FnMut(J) -> Result<()>) -> Result<()>,
    work: impl Fn(&mut S, J) -> Result<R> + Sync,
    mut consume: impl FnMut(R) -> Result<()>,
) -> Result<()> {
    // Lanes mostly wait for the device, so even one core has use for several.
    let (width, work) = (thread::available_parallelism().map_or(1, usize::from).clamp(4, 8), &work);
    thread::scope(|scope| {
        let (mut lanes, mut running) = (Vec::<Lane<J, R>>::new(), 0..0);
        let mut finish = |lane: &Lane<J, R>| {
            let (result, took) = lane.results.recv().map_err(crashed)?;
            consume(result?).map(|()| took)
        };
        produce(&mut |job| {
            let most = if pace.is_crowded() { 1 } else { width * JOBS_PER_LANE };
            while running.len() >= most {
                pace.rest_after(finish(&lanes[running.start % width])?);
                running.start += 1;
            }
            if lanes.len() < width {
                let ((jobs, inbox), (outbox, results)) = (bounded(JOBS_PER_LANE), bounded(JOBS_PER_LANE));
                let serve = move || {
                    let mut state = S::default();
                    let _ = inbox.iter().try_for_each(|job| {
                        let start = Instant::now();
                        outbox.send((work(&mut state, job), start.elapsed())).map_err(drop)
                    });
                };
                thread::Builder::new().name("stream".into()).spawn_scoped(scope, serve).map_err(no_thread)?;
                lanes.push(Lane { jobs, results });
            }
            running.end += 1;
            lanes[(running.end - 1) % width].jobs.send(job).map_err(crashed)
        })?;
        running.try_for_each(|job| finish(&lanes[job % width]).map(drop))
    })
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    /// How many jobs were at work as each one began, in the order of the results.
    fn overlaps(pace: Pace) -> Vec<usize> {
        let (at_work, mut seen) = (AtomicUsize::new(0), Vec::new());
        let work = |(): &mut (), job: usize| {
            let overlap = at_work.fetch_add(1, SeqCst) + 1;
            thread::sleep(Duration::from_millis(20 - job as u64 % 4 * 3));
            at_work.fetch_sub(1, SeqCst);
            Ok((job, overlap))
        };
        let keep = |(job, overlap)| {
            assert_eq!(job, seen.len());
            seen.push(overlap);
            Ok(())
        };
        in_lanes(pace, |submit| (0..64).try_for_each(submit), work, keep).unwrap();
        assert_eq!(seen.len(), 64);
        seen
    }

    #[test]
    fn jobs_overlap_unless_clients_are_at_work() {
        assert!(overlaps(Pace::beside(&|| 7))[56..].iter().any(|&overlap| overlap > 1));
        let requests = Cell::new(0);
        assert_eq!(overlaps(Pace::beside(&|| requests.replace(requests.get() + 1)))[56..], [1; 8]);
    }

    #[test]
    fn a_failure_ends_the_jobs() {
        let work = |(): &mut (), job: u64| if job == 9 { Err(crashed(())) } else { Ok(()) };
        assert!(in_lanes(Pace::default(), |submit| (0..).try_for_each(submit), work, Ok).is_err());
    }
}
