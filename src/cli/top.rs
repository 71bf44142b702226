//! `top`: a server's I/O, as the difference between two of its reports.

use std::collections::HashMap;
use std::io::{self, IsTerminal};
use std::time::{Duration, Instant, SystemTime};

use serde::Serialize;

use super::call::ask;
use super::failure::{About, Outcome};
use super::output::Output;
use super::text::{printable, size, table};
use crate::commands::pools::{Status, StatusReport};
use crate::device::Location;
use crate::export::ActivityReport;

const HOME: &str = "\x1b[H";
const CLEAR_REST_OF_LINE: &str = "\x1b[K";
const CLEAR_BELOW: &str = "\x1b[J";

/// Counts are per second.
#[derive(Serialize)]
struct Rates {
    name: String,
    id: String,
    connections: usize,
    reads: f64,
    writes: f64,
    flushes: f64,
    read_bytes: f64,
    written_bytes: f64,
    errors: f64,
    latency_seconds: f64,
}

fn rates(before: &ActivityReport, after: &ActivityReport, seconds: f64) -> Vec<Rates> {
    let earlier: HashMap<_, _> = before.volumes.iter().map(|volume| (&volume.id, &volume.totals)).collect();
    let mut all = Vec::new();
    for volume in &after.volumes {
        let counts = [Some(&volume.totals), earlier.get(&volume.id).copied()].map(|totals| {
            totals.map_or([0; 7], |totals| {
                let (read, write, flush) = (&totals.read, &totals.write, &totals.flush);
                let waited = read.nanoseconds.wrapping_add(write.nanoseconds).wrapping_add(flush.nanoseconds);
                [read.requests, write.requests, flush.requests, read.bytes, write.bytes, totals.errors, waited]
            })
        });
        // A restart sets the totals back.
        let [reads, writes, flushes, read_bytes, written_bytes, errors, waited] =
            std::array::from_fn(|index| counts[0][index].saturating_sub(counts[1][index]) as f64 / seconds);
        let requests = reads + writes + flushes;
        if requests > 0.0 || volume.connections > 0 {
            let (name, id, connections) = (volume.name.clone(), volume.id.clone(), volume.connections);
            let latency_seconds = if requests > 0.0 { waited / requests / 1e9 } else { 0.0 };
            all.push(Rates {
                name,
                id,
                connections,
                reads,
                writes,
                flushes,
                read_bytes,
                written_bytes,
                errors,
                latency_seconds,
            });
        }
    }
    all.sort_by(|a, b| (b.reads + b.writes).total_cmp(&(a.reads + a.writes)));
    all
}

fn screen(pool: &Location, now: &StatusReport, rates: &[Rates]) -> String {
    let state = match (&now.activity, &now.pool.read_only) {
        (None, _) => "no server".into(),
        (_, Some(why)) => format!("read-only: {why}"),
        (Some(activity), None) => format!("connections: {}", activity.clients.len()),
    };
    let summary = format!("{pool}: {} of {} used; {state}", size(now.pool.used), size(now.pool.size));
    let row = |each: &Rates| {
        let [reads, writes, flushes, errors] =
            [each.reads, each.writes, each.flushes, each.errors].map(|rate| format!("{rate:.0}"));
        let [read, written] = [each.read_bytes, each.written_bytes].map(|rate| size(rate as u64));
        let latency = format!("{:.2} ms", each.latency_seconds * 1e3);
        [each.name.clone(), reads, writes, flushes, read, written, latency, errors]
    };
    let headings = ["VOLUME", ">READS/s", ">WRITES/s", ">FLUSH/s", ">READ/s", ">WRITTEN/s", ">LATENCY", ">ERR/s"];
    format!("{}\n\n{}", printable(&summary), table(headings, rates.iter().map(row)))
}

/// Draws over the last screen, cut to the terminal's size.
fn redrawn(screen: &str) -> String {
    let (height, width) = console::Term::stdout().size();
    let lines = screen.lines().take(usize::from(height).saturating_sub(1));
    let fit = |line| console::truncate_str(line, usize::from(width).saturating_sub(1), "");
    let body: String = lines.map(|line| format!("{}{CLEAR_REST_OF_LINE}\n", fit(line))).collect();
    format!("{HOME}{body}{CLEAR_BELOW}")
}

pub(super) fn run(pool: &Location, interval: Duration, count: Option<u64>, output: Output) -> Outcome {
    let live = io::stdout().is_terminal() && !output.json;
    let first = ask(pool, Status)?.activity;
    let mut before = first.ok_or("no server has it open; start one with `softpool serve`").about(pool)?;
    let mut last = Instant::now();
    for _ in 0..count.unwrap_or(if live { u64::MAX } else { 1 }) {
        std::thread::sleep(interval);
        let now = ask(pool, Status)?;
        let seconds = std::mem::replace(&mut last, Instant::now()).elapsed().as_secs_f64();
        let rates = now.activity.as_ref().map(|after| rates(&before, after, seconds)).unwrap_or_default();
        let is_read = output.write(|stdout| match (output.json, live) {
            (true, _) => writeln!(stdout, "{}", serde_json::to_string(&rates)?),
            (false, true) => write!(stdout, "{}", redrawn(&screen(pool, &now, &rates))),
            (false, false) => writeln!(stdout, "{}", screen(pool, &now, &rates)),
        })?;
        if !is_read {
            break;
        }
        before = now.activity.unwrap_or_default();
    }
    Ok(())
}

/// The connections, for `status`.
pub(super) fn clients_table(activity: &ActivityReport) -> String {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let rows = activity.clients.iter().map(|each| {
        let mode = format!("{}{}", if each.read_only { "ro" } else { "rw" }, if each.tls { ", TLS" } else { "" });
        let age = now.saturating_sub(each.since);
        let age = format!("{}:{:02}:{:02}", age / 3600, age / 60 % 60, age % 60);
        [
            each.client.clone(),
            each.volume.clone(),
            mode,
            age,
            size(each.totals.read.bytes),
            size(each.totals.write.bytes),
        ]
    });
    table(["CLIENT", "VOLUME", "MODE", ">CONNECTED", ">READ", ">WRITTEN"], rows)
}
