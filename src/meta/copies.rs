//! Keeping enough good copies: writing to all keepers, training new ones, and mending old ones.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::checkpoint::PageRuns;
use super::node::{Node, PAGE_BYTES};
use super::pages::read_page;
use super::{Key, Meta};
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
            let attachments: BTreeMap<_, _> = drives.iter().map(|d| (d.id, d.attachment())).collect();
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
            let someone_has_it = self.fleet.keepers().iter().any(|k| done.iter().any(|d| d.0 == k.id));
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
        self.expel(drive.id);
    }

    /// Gives each drive an empty copy, and from now on all that the keepers are sent.
    /// No checkpoint may be under way, here or in [`Meta::train`].
    pub fn enrol(&self, drives: &[Arc<Drive>]) -> Result<(), Fault> {
        // The labels must not still name one of them as a keeper when its old copy is emptied.
        self.fleet.settle()?;
        let mut ready: Vec<_> = drives.iter().map(|drive| (drive.clone(), drive.attachment())).collect();
        for (drive, result) in self.fleet.each(drives, Priority::Application, Home::reset_metadata) {
            if let Err(error) = result {
                drive.note_write_error(&error);
                ready.retain(|(other, _)| other.id != drive.id);
            }
        }
        let mut journal = self.journal.lock();
        (journal.apprentices, journal.uncopied) = (ready, Some(Key::default()));
        Ok(())
    }

    pub fn apprentices(&self) -> Vec<Arc<Drive>> {
        self.journal.lock().apprentices.iter().map(|(drive, _)| drive.clone()).collect()
    }

    pub fn expel(&self, id: DiskId) {
        self.journal.lock().apprentices.retain(|(other, _)| other.id != id);
    }

    /// Copies a slice of the tree to the apprentices. Once it returns true, the next checkpoint
    /// makes them keepers. Pages written between two slices reach them like any keeper.
    pub fn train(&self) -> Result<bool, Fault> {
        let Some(from) = self.journal.lock().uncopied.clone() else {
            return Ok(true);
        };
        let (pointers, next) = self.slice(&from)?;
        let pages = pointers.iter().map(|&pointer| Ok((pointer.page, self.pages.load(pointer)?)));
        let runs = PageRuns::new(&pages.collect::<Result<Vec<_>, Fault>>()?);
        for (drive, result) in self.fleet.each(&self.apprentices(), Priority::Background, move |home| runs.write(home))
        {
            result.unwrap_or_else(|error| self.fail_apprentice(&drive, &error));
        }
        let mut journal = self.journal.lock();
        journal.uncopied = next.filter(|_| !journal.apprentices.is_empty());
        Ok(journal.uncopied.is_none())
    }

    /// Puts the checkpoint in the roster, with the apprentices that have all of it as keepers.
    pub(super) fn promote_apprentices(&self, checkpoint: Checkpoint) {
        let mut journal = self.journal.lock();
        let trained = if journal.uncopied.is_none() { std::mem::take(&mut journal.apprentices) } else { Vec::new() };
        self.fleet.edit(|roster| {
            roster.checkpoint = checkpoint;
            for (drive, attachment) in trained {
                let unbroken = drive.is_online() && drive.attachment() == attachment;
                if unbroken && roster.member(drive.id).is_some() {
                    roster.keepers.insert(drive.id);
                }
            }
        });
    }

    /// Some of the tree's pages from a key on, in the order of the file, and the key to go on from.
    /// A large tree takes minutes to walk, so checkpoints must be able to come between slices.
    fn slice(&self, from: &Key) -> Result<(Vec<PagePointer>, Option<Key>), Fault> {
        let mut pointers = Vec::new();
        let root = self.fleet.roster(|roster| roster.checkpoint.root);
        let next = root.map(|root| self.gather(root, from, &mut pointers)).transpose()?.flatten();
        pointers.sort_by_key(|pointer| pointer.page);
        Ok((pointers, next))
    }

    fn gather(&self, pointer: PagePointer, from: &Key, found: &mut Vec<PagePointer>) -> Result<Option<Key>, Fault> {
        found.push(pointer);
        if pointer.height > 0 {
            let node = self.pages.load(pointer)?;
            let first = node.count_up_to(from).saturating_sub(1);
            for index in first..node.len() {
                if index > first && found.len() >= self.pages.slice_pages() {
                    return Ok(Some(node.key(index).into()));
                } else if let Some(next) = self.gather(node.child(index), from, found)? {
                    return Ok(Some(next));
                }
            }
        }
        Ok(None)
    }

    /// Whether a read has met a bad copy since the last [`Meta::verify_copies`].
    pub fn has_suspect_copy(&self) -> bool {
        self.pages.suspect.load(Relaxed)
    }

    pub fn has_lost_pages(&self) -> bool {
        self.pages.lost.load(Relaxed)
    }

    /// Reads every page on every keeper, and unless read-only rewrites the bad ones from the good.
    pub fn verify_copies(&self, stop: &dyn Fn() -> bool) -> Result<BTreeMap<DiskId, Tally>, Fault> {
        let mut reports = BTreeMap::new();
        self.pages.lost.store(false, Relaxed);
        let mut next = Ok(Some(Key::default()));
        while let Ok(Some(from)) = &next
            && !stop()
        {
            next = self.verify_slice(from, &mut reports);
        }
        self.pages.suspect.store(false, Relaxed);
        next.map(|_| reports)
    }

    fn verify_slice(&self, from: &Key, reports: &mut BTreeMap<DiskId, Tally>) -> Result<Option<Key>, Fault> {
        let _no_checkpoint = self.space.lock();
        let (pointers, next) = self.slice(from)?;
        let (list, seed) = (pointers.to_vec(), self.pages.seed());
        let bad_pages = move |home: &Home| -> io::Result<Vec<PagePointer>> {
            let is_bad = |pointer: &PagePointer| !matches!(read_page(home, seed, *pointer), Ok(Some(_)));
            Ok(list.iter().copied().filter(is_bad).collect())
        };
        for (drive, bad) in self.fleet.each(&self.fleet.keepers(), Priority::Background, bad_pages) {
            let Ok(bad) = bad else { continue };
            let report = reports.entry(drive.id).or_default();
            report.checked_bytes += (pointers.len() * PAGE_BYTES) as u64;
            let good: Vec<(u32, Arc<Node>)> =
                bad.iter().filter_map(|&p| Some((p.page, self.pages.load(p).ok()?))).collect();
            report.mended_bytes += (good.len() * PAGE_BYTES) as u64;
            report.lost_bytes += ((bad.len() - good.len()) * PAGE_BYTES) as u64;
            drive.note_checksum_errors(bad.len());
            if !good.is_empty() && self.fleet.access() == Access::ReadWrite && drive.is_online() {
                let runs = PageRuns::new(&good);
                let written = self.fleet.run(&drive, Priority::Background, move |home| runs.write(home));
                written.unwrap_or_else(|error| drive.note_write_error(&error));
            }
        }
        Ok(next)
    }
}
