//! The command line. Each command is a file with its `Args` and a `run`.

mod code_args;
mod generate;
mod output;
mod plan;
mod size;

use std::process::ExitCode;

use clap::Parser;

/// How a command ended: an exit code, or an error that names the cause and the next step.
type Outcome = Result<ExitCode, Failure>;
type Failure = Box<dyn std::error::Error>;

const SUCCESS: ExitCode = ExitCode::SUCCESS;

/// One directory over several disks, any few of which may fail
#[derive(Parser)]
#[command(name = "plyfs", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Plan(plan::Args),
    #[command(hide = true)]
    Generate(generate::Args),
}

/// The whole of the `plyfs` program.
pub fn run() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Plan(args) => plan::run(args),
        Command::Generate(args) => generate::run(args),
    };
    match (outcome, output::write_error()) {
        (Ok(code), None) => return code,
        (Ok(_), Some(error)) => output::error(format_args!("cannot write the output: {error}")),
        (Err(error), _) => output::error(error),
    }
    ExitCode::FAILURE
}
