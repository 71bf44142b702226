//! Running programs, and judging how they ended.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::{Duration, Instant};

pub const BINARY: &str = env!("CARGO_BIN_EXE_softpool");

/// The binary under test, unaware of any service manager above the tests.
pub fn softpool() -> Command {
    let mut command = Command::new(BINARY);
    command.env_remove("NOTIFY_SOCKET").env_remove("JOURNAL_STREAM").stdin(Stdio::null());
    command
}

/// A program from tests/tools.
pub fn tool(name: &str) -> Command {
    Command::new(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/tools").join(name))
}

/// Polls `condition`, and fails the test after a minute.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Ways to run a command to its end.
pub trait Run {
    /// Must succeed. Returns stdout.
    fn bytes(&mut self) -> Vec<u8>;
    /// Must succeed with `input` on a pipe. Returns stdout.
    fn fed(&mut self, input: &[u8]) -> Vec<u8>;
    /// Must exit with `code`, one line on stderr and nothing on stdout. Returns the line.
    fn fails_with(&mut self, code: i32) -> String;

    /// Must succeed. Returns stdout.
    #[track_caller]
    fn succeeds(&mut self) -> String {
        String::from_utf8(self.bytes()).unwrap()
    }

    /// Must exit with 1 and one line on stderr. Returns the line.
    #[track_caller]
    fn fails(&mut self) -> String {
        self.fails_with(1)
    }
}

#[track_caller]
fn stdout_of(command: &Command, output: std::io::Result<Output>) -> Vec<u8> {
    let Output { status, stdout, stderr } = output.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let tail = String::from_utf8_lossy(&stdout[stdout.len().saturating_sub(8000)..]);
    assert!(status.success(), "{command:?}: {status}\n{tail}\n{}", String::from_utf8_lossy(&stderr));
    stdout
}

impl Run for Command {
    #[track_caller]
    fn bytes(&mut self) -> Vec<u8> {
        let output = self.output();
        stdout_of(self, output)
    }

    #[track_caller]
    fn fed(&mut self, input: &[u8]) -> Vec<u8> {
        let mut child = self.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut pipe = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            scope.spawn(move || pipe.write_all(input));
            child.wait_with_output()
        });
        stdout_of(self, output)
    }

    #[track_caller]
    fn fails_with(&mut self, code: i32) -> String {
        let output = self.output().unwrap();
        let message = String::from_utf8(output.stderr).unwrap();
        assert_eq!(output.status.code(), Some(code), "{self:?}: {message}");
        assert_eq!(message.lines().count(), 1, "{self:?}: {message}");
        assert_eq!(String::from_utf8_lossy(&output.stdout), "", "{self:?}");
        message
    }
}
