//! Manual pages and shell completions, made from the command line's own grammar.

use std::path::Path;

use clap::CommandFactory;
use clap_complete::Shell;

use super::args::Cli;
use super::failure::{About, Outcome};
use super::output::Output;

pub(super) fn completions(shell: Shell, output: Output) -> Outcome {
    // The generator panics if a write fails, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "softpool", &mut script);
    output.write(|stdout| stdout.write_all(&script)).map(drop)
}

pub(super) fn pages(folder: &Path) -> Outcome {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), folder))
        .about(folder.display())
}
