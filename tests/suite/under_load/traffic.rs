//! Batches of requests on several connections to one volume. An error means that the server is gone.

use std::io::{self, Read, Write};
use std::ops::Range;
use std::path::Path;

use fastrand::Rng;

use super::model::{Change, Doubts, Model};
use crate::support::nbd::{Client, FLUSH, FUA, NO_HOLE, READ, TRIM, WRITE, WRITE_ZEROES};
use crate::support::{BLOCK, GIB, noise};

/// The model's bytes lie in regions this long, which are far enough apart to give the map several levels.
const REGION: usize = 1 << 20;
const REGION_STARTS: [u64; 3] = [0, 3 * GIB - 5 * BLOCK, 2000 * GIB];
pub const LENGTH: usize = REGION * REGION_STARTS.len();
pub const VOLUME_SIZE: &str = "2T";
const CONNECTIONS: usize = 3;

struct Request {
    command: u16,
    flags: u16,
    range: Range<usize>,
    change: Option<Change>,
}

impl Request {
    fn random(random: &mut Rng) -> Self {
        let grain = [1, 512, 4096, 4096, BLOCK as usize][random.usize(..5)];
        let longest = [700, 16 << 10, 160 << 10][random.usize(..3)];
        let length = random.usize(1..=longest).next_multiple_of(grain);
        let start = random.usize(..REGION_STARTS.len()) * REGION + random.usize(..=REGION - length) / grain * grain;
        let command = [READ, READ, READ, WRITE, WRITE, WRITE, WRITE, TRIM, TRIM, WRITE_ZEROES][random.usize(..10)];
        let bytes = if command == WRITE { noise(random.u64(..), length) } else { vec![0; length] };
        let mut flags = if command != READ && random.usize(..12) == 0 { FUA } else { 0 };
        flags |= if command == WRITE_ZEROES && random.bool() { NO_HOLE } else { 0 };
        let change = (command != READ).then_some(Change { offset: start, bytes });
        Self { command, flags, range: start..start + length, change }
    }

    fn plain(command: u16, range: Range<usize>) -> Self {
        Self { command, flags: 0, range, change: None }
    }

    /// A write that starts where this one ends, so that both are in one sector or block at once.
    fn neighbour(&self, random: &mut Rng) -> Option<Self> {
        let range = self.range.end..self.range.end + random.usize(1..5000);
        let change = Some(Change { offset: range.start, bytes: noise(random.u64(..), range.len()) });
        (self.range.start / REGION == range.end / REGION).then_some(Self { command: WRITE, flags: 0, range, change })
    }
}

/// No request in it shares a byte with another.
fn batch(random: &mut Rng) -> Vec<Request> {
    let mut batch: Vec<Request> = Vec::new();
    for _ in 0..random.usize(1..12) {
        let neighbour = batch.last().filter(|_| random.usize(..3) == 0).and_then(|last| last.neighbour(random));
        let new = neighbour.unwrap_or_else(|| Request::random(random));
        if batch.iter().all(|old| old.range.end <= new.range.start || new.range.end <= old.range.start) {
            batch.push(new);
        }
    }
    if random.usize(..5) == 0 {
        batch.insert(random.usize(..=batch.len()), Request::plain(FLUSH, 0..0));
    }
    batch
}

pub struct Traffic(Vec<Client>);

impl Traffic {
    pub fn connect(socket: &Path, name: &str) -> Self {
        Self((0..CONNECTIONS).map(|_| Client::simple(socket, name)).collect())
    }

    /// Sends all of `requests`, and then passes each answer's data to `answered`.
    fn exchange(&mut self, requests: &[Request], mut answered: impl FnMut(&Request, Vec<u8>)) -> io::Result<()> {
        let mut awaited = Vec::new();
        for (number, request) in requests.iter().enumerate() {
            let Request { command, flags, range, change } = request;
            let (client, offset) = (
                &mut self.0[number % CONNECTIONS],
                REGION_STARTS[range.start / REGION] + (range.start % REGION) as u64,
            );
            let header = client.header(*command, *flags, offset, range.len() as u32);
            let payload = change.as_ref().filter(|_| *command == WRITE).map_or(&[][..], |change| &change.bytes);
            client.stream.write_all(&[&header, payload].concat())?;
            awaited.push((number % CONNECTIONS, header[8..16].to_vec(), request));
        }
        while let Some(&(connection, ..)) = awaited.first() {
            let (stream, mut head) = (&mut self.0[connection].stream, [0; 16]);
            stream.read_exact(&mut head)?;
            let found = awaited.iter().position(|(on, cookie, _)| *on == connection && *cookie == head[8..]);
            let request = awaited.remove(found.expect("a stray cookie")).2;
            assert_eq!(head[4..8], [0; 4], "command {} at {:?} failed", request.command, request.range);
            let mut data = vec![0; if request.command == READ { request.range.len() } else { 0 }];
            stream.read_exact(&mut data)?;
            answered(request, data);
        }
        Ok(())
    }

    /// Runs a random batch, and adds to `watched` what the volume may have held meanwhile.
    pub fn run_batch(&mut self, random: &mut Rng, model: &mut Model, watched: &mut Doubts) -> io::Result<()> {
        let batch = batch(random);
        let changes = || batch.iter().filter_map(|request| request.change.as_ref());
        let mut in_flight = Doubts::during(&model.content, changes());
        watched.add(&in_flight);
        model.doubts.add(&in_flight);
        changes().for_each(|change| model.apply(change));
        self.exchange(&batch, |request, data| match (request.command, &request.change) {
            (READ, _) => assert!(data == model.content[request.range.clone()], "{} at {:?}", model.name, request.range),
            (FLUSH, _) => model.doubts = in_flight.clone(),
            (_, Some(change)) if request.flags & FUA != 0 => {
                in_flight.confirm(change);
                model.doubts.confirm(change);
            }
            _ => {}
        })
    }

    pub fn read_all(&mut self) -> io::Result<Vec<u8>> {
        let reads: Vec<_> =
            (0..LENGTH).step_by(REGION).map(|start| Request::plain(READ, start..start + REGION)).collect();
        let mut content = vec![0; LENGTH];
        self.exchange(&reads, |request, data| content[request.range.clone()].copy_from_slice(&data))?;
        Ok(content)
    }
}
