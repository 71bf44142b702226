//! The command line.

use std::process::ExitCode;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    clap::Command::new("softpool").version(env!("CARGO_PKG_VERSION")).arg_required_else_help(true).get_matches();
    ExitCode::SUCCESS
}
