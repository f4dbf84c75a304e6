//! Commands that steer the background work.

use super::{Pool, PoolError};
use crate::upkeep::JobRecord;

impl Pool {
    pub fn scrub(&self) -> Result<(), PoolError> {
        self.parts.upkeep.start_scrub()?;
        Ok(self.parts.store.commit()?)
    }

    pub fn set_paused(&self, paused: bool) -> Result<(), PoolError> {
        self.record(|ledger| ledger.paused = paused)
    }

    pub fn set_limit(&self, bytes_per_second: Option<u64>) -> Result<(), PoolError> {
        self.record(|ledger| ledger.limit_bytes_per_second = bytes_per_second)
    }

    pub(super) fn record(&self, edit: impl FnOnce(&mut JobRecord)) -> Result<(), PoolError> {
        self.parts.upkeep.edit_ledger(edit)?;
        Ok(self.parts.store.commit()?)
    }
}
