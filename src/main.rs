//! The `softpool` command.

fn main() -> std::process::ExitCode {
    softpool::cli::main()
}
