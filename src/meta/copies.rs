//! Keeping enough good copies: writing to all keepers, training new ones, and mending old ones.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Meta;
use super::checkpoint::{PAGES_AT_ONCE, PageRuns, PageSpace};
use super::node::{Node, PAGE_BYTES};
use super::pages::read_page;
use crate::disk::label::{Checkpoint, PagePointer};
use crate::disk::{Access, DiskId, Drive, Fault, Home, Priority, Tally, is_full};

impl Meta {
    /// Runs a write on every keeper and apprentice. When it returns `Ok`, the labels name as
    /// keepers only disks that did it. The job may run more than once on a disk.
    pub(super) fn mirror(
        &self,
        priority: Priority,
        job: impl Fn(&Home) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<(), Fault> {
        const MOST_ATTEMPTS: usize = 32;
        let job = Arc::new(job);
        let mut done: Vec<(DiskId, u64)> = Vec::new();
        for _ in 0..MOST_ATTEMPTS {
            self.fleet.settle()?;
            // One lock covers both lists, so a disk being promoted is in one or the other.
            let journal = self.journal.lock();
            let mut drives = self.fleet.keepers();
            drives.extend(journal.apprentices.iter().map(|(drive, _)| drive.clone()));
            drop(journal);
            drives.retain(|drive| !done.contains(&(drive.id, drive.attachment())));
            let attachments: BTreeMap<_, _> =
                drives.iter().map(|d| (d.id, d.attachment())).collect();
            let job = job.clone();
            let mut failures = Vec::new();
            for (drive, result) in self.fleet.each(&drives, priority, move |home| job(home)) {
                match result {
                    Ok(()) => done.push((drive.id, attachments[&drive.id])),
                    Err(error) => failures.push((drive, error)),
                }
            }
            if failures.is_empty() {
                // A keeper dismissed meanwhile was not sent the job, so the labels must drop it.
                return self.fleet.settle();
            }
            let someone_has_it = self
                .fleet
                .keepers()
                .iter()
                .any(|k| done.iter().any(|d| d.0 == k.id));
            for (drive, error) in &failures {
                // A copy that was deleted says nothing against its disk, which can be given a new one.
                let deleted = error.kind() == io::ErrorKind::NotFound;
                if !(deleted && someone_has_it && self.fleet.dismiss_keeper(drive.id)) {
                    self.fail_apprentice(drive, error);
                }
            }
            // A keeper that failed is offline now, and the next round drops it. A full one is not.
            for (drive, _) in failures.iter().filter(|(_, error)| is_full(error)) {
                if !someone_has_it {
                    return Err(Fault::NoSpace);
                }
                self.fleet.dismiss_keeper(drive.id);
            }
        }
        Err(Fault::TooFewDisks)
    }

    fn fail_apprentice(&self, drive: &Drive, error: &io::Error) {
        drive.note_write_error(error);
        self.journal
            .lock()
            .apprentices
            .retain(|(other, _)| other.id != drive.id);
    }

    /// Gives each drive an empty copy to fill at the next checkpoint. Returns those that are ready.
    pub fn prepare_apprentices(
        &self,
        drives: &[Arc<Drive>],
    ) -> Result<Vec<(Arc<Drive>, u64)>, Fault> {
        // The labels must not still name one of them as a keeper when its old copy is emptied.
        self.fleet.settle()?;
        let mut ready: Vec<_> = drives
            .iter()
            .map(|drive| (drive.clone(), drive.attachment()))
            .collect();
        for (drive, result) in self
            .fleet
            .each(drives, Priority::Application, Home::reset_metadata)
        {
            if let Err(error) = result {
                drive.note_write_error(&error);
                ready.retain(|(other, _)| other.id != drive.id);
            }
        }
        Ok(ready)
    }

    pub(super) fn copy_to_apprentices(&self, root: Option<PagePointer>) -> Result<(), Fault> {
        let apprentices = || -> Vec<_> {
            self.journal
                .lock()
                .apprentices
                .iter()
                .map(|a| a.0.clone())
                .collect()
        };
        if apprentices().is_empty() {
            return Ok(());
        }
        self.in_batches(root, &mut |pointers| {
            let pages = pointers
                .iter()
                .map(|&pointer| Ok((pointer.page, self.pages.load(pointer)?)));
            let runs = PageRuns::new(&pages.collect::<Result<Vec<_>, Fault>>()?);
            for (drive, result) in
                self.fleet
                    .each(&apprentices(), Priority::Background, move |home| {
                        runs.write(home)
                    })
            {
                result.unwrap_or_else(|error| self.fail_apprentice(&drive, &error));
            }
            Ok(())
        })
    }

    /// Puts the checkpoint in the roster, with the apprentices that have all of it as keepers.
    pub(super) fn promote_apprentices(&self, checkpoint: Checkpoint) {
        let mut journal = self.journal.lock();
        self.fleet.edit(|roster| {
            roster.checkpoint = checkpoint;
            for (drive, attachment) in journal.apprentices.drain(..) {
                let unbroken = drive.is_online() && drive.attachment() == attachment;
                if unbroken && roster.member(drive.id).is_some() {
                    roster.keepers.insert(drive.id);
                }
            }
        });
    }

    fn in_batches(
        &self,
        root: Option<PagePointer>,
        visit: &mut dyn FnMut(&[PagePointer]) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        let Some(root) = root else { return Ok(()) };
        let (mut batch, mut seen) = (Vec::new(), PageSpace::default());
        let mut drain = |batch: &mut Vec<PagePointer>| {
            batch.sort_by_key(|pointer| pointer.page);
            visit(&std::mem::take(batch))
        };
        self.pages.walk(root, &mut |pointer| {
            seen.visit(pointer)?;
            batch.push(pointer);
            if batch.len() == PAGES_AT_ONCE {
                drain(&mut batch)
            } else {
                Ok(())
            }
        })?;
        drain(&mut batch)
    }

    /// Whether a read has met a bad copy since the last [`Meta::verify_copies`].
    pub fn has_suspect_copy(&self) -> bool {
        self.pages.suspect.load(Relaxed)
    }

    pub fn has_lost_pages(&self) -> bool {
        self.pages.lost.load(Relaxed)
    }

    /// Reads every page on every keeper, and unless read-only rewrites the bad ones from the good.
    pub fn verify_copies(&self) -> Result<BTreeMap<DiskId, Tally>, Fault> {
        let _no_checkpoint = self.space.lock();
        let root = self.fleet.roster(|roster| roster.checkpoint.root);
        let mut reports: BTreeMap<DiskId, Tally> = BTreeMap::new();
        self.pages.lost.store(false, Relaxed);
        let result = self.in_batches(root, &mut |pointers| {
            let (list, seed) = (pointers.to_vec(), self.pages.seed());
            let bad_pages = move |home: &Home| -> io::Result<Vec<PagePointer>> {
                let is_bad =
                    |pointer: &PagePointer| !matches!(read_page(home, seed, *pointer), Ok(Some(_)));
                Ok(list.iter().copied().filter(is_bad).collect())
            };
            for (drive, bad) in
                self.fleet
                    .each(&self.fleet.keepers(), Priority::Background, bad_pages)
            {
                let Ok(bad) = bad else { continue };
                let report = reports.entry(drive.id).or_default();
                report.checked_bytes += (pointers.len() * PAGE_BYTES) as u64;
                let good: Vec<(u32, Arc<Node>)> = bad
                    .iter()
                    .filter_map(|&p| Some((p.page, self.pages.load(p).ok()?)))
                    .collect();
                report.mended_bytes += (good.len() * PAGE_BYTES) as u64;
                report.lost_bytes += ((bad.len() - good.len()) * PAGE_BYTES) as u64;
                drive.note_checksum_errors(bad.len());
                if !good.is_empty() && self.fleet.access == Access::ReadWrite && drive.is_online() {
                    let runs = PageRuns::new(&good);
                    let written = self
                        .fleet
                        .run(&drive, Priority::Background, move |home| runs.write(home));
                    written.unwrap_or_else(|error| drive.note_write_error(&error));
                }
            }
            Ok(())
        });
        self.pages.suspect.store(false, Relaxed);
        result.map(|()| reports)
    }
}
