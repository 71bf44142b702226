//! The command line.

mod args;
mod attach;
mod attached;
mod call;
mod containers;
mod end;
mod export;
mod failure;
mod files;
mod fill;
mod import;
mod interrupt;
mod logging;
mod manual;
mod mount;
mod mounted;
mod output;
mod pools;
mod programs;
mod prune;
mod replicate;
mod resize;
mod retention;
mod served;
mod source;
mod ssh;
mod stock;
mod streams;
mod target;
mod text;
mod top;
mod transfer;
mod volumes;

use std::io::Write;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{CommandFactory, FromArgMatches};

use args::{Cli, Verb};
use failure::{Failure, Outcome};
use logging::Reader;
use output::Output;

use crate::volume::Removal;

const WRONG_USAGE: u8 = 2;

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    if let Some((name, program)) = programs::called_for() {
        logging::start(Reader::User);
        return conclude(name, program());
    }
    let parsed = Cli::command().try_get_matches().and_then(|matches| {
        Ok((Cli::from_arg_matches(&matches)?.validated()?, matches.subcommand_name().unwrap_or_default().to_owned()))
    });
    let (cli, verb) = match parsed {
        Ok(parsed) => parsed,
        Err(error) => return explain_usage(&error),
    };
    logging::start(match &cli.verb {
        Verb::Serve(arguments) if arguments.background => Reader::Syslog,
        Verb::Serve(_) => Reader::Operator,
        _ => Reader::User,
    });
    conclude(&format!("softpool {verb}"), run(cli.verb, Output { json: cli.json }))
}

fn conclude(command: &str, outcome: Outcome) -> ExitCode {
    interrupt::obey_if_pending();
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(Failure(message)) => {
            logging::last_word(&format!("{command}: {message}"));
            ExitCode::FAILURE
        }
    }
}

fn explain_usage(error: &clap::Error) -> ExitCode {
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        let _ = error.print();
        return ExitCode::from(if error.use_stderr() { WRONG_USAGE } else { 0 });
    }
    let text = error.render().to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n").filter(|part| !part.starts_with("For more"));
    let parts: Vec<_> = paragraphs.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    let line = parts.join("; ").replace("Usage:", "usage:");
    let _ = writeln!(std::io::stderr(), "softpool: {}; see --help", text::printable(&line));
    ExitCode::from(WRONG_USAGE)
}

fn run(verb: Verb, output: Output) -> Outcome {
    match verb {
        Verb::Init { pool, size, force } => pools::init(&pool, size, force, output),
        Verb::Serve(arguments) => pools::serve(*arguments),
        Verb::Create(create) => volumes::create(create, output),
        Verb::List { at, folder, label } => volumes::list(&at.pool, folder, label, output),
        Verb::Status { at } => pools::status(&at.pool, output),
        Verb::Top { at, interval, count } => top::run(&at.pool, interval, count, output),
        Verb::Attach(attach) => attach::attach(attach, output),
        Verb::Detach(detach) => attach::detach(detach, output),
        Verb::Mount(mount) => mount::run(mount, output),
        Verb::Umount { folder } => mount::umount(&folder, output),
        Verb::Remove { at, names, snapshots, recursive, dry_run } => {
            volumes::remove(&at.pool, Removal { names, snapshots, recursive, dry_run }, output)
        }
        Verb::Rename { at, old, new } => volumes::rename(&at.pool, old, new, output),
        Verb::Link { at, name, alias } => volumes::link(&at.pool, name, alias, output),
        Verb::Label { at, name, set, unset } => volumes::label(&at.pool, name, set, unset, output),
        Verb::Mark(mark) => volumes::mark(mark, output),
        Verb::Resize(resize) => resize::run(resize, output),
        Verb::Grow { at, size } => pools::grow(&at.pool, size, output),
        Verb::Upgrade { at } => pools::upgrade(&at.pool, output),
        Verb::Snapshot { at, name, no_freeze } => {
            volumes::snapshot(&at.pool, retention::tagged(name), no_freeze, output)
        }
        Verb::Revert { at, name } => volumes::revert(&at.pool, name, output),
        Verb::Clone(clone) => volumes::clone(clone, output),
        Verb::Diff { at, a, b } => volumes::diff(&at.pool, a, b, output),
        Verb::Owners { at, offset, length } => pools::owners(&at.pool, offset, length, output),
        Verb::Import(import) => import::run(import, output),
        Verb::Export { at, name, file, format } => export::run(&at.pool, name, &file, format, output),
        Verb::Send(send) => transfer::send(send, output),
        Verb::Receive(receive) => transfer::receive(receive, output),
        Verb::Replicate(replicate) => replicate::run(replicate, output),
        Verb::Relay { at } => ssh::relay(&at.pool),
        Verb::Prune(prune) => prune::run(prune, output),
        Verb::Files(verb) => files::run(verb, output),
        Verb::Check { at, repair } => pools::check(&at.pool, repair, output),
        Verb::Scrub { at } => pools::scrub(&at.pool, output),
        Verb::Completions { shell } => manual::completions(shell, output),
        Verb::Manual { folder } => manual::pages(&folder),
    }
}
