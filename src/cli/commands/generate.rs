//! `plyfs generate`: man pages and shell completions, made from the same text as `--help`.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use clap::CommandFactory;
use clap_complete::Shell;

use super::Command;
use crate::cli::{Outcome, SUCCESS};
use crate::text::show;

/// Write man pages and shell completions, for packagers
#[derive(clap::Args)]
#[command(after_help = "Example:\n  sudo plyfs generate /usr/local/share")]
pub struct Args {
    /// The directory that holds man/, bash-completion/ and the like
    #[arg(value_name = "SHARE")]
    share: PathBuf,
}

pub fn run(args: Args) -> Outcome {
    write_all(&args.share).map_err(|error| format!("cannot write under {}: {error}", show(&args.share)))?;
    Ok(SUCCESS)
}

fn write_all(share: &Path) -> io::Result<()> {
    let directory = |name: &str| {
        let path = share.join(name);
        fs::create_dir_all(&path).map(|()| path)
    };
    clap_mangen::generate_to(Command::command(), directory("man/man1")?)?;
    for (shell, folder, file) in [
        (Shell::Bash, "bash-completion/completions", "plyfs"),
        (Shell::Zsh, "zsh/vendor-completions", "_plyfs"),
        (Shell::Fish, "fish/vendor_completions.d", "plyfs.fish"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut Command::command(), "plyfs", &mut script);
        fs::write(directory(folder)?.join(file), script)?;
    }
    Ok(())
}
