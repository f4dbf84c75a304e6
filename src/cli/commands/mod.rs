//! The commands. Each has its arguments, its help and its work in one file.

mod alert;
mod cancel;
mod care;
mod check;
pub mod create;
mod demo;
mod destroy;
mod extract;
mod forget;
mod generate;
mod history;
mod iostat;
mod list;
pub mod mount;
mod pace;
mod plan;
pub mod remount;
mod reshape;
mod scrub;
mod snapshot;
pub mod status;
mod sync;
pub mod unmount;
mod upgrade;

use super::Outcome;
use super::access::PoolArg;

const EXAMPLES: &str = "\
Examples:
  plyfs demo
  plyfs create /mnt/disk*/tank
  plyfs mount /mnt/disk*/tank /srv/tank
  plyfs status /srv/tank";

/// One directory over several disks, any few of which may fail
#[derive(clap::Parser)]
#[command(name = "plyfs", version, max_term_width = 80, after_help = EXAMPLES)]
pub enum Command {
    /// Try a throwaway pool: write files, pull disks, read, repair
    #[command(after_help = "It needs 1 GiB free in $TMPDIR.\n\nExample:\n  plyfs demo")]
    Demo,
    Plan(plan::Args),
    Create(create::Args),
    Mount(mount::Args),
    /// Return once all that was written is durable, on any kernel and for any user
    #[command(after_help = "Example:\n  plyfs sync /srv/tank")]
    Sync(PoolArg),
    /// Unmount a pool; returns once all is durable and the disks are free
    #[command(visible_alias = "umount", after_help = "Example:\n  plyfs unmount /srv/tank")]
    Unmount(PoolArg),
    Status(status::Args),
    List(list::Args),
    History(history::Args),
    Iostat(iostat::Args),
    Clear(care::ClearArgs),
    Alert(alert::Args),
    #[command(subcommand, after_help = "Examples:\n  plyfs snapshot create /srv/tank\n  plyfs snapshot list /srv/tank")]
    Snapshot(snapshot::Command),
    Upgrade(upgrade::Args),
    Scrub(scrub::Args),
    Replace(reshape::ReplaceArgs),
    Add(reshape::AddArgs),
    Remove(reshape::RemoveArgs),
    Recode(reshape::RecodeArgs),
    Cancel(cancel::Args),
    /// Let go of a disk, so that it can be unmounted
    #[command(after_help = "Example:\n  plyfs offline /srv/tank /mnt/disk3/tank")]
    Offline(care::DiskArgs),
    /// Take back a disk that was let go of
    #[command(after_help = "Example:\n  plyfs online /srv/tank /mnt/disk3/tank")]
    Online(care::DiskArgs),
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
    Destroy(destroy::Args),
    #[command(hide = true)]
    Generate(generate::Args),
}

impl Command {
    pub fn run(self) -> Outcome {
        match self {
            Command::Demo => demo::run(),
            Command::Plan(args) => plan::run(args),
            Command::Create(args) => create::run(args),
            Command::Mount(args) => mount::run(args),
            Command::Sync(pool) => sync::run(pool),
            Command::Unmount(pool) => unmount::run(pool),
            Command::Status(args) => status::run(args),
            Command::Snapshot(command) => command.run(),
            Command::List(args) => list::run(args),
            Command::History(args) => history::run(args),
            Command::Iostat(args) => iostat::run(args),
            Command::Clear(args) => care::clear(args),
            Command::Alert(args) => alert::run(args),
            Command::Cancel(args) => cancel::run(args),
            Command::Offline(args) => care::offline(args),
            Command::Online(args) => care::online(args),
            Command::Destroy(args) => destroy::run(args),
            Command::Upgrade(args) => upgrade::run(args),
            Command::Scrub(args) => scrub::run(args),
            Command::Replace(args) => reshape::replace(args),
            Command::Add(args) => reshape::add(args),
            Command::Remove(args) => reshape::remove(args),
            Command::Recode(args) => reshape::recode(args),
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
