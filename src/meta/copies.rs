//! Keeping enough good copies: writing to all keepers, and filling the *copy targets* that are to become keepers.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::writer::PageRuns;
use super::{Key, Meta};
use crate::disk::label::{Checkpoint, PagePointer};
use crate::disk::{Blame, Disk, DiskFiles, DiskId, Fault, Mode, Need, Priority};

/// Full disks are not left behind if that would leave fewer copies than this. The write is refused instead.
pub const FEWEST_COPIES: usize = 2;

impl Meta {
    /// Runs a write on every keeper and copy target. When it returns `Ok`, the labels name as
    /// keepers only disks that did it. The job may run more than once on a disk.
    pub(super) fn mirror(
        &self,
        need: Need,
        job: impl Fn(&DiskFiles) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<(), Fault> {
        self.mirror_on(FEWEST_COPIES, need, job)
    }

    /// Refuses the write rather than leave full disks behind, if fewer than `fewest` keepers did it.
    pub(super) fn mirror_on(
        &self,
        fewest: usize,
        need: Need,
        job: impl Fn(&DiskFiles) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<(), Fault> {
        const MOST_ATTEMPTS: usize = 32;
        let job = Arc::new(job);
        let mut done: Vec<(DiskId, u64)> = Vec::new();
        for _ in 0..MOST_ATTEMPTS {
            self.disks.settle()?;
            // One lock covers both lists, so a disk being promoted is in one or the other.
            let journal = self.journal.lock();
            let mut pending = self.disks.keepers();
            pending.extend(journal.copy_targets.iter().map(|(disk, _)| disk.clone()));
            drop(journal);
            pending.retain(|disk| !done.contains(&(disk.id, disk.attachment())));
            let attachments: BTreeMap<_, _> = pending.iter().map(|disk| (disk.id, disk.attachment())).collect();
            let job = job.clone();
            let mut failures = Vec::new();
            let batch = self
                .disks
                .start_each(&pending, Priority::Application, move |files| files.with_room(need, || job(files)));
            for (disk, result) in self.disks.finish_commit(batch) {
                match result {
                    Ok(()) => done.push((disk.id, attachments[&disk.id])),
                    Err(error) => failures.push((disk, error)),
                }
            }
            if failures.is_empty() {
                // A keeper dropped meanwhile was not sent the job, so the labels must drop it.
                return self.disks.settle();
            }
            let copies = self.disks.keepers().iter().filter(|k| done.iter().any(|d| d.0 == k.id)).count();
            failures.iter().try_for_each(|(disk, error)| self.leave_behind(disk, error, copies, fewest))?;
        }
        Err(Fault::TooFewDisks)
    }

    /// Cuts each named file down to its length on every copy, except on full disks.
    pub(super) fn shorten(&self, need: Need, lengths: Vec<(&'static str, u64)>) -> Result<(), Fault> {
        self.mirror(need, move |files| {
            for &(name, len) in &lengths {
                if files.stat(name)?.len > len && !files.is_tight() {
                    files.open(name, Mode::Write)?.set_len(len)?;
                }
            }
            files.measure_room();
            Ok(())
        })
    }

    /// Goes on without a disk that failed a write which `copies` keepers did, or says why not.
    pub(super) fn leave_behind(
        &self,
        disk: &Disk,
        error: &io::Error,
        copies: usize,
        fewest: usize,
    ) -> Result<(), Fault> {
        let is_keeper = self.disks.roster(|roster| roster.keepers.contains(&disk.id));
        // A copy that was deleted says nothing against its disk, which can be given a new one.
        let is_deleted = error.kind() == io::ErrorKind::NotFound;
        if !is_deleted || copies == 0 {
            disk.note_write_error(error);
        }
        Blame::shortage(error).map_or(Ok(()), Err)?;
        match Blame::of(error) {
            _ if !is_keeper => self.cancel_copy_as_unfit(disk),
            // It is offline now, and the next round drops it.
            _ if !disk.is_online() => {}
            Blame::Full if copies < fewest => return Err(Fault::NoSpace),
            Blame::Process(fault) if copies < FEWEST_COPIES => return Err(fault),
            Blame::File if copies == 0 => disk.fail(error),
            _ => {
                disk.forget_kept_tree();
                self.disks.drop_keeper(disk.id);
            }
        }
        Ok(())
    }

    fn cancel_copy_as_unfit(&self, disk: &Disk) {
        disk.note_unfit_to_keep();
        self.cancel_copy(disk.id);
    }

    /// Makes these disks the copy targets, which get all that the keepers get. Their old copies are not emptied.
    /// No checkpoint may be under way, here or in [`Meta::copy_slice`].
    pub fn start_copy(&self, targets: &[Arc<Disk>]) -> Result<(), Fault> {
        // The labels must not still name one of them as a keeper when its old copy is written over.
        self.disks.settle()?;
        let root = self.disks.roster(|roster| roster.checkpoint.root);
        let mut ready: Vec<_> = targets.iter().map(|disk| (disk.clone(), disk.attachment())).collect();
        let mut all_whole = true;
        for (disk, result) in self.disks.each(targets, Priority::Application, DiskFiles::prepare_metadata) {
            match result {
                Ok(all_there) => all_whole &= all_there && disk.has_kept(root),
                Err(error) => {
                    self.fail_copy(&disk, &error);
                    ready.retain(|(other, _)| other.id != disk.id);
                }
            }
            disk.forget_kept_tree();
        }
        // Such a copy is of use at once, but counts only when it has been read: its disk may have left for a reason.
        ready.iter().filter(|_| all_whole).for_each(|(disk, _)| self.pages.suspect(disk.id));
        let mut journal = self.journal.lock();
        (journal.copy_targets, journal.uncopied) = (ready, (!all_whole).then(Key::default));
        Ok(())
    }

    fn fail_copy(&self, disk: &Disk, error: &io::Error) {
        disk.note_write_error(error);
        self.cancel_copy_as_unfit(disk);
    }

    pub fn copy_targets(&self) -> Vec<Arc<Disk>> {
        self.journal.lock().copy_targets.iter().map(|(disk, _)| disk.clone()).collect()
    }

    pub fn cancel_copy(&self, id: DiskId) {
        self.journal.lock().copy_targets.retain(|(other, _)| other.id != id);
    }

    /// Copies a slice of the tree to the copy targets. Once it returns true, the next checkpoint
    /// makes them keepers. Pages written between two slices reach them like any keeper.
    pub fn copy_slice(&self) -> Result<bool, Fault> {
        let Some(from) = self.journal.lock().uncopied.clone() else {
            return Ok(true);
        };
        let Slice { pointers, next, mut is_incomplete } = self.slice(&from)?;
        self.pages.prefetch(pointers.clone());
        let mut pages = Vec::new();
        for pointer in pointers {
            match self.pages.load(pointer) {
                // A copy without that page is as good as any other.
                Err(fault) if self.pages.is_local(fault) => is_incomplete = true,
                node => pages.push((pointer.page, node?)),
            }
        }
        if is_incomplete {
            // The page may yet turn up, and is then to be copied.
            self.copy_targets().iter().for_each(|disk| self.pages.suspect(disk.id));
        }
        let runs = PageRuns::new(&pages);
        let write = move |files: &DiskFiles| files.with_room(Need::Shard, || runs.write(files));
        for (disk, result) in self.disks.each(&self.copy_targets(), Priority::Background, write) {
            result.unwrap_or_else(|error| self.fail_copy(&disk, &error));
        }
        let mut journal = self.journal.lock();
        journal.uncopied = next.filter(|_| !journal.copy_targets.is_empty());
        Ok(journal.uncopied.is_none())
    }

    /// Puts the checkpoint in the roster, with the copy targets that have all of it as keepers.
    pub(super) fn finish_copies(&self, checkpoint: Checkpoint) {
        let mut journal = self.journal.lock();
        let complete = if journal.uncopied.is_none() { std::mem::take(&mut journal.copy_targets) } else { Vec::new() };
        self.disks.edit(|roster| {
            roster.checkpoint = checkpoint;
            for (disk, attachment) in complete {
                let unbroken = disk.is_online() && disk.attachment() == attachment;
                if unbroken && roster.entry(disk.id).is_some() {
                    roster.keepers.insert(disk.id);
                }
            }
        });
    }

    /// A large tree takes minutes to walk, so checkpoints must be able to come between slices.
    pub(super) fn slice(&self, from: &Key) -> Result<Slice, Fault> {
        let mut slice = Slice::default();
        if let Some(root) = self.disks.roster(|roster| roster.checkpoint.root) {
            self.gather(root, from, &mut slice)?;
        }
        slice.pointers.sort_by_key(|pointer| pointer.page);
        Ok(slice)
    }

    fn gather(&self, pointer: PagePointer, from: &Key, slice: &mut Slice) -> Result<(), Fault> {
        slice.pointers.push(pointer);
        let node = match (pointer.height > 0).then(|| self.pages.load_quietly(pointer)) {
            None => return Ok(()),
            Some(Err(fault)) if self.pages.is_local(fault) => {
                slice.is_incomplete = true;
                return Ok(());
            }
            Some(node) => node?,
        };
        let first = node.count_up_to(from).saturating_sub(1);
        for index in first..node.len() {
            if slice.next.is_some() {
                break;
            } else if index > first && slice.pointers.len() >= self.pages.slice_pages() {
                slice.next = Some(node.key(index).into());
            } else {
                self.gather(node.child(index), from, slice)?;
            }
        }
        Ok(())
    }
}

/// Some of the tree's pages from a key on.
#[derive(Default)]
pub(super) struct Slice {
    /// In the order of the file.
    pub pointers: Vec<PagePointer>,
    /// The key to go on from.
    pub next: Option<Key>,
    /// The pages below a lost one were passed over.
    pub is_incomplete: bool,
}
