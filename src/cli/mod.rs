//! The command line. Each command is a file with a `run`; the other files are what they share.

mod add;
mod check;
mod code_args;
mod create;
mod demo;
mod disk_list;
mod extract;
mod forget;
mod generate;
mod generator;
mod helpers;
mod job;
mod mount;
mod mount_options;
mod mounted;
mod offline;
mod output;
mod pace;
mod plan;
mod pool_file;
mod progress;
mod recode;
mod remount;
mod remove;
mod replace;
mod scrub;
mod size;
mod status;
mod sync;
mod time;
mod unmount;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use mounted::PoolArg;
use status::Verdict;
#[cfg(test)]
pub use status::advice::next_steps;

/// How a command ended: an exit code, or an error that names the cause and the next step.
type Outcome = Result<ExitCode, Failure>;
type Failure = Box<dyn std::error::Error>;

const SUCCESS: ExitCode = ExitCode::SUCCESS;
const BAD_USAGE: u8 = 2;

const EXAMPLES: &str = "\
Examples:
  plyfs demo
  plyfs create /mnt/disk*/tank
  plyfs mount /mnt/disk*/tank /srv/tank
  plyfs status /srv/tank";

/// One directory over several disks, any few of which may fail
#[derive(Parser)]
#[command(name = "plyfs", version, max_term_width = 100, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Try a throwaway pool: write files, pull disks, read, repair
    #[command(after_help = "It needs 1 GiB free in $TMPDIR.\n\nExample:\n  plyfs demo")]
    Demo,
    Plan(plan::Args),
    Create(create::Args),
    Mount(mount::Args),
    /// Return once all that was written is durable, as sync(1) does only with -o syncfs
    #[command(after_help = "Example:\n  plyfs sync /srv/tank")]
    Sync(PoolArg),
    /// Unmount a pool; returns once all is durable and the disks are free
    #[command(visible_alias = "umount", after_help = "Example:\n  plyfs unmount /srv/tank")]
    Unmount(PoolArg),
    Status(status::Args),
    Scrub(scrub::Args),
    Replace(replace::Args),
    Add(add::Args),
    Remove(remove::Args),
    Recode(recode::Args),
    /// Halt rebuilds, scrubs and moves
    #[command(after_help = "Example:\n  plyfs pause /srv/tank")]
    Pause(PoolArg),
    /// Go on after a pause
    #[command(after_help = "Example:\n  plyfs resume /srv/tank")]
    Resume(PoolArg),
    /// Limit the speed of rebuilds, scrubs and moves
    #[command(after_help = "Examples:\n  plyfs limit /srv/tank 50M\n  plyfs limit /srv/tank off")]
    Limit(pace::LimitArgs),
    Check(check::Args),
    Extract(extract::Args),
    Forget(forget::Args),
    #[command(hide = true)]
    Generate(generate::Args),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Command::Demo => demo::run(),
            Command::Plan(args) => plan::run(args),
            Command::Create(args) => create::run(args),
            Command::Mount(args) => mount::run(args),
            Command::Sync(pool) => sync::run(pool),
            Command::Unmount(pool) => unmount::run(pool),
            Command::Status(args) => status::run(args),
            Command::Scrub(args) => scrub::run(args),
            Command::Replace(args) => replace::run(args),
            Command::Add(args) => add::run(args),
            Command::Remove(args) => remove::run(args),
            Command::Recode(args) => recode::run(args),
            Command::Pause(pool) => pace::pause(pool),
            Command::Resume(pool) => pace::resume(pool),
            Command::Limit(args) => pace::limit(args),
            Command::Check(args) => check::run(args),
            Command::Extract(args) => extract::run(args),
            Command::Forget(args) => forget::run(args),
            Command::Generate(args) => generate::run(args),
        }
    }
}

/// The whole of the `plyfs` program, which packages also link under the names of its helpers.
pub fn run() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().collect();
    let program = arguments.first().map(Path::new).and_then(Path::file_name);
    // A monitor takes 1 and 2 from these commands as the health of the pool.
    let is_for_monitors = arguments.get(1).is_some_and(|name| name == "status" || name == "check");
    let failed = |code| {
        if is_for_monitors { Verdict::Unknown.into() } else { code }
    };

    let parsed = match program.and_then(|name| name.to_str()) {
        Some("mount.fuse.plyfs" | "mount.plyfs") => Parser::try_parse().map(helpers::mount),
        Some("mount.fuseblk.plyfs") => Parser::try_parse().map(helpers::mount_with_syncfs),
        Some("umount.fuse.plyfs" | "umount.fuseblk.plyfs") => Parser::try_parse().map(helpers::umount),
        Some("plyfs-generator") => Parser::try_parse().map(generator::run),
        _ if helpers::is_from_mount_fuse(&arguments) => Parser::try_parse().map(helpers::mount),
        _ => Cli::try_parse().map(|cli| cli.command.run()),
    };
    match (parsed, output::write_error()) {
        (Ok(Ok(code)), None) => return code,
        (Ok(Ok(_)), Some(error)) => output::error(format_args!("cannot write the output: {error}")),
        (Ok(Err(error)), _) => output::error(error),
        (Err(usage), _) => {
            let _ = usage.print();
            return if usage.use_stderr() { failed(BAD_USAGE.into()) } else { SUCCESS };
        }
    }
    failed(ExitCode::FAILURE)
}
