//! Messages about clients. They are rate-limited, and written by a thread of their own, so that neither a
//! flood of errors nor a blocked log holds up requests.

use std::sync::OnceLock;
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, bounded};
use parking_lot::Mutex;

const WINDOW: Duration = Duration::from_secs(10);
const LINES_PER_WINDOW: u32 = 20;

/// Each topic has its own quota, so a client that sends nonsense cannot hide a full pool.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Topic {
    Connection,
    Refusal,
    BadRequest,
    NoSpace,
    Fault,
}

struct Quota {
    since: Option<Instant>,
    used: u32,
    withheld: u64,
}

enum Entry {
    Line(Topic, String),
    Mark(Sender<()>),
}

static QUOTAS: [Mutex<Quota>; 5] = [const { Mutex::new(Quota { since: None, used: 0, withheld: 0 }) }; 5];
static QUEUE: OnceLock<Sender<Entry>> = OnceLock::new();

pub(crate) fn start() -> std::io::Result<()> {
    let (sender, entries) = bounded(256);
    let write = |entry| match entry {
        Entry::Line(Topic::Connection, line) => tracing::info!("{line}"),
        Entry::Line(Topic::NoSpace | Topic::Fault, line) => tracing::error!("{line}"),
        Entry::Line(_, line) => tracing::warn!("{line}"),
        Entry::Mark(reached) => drop::<Sender<()>>(reached),
    };
    if QUEUE.set(sender).is_ok() {
        std::thread::Builder::new()
            .name("log".into())
            .spawn(move || entries.iter().for_each(write))
            .map_err(crate::runtime::no_thread)?;
    }
    Ok(())
}

/// Logs a line, unless its topic has had too many lately.
pub(crate) fn note(topic: Topic, text: std::fmt::Arguments<'_>) {
    let mut quota = QUOTAS[topic as usize].lock();
    if quota.since.is_none_or(|since| since.elapsed() > WINDOW) {
        (quota.since, quota.used) = (Some(Instant::now()), 0);
    }
    if quota.used == LINES_PER_WINDOW {
        quota.withheld += 1;
        return;
    }
    quota.used += 1;
    let (withheld, is_last) = (std::mem::take(&mut quota.withheld), quota.used == LINES_PER_WINDOW);
    drop(quota);
    // Clients choose parts of the text, and must not be able to forge lines.
    let mut line: String = text.to_string().chars().take(1000).map(|c| if c.is_control() { '?' } else { c }).collect();
    if withheld > 0 {
        line += &format!(" ({withheld} similar lines were left out)");
    } else if is_last {
        line += " (similar lines are left out for a few seconds)";
    }
    if let Some(queue) = QUEUE.get() {
        let _ = queue.try_send(Entry::Line(topic, line));
    }
}

/// Waits briefly for the queued lines to be written.
pub(crate) fn finish() {
    let (reached, wait) = bounded(0);
    if QUEUE.get().is_some_and(|queue| queue.try_send(Entry::Mark(reached)).is_ok()) {
        let _ = wait.recv_timeout(Duration::from_millis(200));
    }
}
