//! The commands that an open pool takes.

use std::path::Path;

use super::error::PoolError;
use super::report::MAX_DAMAGED_FILES;
use super::status::Status;
use super::{Pool, SURVEY_PATIENCE};
use crate::code::{CodeRequest, Figures};
use crate::stripe::Level;
use crate::upkeep::JobRecord;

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
        self.lifecycle.set_read_only(read_only)
    }

    pub fn close(&self) -> Result<(), PoolError> {
        self.lifecycle.close()
    }

    /// Returns warnings, as do the next three.
    pub fn add(&self, dir: &Path) -> Result<Vec<String>, PoolError> {
        self.reshaper.add(dir)
    }

    pub fn add_for_metadata(&self, dir: &Path) -> Result<Vec<String>, PoolError> {
        self.reshaper.add_for_metadata(dir)
    }

    pub fn replace(&self, old: &Path, new: &Path) -> Result<Vec<String>, PoolError> {
        self.reshaper.replace(old, new)
    }

    pub fn remove(&self, dir: &Path) -> Result<Vec<String>, PoolError> {
        self.reshaper.remove(dir)
    }

    pub fn recode(&self, request: &CodeRequest) -> Result<(Figures, Vec<String>), PoolError> {
        self.reshaper.recode(request)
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
        self.record(|record| record.paused = paused)
    }

    pub fn set_limit(&self, bytes_per_second: Option<u64>) -> Result<(), PoolError> {
        self.record(|record| record.limit_bytes_per_second = bytes_per_second)
    }

    fn record(&self, edit: impl FnOnce(&mut JobRecord)) -> Result<(), PoolError> {
        self.jobs.edit(edit)?;
        Ok(self.committer.commit()?)
    }
}
