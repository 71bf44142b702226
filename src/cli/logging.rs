//! Logs on stderr: one line each, in the form that suits the reader.

use std::fmt;
use std::io::{self, Write};

use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use super::text::printable;

enum Style {
    /// A syslog priority and no time: the journal adds that.
    Journal,
    Timed,
    Brief,
    /// Through syslog(3), for a server that has no stderr.
    Syslog,
}

/// Who reads the log.
pub(super) enum Reader {
    User,
    Operator,
    Syslog,
}

/// The variable alone proves nothing, since children inherit it.
fn stderr_is_journal() -> bool {
    let stream = std::env::var("JOURNAL_STREAM");
    nix::sys::stat::fstat(io::stderr()).is_ok_and(|file| stream == Ok(format!("{}:{}", file.st_dev, file.st_ino)))
}

#[allow(unsafe_code)]
fn to_syslog(priority: i32, line: &str) {
    let line = std::ffi::CString::new(line).unwrap_or_default();
    // SAFETY: the format takes one string, which ends in a NUL.
    unsafe { libc::syslog(libc::LOG_DAEMON | priority, c"%s".as_ptr(), line.as_ptr()) };
}

pub(super) fn start(reader: Reader) {
    let usual = if matches!(reader, Reader::User) { LevelFilter::WARN } else { LevelFilter::INFO };
    let style = match reader {
        Reader::Syslog => Style::Syslog,
        _ if stderr_is_journal() => Style::Journal,
        Reader::Operator => Style::Timed,
        Reader::User => Style::Brief,
    };
    let level = std::env::var("SOFTPOOL_LOG").ok().and_then(|level| level.parse().ok()).unwrap_or(usual);
    let builder = tracing_subscriber::fmt().with_max_level(level).with_writer(io::stderr).log_internal_errors(false);
    let _ = builder.event_format(style).try_init();
}

/// The error that ends the process.
pub(super) fn last_word(line: &str) {
    let line = format!("{}{}\n", if stderr_is_journal() { "<3>" } else { "" }, printable(line));
    let _ = io::stderr().write_all(line.as_bytes());
}

impl<S, N> FormatEvent<S, N> for Style
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, context: &FmtContext<S, N>, mut writer: Writer, event: &Event) -> fmt::Result {
        let mut message = String::new();
        context.format_fields(Writer::new(&mut message), event)?;
        let (priority, word) = match *event.metadata().level() {
            Level::ERROR => (3, "error: "),
            Level::WARN => (4, "warning: "),
            Level::INFO => (6, ""),
            _ => (7, "debug: "),
        };
        match self {
            Self::Journal => write!(writer, "<{priority}>")?,
            Self::Timed => {
                SystemTime.format_time(&mut writer)?;
                write!(writer, " {word}")?;
            }
            Self::Brief => write!(writer, "softpool: {word}")?,
            Self::Syslog => {
                to_syslog(priority, &printable(&message));
                return Ok(());
            }
        }
        writeln!(writer, "{}", printable(&message))
    }
}
