//! Starting a server for a pool that has none.

use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{ChildStdin, Command, Stdio};

use super::tag::place_of;
use crate::commands::{Launch, claim_launch};
use crate::server::pool_named_in;
use crate::{Error, ErrorKind, Location, Result};

/// A background server stays at least until this is dropped.
pub(crate) struct Started {
    _stdin: Option<ChildStdin>,
    _right: Option<Launch>,
}

fn has_systemd() -> bool {
    Path::new("/run/systemd/system").exists() && nix::unistd::geteuid().is_root()
}

/// The packaged service whose settings name `pool`.
pub(crate) fn service_of(pool: &Location) -> Option<String> {
    let (place, files) = (place_of(pool), std::fs::read_dir("/etc/softpool").ok()?);
    files.flatten().find_map(|file| {
        let name = file.file_name().into_string().ok()?.strip_suffix(".toml")?.to_owned();
        let unit = if name == "softpool" { "softpool.service".into() } else { format!("softpool@{name}.service") };
        (place_of(&pool_named_in(&file.path()).ok()?) == place).then_some(unit)
    })
}

/// Starts the pool's service if it has one, which another server would lock out, or else a server in the background.
pub(crate) fn start_server(pool: &Location) -> Result<Started> {
    if let Some(unit) = has_systemd().then(|| service_of(pool)).flatten() {
        let output = Command::new("systemctl").args(["start", "--", &unit]).stdin(Stdio::null()).output()?;
        let failure =
            || Error::new(ErrorKind::Io, format!("its service does not start; see `systemctl status {unit}`"));
        return output.status.success().then_some(Started { _stdin: None, _right: None }).ok_or_else(failure);
    }
    let Some(right) = claim_launch(pool)? else { return Ok(Started { _stdin: None, _right: None }) };
    let program = std::env::current_exe()?;
    // In a scope of its own it outlasts the caller's session or service. With no dependencies it outlasts the
    // unmounts of a shutdown too.
    let mut scoped = Command::new("systemd-run");
    scoped.args(["--quiet", "--scope", "--collect", "--description=softpool server for attached devices"]);
    scoped.args(["--property=DefaultDependencies=no", "--"]).arg(&program);
    let stdin = match has_systemd().then(|| spawn(scoped, pool)) {
        Some(Ok(stdin)) => stdin,
        _ => spawn(Command::new(program), pool)?,
    };
    Ok(Started { _stdin: stdin, _right: Some(right) })
}

#[allow(unsafe_code)]
fn spawn(mut command: Command, pool: &Location) -> Result<Option<ChildStdin>> {
    let pool = match pool {
        Location::Path(path) => std::path::absolute(path)?.into_os_string(),
        _ => pool.to_string().into(),
    };
    command.args(["serve", "--background"]).arg(&pool).current_dir("/");
    command.env_remove("NOTIFY_SOCKET").env_remove("WATCHDOG_USEC").env_remove("LISTEN_FDS");
    let detach = || {
        // SAFETY: it only marks what the caller's shell has left open, such as a job's lock or pipe, to be closed.
        unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_CLOEXEC) };
        nix::unistd::setsid().map(drop).map_err(io::Error::from)
    };
    // SAFETY: `detach` makes two system calls, and allocates nothing.
    let mut child = unsafe { command.pre_exec(detach) }
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()?;
    let mut said = Vec::new();
    child.stderr.take().map(|mut stderr| stderr.read_to_end(&mut said)).transpose()?;
    if said.is_empty() {
        return Ok(child.stdin.take());
    }
    child.wait()?;
    let said = String::from_utf8_lossy(&said);
    let cause = said.trim().trim_start_matches("softpool serve: ").trim_start_matches(&format!("{}: ", pool.display()));
    Err(Error::new(ErrorKind::Io, cause))
}
