//! Following a job that the daemon runs.

use std::thread::sleep;
use std::time::Duration;

use super::{Mounted, PoolArg};
use crate::cli::Failure;
use crate::cli::output::{self, Amount, Progress, say};
use crate::pool::status::{Job, JobKind, PoolState, Status};
use crate::text::json_word;

const POLL_PAUSE: Duration = Duration::from_millis(200);

/// The arguments of every command that starts a job.
#[derive(clap::Args)]
pub struct JobArgs {
    #[command(flatten)]
    pub pool: PoolArg,
    /// Show progress and return when the work is done (Ctrl-C leaves it running)
    #[arg(long)]
    wait: bool,
}

/// What a command was asked for, beyond the end of its job. Another command may change the job meanwhile.
#[derive(Clone, Copy)]
pub enum Goal {
    End,
    /// The disk with this number has left.
    Without(u16),
    Parity(usize),
}

impl Goal {
    /// What the pool has instead, if it has missed it.
    fn miss(self, status: &Status) -> Option<String> {
        match self {
            Goal::End => None,
            Goal::Without(id) => status.disks.iter().find(|disk| disk.id == id).map(|disk| {
                format!("{} {}", disk.path, if disk.leaving { "is still being emptied" } else { "stays in the pool" })
            }),
            Goal::Parity(parity) => {
                (status.code.parity() != parity).then(|| format!("the parity is {}", status.code.parity()))
            }
        }
    }
}

impl JobArgs {
    /// Returns the status in which the job is over, or `None` if told not to wait.
    pub fn follow(&self, pool: &Mounted, kind: JobKind, goal: Goal) -> Result<Option<Status>, Failure> {
        let (name, point) = (json_word(kind), pool.word());
        let mut status = pool.status()?;
        if status.paused {
            output::warn(format_args!("background work is paused until `plyfs resume {point}`"));
        }
        if !self.wait {
            say!("The {name} has started; `plyfs status {point}` shows its progress.");
            return Ok(None);
        }
        let mut progress = Progress::new();
        let mut daemon = pool.connect()?;
        let cancels = |status: &Status| status.cancelled.get(&kind).copied().unwrap_or(0);
        let cancels_before = cancels(&status);
        while let Some(job) = status.jobs.iter().find(|job| job.kind == kind) {
            if let Some(reason) = &job.blocked {
                return Err(format!("the {name} cannot go on: {reason}").into());
            }
            let paused = if status.paused || kind == JobKind::Scrub && status.scrub_paused { " (paused)" } else { "" };
            progress.show(&format!("{name}{paused}"), amount(job));
            sleep(POLL_PAUSE);
            // The daemon will have hung up if this process was suspended for a while.
            status = match daemon.status() {
                Ok(status) => status,
                Err(_) => {
                    daemon = pool.connect()?;
                    daemon.status()?
                }
            };
            if cancels(&status) > cancels_before {
                return Err(format!("the {name} was cancelled; `plyfs history {point}` shows when").into());
            }
        }
        drop(progress);
        if let Some(miss) = goal.miss(&status) {
            return Err(format!("another command has taken over, and {miss}").into());
        }
        say!("The {name} is done; the pool is {}.", json_word(status.state));
        if status.state == PoolState::Damaged {
            output::warn(format_args!("some data cannot be read; see `plyfs status {point}`"));
        }
        Ok(Some(status))
    }
}

pub fn amount(job: &Job) -> Amount {
    let &Job { done_bytes, total_bytes, seconds_left, .. } = job;
    Amount { done_bytes, total_bytes, seconds_left }
}
