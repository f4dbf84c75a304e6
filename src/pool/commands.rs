//! The commands that an open pool takes.

use super::error::PoolError;
use super::report::MAX_DAMAGED_FILES;
use super::status::{HistoryEntry, JobKind, Status};
use super::{Pool, SURVEY_PATIENCE};
use crate::stripe::Level;
use crate::upkeep::{JobRecord, Work};

impl Pool {
    /// Looks at the disks first, so that one pulled a moment ago shows.
    pub fn status(&self) -> Status {
        self.announcer.watch();
        self.surveyor.await_survey(SURVEY_PATIENCE);
        self.reporter.status(MAX_DAMAGED_FILES)
    }

    pub fn sync(&self) -> Result<(), PoolError> {
        self.lifecycle.sync()
    }

    pub fn set_read_only(&self, read_only: bool) -> Result<(), PoolError> {
        // A restore that is running finishes first.
        let _no_restore = self.snapshots.hold_off();
        self.lifecycle.set_read_only(read_only)
    }

    /// A restore that is running finishes first.
    pub fn close(&self) -> Result<(), PoolError> {
        let _no_restore = self.snapshots.hold_off();
        self.lifecycle.close()
    }

    pub fn scrub(&self) -> Result<(), PoolError> {
        self.scrubber.start()?;
        Ok(self.committer.commit()?)
    }

    pub fn upgrade(&self) -> Result<(), PoolError> {
        self.upgrader.start(Level::DEFAULT)?;
        Ok(self.committer.commit()?)
    }

    /// Of what is written from now on.
    pub fn set_compression(&self, level: Option<Level>) {
        self.compressor.set_for_new(level);
    }

    /// Starts compressing all that has been written.
    pub fn compress(&self, level: Level) -> Result<(), PoolError> {
        self.sync()?;
        self.compressing.start(level)?;
        Ok(self.committer.commit()?)
    }

    pub fn set_paused(&self, paused: bool) -> Result<(), PoolError> {
        self.record(|record| {
            record.paused = paused;
            record.scrubs.is_paused &= paused;
        })
    }

    pub fn pause_scrub(&self) -> Result<(), PoolError> {
        self.jobs.record().scrub.ok_or(PoolError::NotRunning("scrub"))?;
        self.record(|record| record.scrubs.is_paused = true)
    }

    /// Returns warnings.
    pub fn cancel(&self, kind: JobKind) -> Result<Vec<String>, PoolError> {
        self.tracker.cancel(kind, || match kind {
            JobKind::Scrub if self.scrubber.cancel()? => Ok(self.committer.commit().map(|()| Vec::new())?),
            JobKind::Scrub => Err(PoolError::NotRunning("scrub")),
            JobKind::Remove => self.canceller.remove(),
            JobKind::Replace => self.canceller.replace(),
            JobKind::Recode => match self.canceller.recode() {
                Err(PoolError::NotRunning(_)) if self.compressing.cancel()? => Ok(Vec::new()),
                undone => undone.and_then(|warnings| Ok(self.compressing.cancel().map(|_| warnings)?)),
            },
            _ => Err(PoolError::NotCancellable),
        })
    }

    /// Oldest first.
    pub fn history(&self) -> Vec<HistoryEntry> {
        self.history.entries(self.jobs.record().created)
    }

    /// It is stored once the disks are written anyway.
    pub fn note_command(&self, words: &str) {
        self.history.note("command", words);
    }

    /// Looks at the disks first, since it stores nothing if too few are left. A failure is logged, and fails no command.
    pub fn store_history(&self) {
        self.announcer.watch();
        self.history.commit().unwrap_or_else(|fault| _ = self.log.item_failed(Work::History, fault.into()));
    }

    pub fn set_limit(&self, bytes_per_second: Option<u64>) -> Result<(), PoolError> {
        self.record(|record| record.limit_bytes_per_second = bytes_per_second)
    }

    /// Whether an earlier mount had an `on_change` command that the owner has not given up since.
    pub fn had_hook(&self) -> bool {
        self.jobs.record().had_hook
    }

    pub fn set_had_hook(&self, had_hook: bool) -> Result<(), PoolError> {
        if had_hook == self.had_hook() { Ok(()) } else { self.record(|record| record.had_hook = had_hook) }
    }

    fn record(&self, edit: impl FnOnce(&mut JobRecord)) -> Result<(), PoolError> {
        self.jobs.edit(edit)?;
        Ok(self.committer.commit()?)
    }
}

/// The simulator makes no dry runs.
#[cfg(test)]
impl Pool {
    /// Returns warnings, as do the next three.
    pub fn add(&self, dir: &std::path::Path) -> Result<Vec<String>, PoolError> {
        self.reshaper.add(dir, super::Run::Real)
    }

    pub fn add_for_metadata(&self, dir: &std::path::Path) -> Result<Vec<String>, PoolError> {
        self.reshaper.add_for_metadata(dir, super::Run::Real)
    }

    pub fn replace(&self, old: &std::path::Path, new: &std::path::Path) -> Result<Vec<String>, PoolError> {
        self.reshaper.replace(old, new, super::Run::Real)
    }

    pub fn remove(&self, dir: &std::path::Path) -> Result<Vec<String>, PoolError> {
        self.reshaper.remove(dir, super::Run::Real)
    }

    pub fn recode(&self, request: &crate::code::CodeRequest) -> Result<(crate::code::Figures, Vec<String>), PoolError> {
        self.reshaper.recode(request, super::Run::Real)
    }
}
