//! Verifying a pool that is not mounted. Nothing is written.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use super::report::MAX_DAMAGED_FILES;
use super::status::Status;
use super::{Options, Parts, Pool, PoolError};
use crate::disk::{Fault, Host, Machine};
use crate::fs::{self, FsError, Ino};
use crate::meta::Verifier;
use crate::stripe::{Store, StripeId};
use crate::text::escape;
use crate::upkeep::Upkeep;

const STRIPES_AT_ONCE: usize = 256;
/// Beyond this many, a file that spans several damaged stripes may be named more than once.
const REMEMBERED_FILES: usize = 1 << 20;

/// `progress` gets the bytes done and in all; `damaged` gets each path that does not read in full.
pub fn check(
    dirs: &[PathBuf],
    options: &Options,
    progress: &mut dyn FnMut(u64, u64),
    damaged: &mut dyn FnMut(&str),
) -> Result<Status, PoolError> {
    check_on(Machine::shared(), dirs, options, progress, damaged)
}

pub fn check_on(
    host: Arc<dyn Host>,
    dirs: &[PathBuf],
    options: &Options,
    progress: &mut dyn FnMut(u64, u64),
    damaged: &mut dyn FnMut(&str),
) -> Result<Status, PoolError> {
    let options = Options { read_only: true, ..options.clone() };
    let pool = Pool::open_on(host, dirs, &options, Arc::new(drop))?;
    let Pool { jobs, surveyor, reporter, parts: Parts { store: Store { meta, .. }, problems, .. }, .. } = &pool;
    jobs.forget_tallies();
    surveyor.survey_all();
    let mut copies = Verifier::new(meta);
    let verified = std::iter::repeat_with(|| copies.step(meta)).find(|ended| *ended != Ok(false));
    jobs.count_checked(&copies.tallies, 0);
    let errors =
        [verified.and_then(|ended| ended.err()).map(FsError::from), verify_stripes(&pool, progress, damaged).err()];
    // What could not be looked at is neither sound nor lost.
    if let Some(denial) = problems.denial() {
        return Err(PoolError::Unchecked(denial));
    }
    for error in errors.iter().flatten() {
        if let FsError::Storage(fault @ (Fault::NoDescriptors | Fault::NoMemory)) = error {
            return Err(PoolError::Unchecked(fault.to_string()));
        }
    }
    let mut status = reporter.status(MAX_DAMAGED_FILES);
    if errors.iter().any(Option::is_some) {
        (status.metadata_damaged, status.state, status.can_lose) = (true, super::status::PoolState::Damaged, -1);
        status.can_lose_drives = Some(-1);
    }
    status.jobs.clear();
    Ok(status)
}

fn verify_stripes(pool: &Pool, progress: &mut dyn FnMut(u64, u64), damaged: &mut dyn FnMut(&str)) -> fs::Result<()> {
    let Pool { fs, jobs, parts: Parts { store: Store { state, .. }, upkeep: Upkeep { mender, .. }, .. }, .. } = pool;
    let total_bytes = state.read().totals().disk_bytes.values().sum();
    let (mut next, mut done_bytes, mut named) = (StripeId(0), 0, BTreeSet::<Ino>::new());
    loop {
        let stripes = state.read().stripes(next..StripeId::END, STRIPES_AT_ONCE)?;
        let Some(last) = stripes.last() else {
            return Ok(());
        };
        next = StripeId(last.id.0 + 1);
        for stripe in &stripes {
            let report = mender.verify(stripe)?;
            jobs.count_checked(&report.disks, 0);
            if !report.lost.is_empty() {
                for holder in fs.files_in(stripe.id, &report.lost)? {
                    for file in holder.live().into_iter().chain(fs.in_snapshots(holder)?) {
                        if named.len() >= REMEMBERED_FILES {
                            named.clear();
                        }
                        if named.insert(file) {
                            fs.paths(file)?.iter().for_each(|path| damaged(&escape(path)));
                        }
                    }
                }
            }
            done_bytes += stripe.shard_bytes() * stripe.code.columns() as u64;
            progress(done_bytes, total_bytes);
        }
    }
}
