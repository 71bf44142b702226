//! Reading a whole disk in order, while several threads fetch and decompress what comes next.

use std::collections::VecDeque;
use std::io;
use std::num::NonZero;

use crossbeam::channel::{Receiver, Sender, bounded, unbounded};

use super::chain::Chain;
use super::run::{Fetcher, Run};
use crate::runtime::no_thread;

/// Data starts and ends at multiples of this, which is what a pool allocates.
const GRAIN: u64 = 64 << 10;
/// One job's most. No cluster is larger.
const WINDOW: u64 = 2 << 20;
const MOST_THREADS: usize = 8;

pub(crate) enum Part<'a> {
    Data(&'a [u8]),
    Zeroes(u64),
}

struct Job {
    runs: Vec<Run>,
    buffer: Vec<u8>,
    done: Sender<io::Result<Vec<u8>>>,
}

enum Planned {
    /// With its length.
    Data(Receiver<io::Result<Vec<u8>>>, usize),
    Zeroes(u64),
}

pub(crate) struct Reader {
    chain: Chain,
    /// How much of the disk has been planned.
    position: u64,
    jobs: Sender<Job>,
    planned: VecDeque<Planned>,
    depth: usize,
    current: Vec<u8>,
    spare: Vec<Vec<u8>>,
}

fn work(mut fetcher: Fetcher, jobs: Receiver<Job>) {
    for Job { runs, mut buffer, done } in jobs {
        buffer.resize(WINDOW as usize, 0);
        let fetched = runs.iter().try_fold(0, |at, run| {
            fetcher.fetch(&run.content, &mut buffer[at..][..run.length as usize]).map(|()| at + run.length as usize)
        });
        _ = done.send(fetched.map(|_| buffer));
    }
}

impl Reader {
    pub fn new(chain: Chain) -> io::Result<Self> {
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get).min(MOST_THREADS);
        let (jobs, queue) = unbounded();
        for _ in 0..threads {
            let (fetcher, queue) = (Fetcher::new()?, queue.clone());
            std::thread::Builder::new().name("reader".into()).spawn(|| work(fetcher, queue)).map_err(no_thread)?;
        }
        let (planned, depth) = (VecDeque::new(), 2 * threads + 2);
        Ok(Self { chain, position: 0, jobs, planned, depth, current: Vec::new(), spare: Vec::new() })
    }

    pub fn next(&mut self) -> io::Result<Option<Part<'_>>> {
        while self.planned.len() < self.depth && self.position < self.chain.size {
            self.plan()?;
        }
        Ok(match self.planned.pop_front() {
            None => None,
            Some(Planned::Zeroes(length)) => Some(Part::Zeroes(length)),
            Some(Planned::Data(done, length)) => {
                self.spare.push(std::mem::replace(&mut self.current, done.recv().map_err(io::Error::other)??));
                Some(Part::Data(&self.current[..length]))
            }
        })
    }

    /// Goes on to the end of the window, or to where data and whole grains of zeroes meet.
    fn plan(&mut self) -> io::Result<()> {
        let (start, size, mut runs) = (self.position, self.chain.size, Vec::<Run>::new());
        let end = size.min((start + 1).next_multiple_of(WINDOW));
        while self.position < end {
            let mut run = self.chain.run_at(self.position, size - self.position)?;
            if run.is_zeroes() && run.length >= GRAIN && self.position.is_multiple_of(GRAIN) {
                if runs.iter().all(Run::is_zeroes) {
                    self.position += run.length - run.length % GRAIN;
                }
                break;
            }
            run.length = run.length.min(end - self.position);
            self.position += run.length;
            match runs.last_mut() {
                Some(last) if last.continues_in(&run) => last.length += run.length,
                _ => runs.push(run),
            }
        }
        let length = self.position - start;
        if !runs.iter().all(Run::is_zeroes) {
            let (done, result) = bounded(1);
            let job = Job { runs, buffer: self.spare.pop().unwrap_or_default(), done };
            self.jobs.send(job).map_err(|_| io::ErrorKind::BrokenPipe)?;
            self.planned.push_back(Planned::Data(result, length as usize));
        } else if let Some(Planned::Zeroes(earlier)) = self.planned.back_mut() {
            *earlier += length;
        } else {
            self.planned.push_back(Planned::Zeroes(length));
        }
        Ok(())
    }
}
