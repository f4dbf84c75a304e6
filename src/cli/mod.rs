//! The command line: which program was called, and how it ends.

mod access;
mod commands;
mod output;
mod parse;
mod system;

use std::ffi::OsString;
use std::path::Path;
use std::process::ExitCode;

use clap::Parser;

use commands::Command;
use commands::status::Verdict;
#[cfg(test)]
pub use commands::status::advice::next_steps;
use system::{boot_order, mount_helpers};

/// How a command ended: with an exit code, or a failure.
type Outcome = Result<ExitCode, Failure>;
/// An error that names the cause and the next step.
type Failure = Box<dyn std::error::Error>;

const SUCCESS: ExitCode = ExitCode::SUCCESS;
const BAD_USAGE: u8 = 2;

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
        Some("mount.fuse.plyfs" | "mount.plyfs") => Parser::try_parse().map(mount_helpers::mount),
        Some("mount.fuseblk.plyfs") => Parser::try_parse().map(mount_helpers::mount_with_syncfs),
        Some("umount.fuse.plyfs" | "umount.fuseblk.plyfs") => Parser::try_parse().map(mount_helpers::umount),
        Some("plyfs-generator") => Parser::try_parse().map(boot_order::run),
        _ if mount_helpers::is_from_mount_fuse(&arguments) => Parser::try_parse().map(mount_helpers::mount),
        _ => Parser::try_parse().map(Command::run),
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
