//! Keeping enough good copies: writing to all keepers, and training new ones.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use super::checkpoint::PageRuns;
use super::{Key, Meta};
use crate::disk::label::{Checkpoint, PagePointer};
use crate::disk::{Blame, DiskId, Drive, Fault, Home, Need, Priority};

/// Full disks are not left behind if that would leave fewer copies than this. The write is refused instead.
const FEWEST_COPIES: usize = 2;

impl Meta {
    /// Runs a write on every keeper and apprentice. When it returns `Ok`, the labels name as
    /// keepers only disks that did it. The job may run more than once on a disk.
    pub(super) fn mirror(
        &self,
        need: Need,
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
            let batch =
                self.fleet.start_each(&drives, Priority::Application, move |home| home.with_room(need, || job(home)));
            for (drive, result) in self.fleet.finish_commit(batch) {
                match result {
                    Ok(()) => done.push((drive.id, attachments[&drive.id])),
                    Err(error) => failures.push((drive, error)),
                }
            }
            if failures.is_empty() {
                // A keeper dismissed meanwhile was not sent the job, so the labels must drop it.
                return self.fleet.settle();
            }
            let copies = self.fleet.keepers().iter().filter(|k| done.iter().any(|d| d.0 == k.id)).count();
            failures.iter().try_for_each(|(drive, error)| self.leave_behind(drive, error, copies))?;
        }
        Err(Fault::TooFewDisks)
    }

    /// Goes on without a disk that failed a write which `copies` keepers did, or says why not.
    pub(super) fn leave_behind(&self, drive: &Drive, error: &io::Error, copies: usize) -> Result<(), Fault> {
        let is_keeper = self.fleet.roster(|roster| roster.keepers.contains(&drive.id));
        // A copy that was deleted says nothing against its disk, which can be given a new one.
        let is_deleted = error.kind() == io::ErrorKind::NotFound;
        if !is_deleted || copies == 0 {
            drive.note_write_error(error);
        }
        Blame::shortage(error).map_or(Ok(()), Err)?;
        match Blame::of(error) {
            _ if !is_keeper => self.expel_unfit(drive),
            // It is offline now, and the next round drops it.
            _ if !drive.is_online() => {}
            Blame::Full if copies < FEWEST_COPIES => return Err(Fault::NoSpace),
            Blame::Process(fault) if copies < FEWEST_COPIES => return Err(fault),
            Blame::File if copies == 0 => drive.fail(error),
            _ => {
                drive.forget_kept_tree();
                self.fleet.dismiss_keeper(drive.id);
            }
        }
        Ok(())
    }

    fn expel_unfit(&self, drive: &Drive) {
        drive.note_unfit_to_keep();
        self.expel(drive.id);
    }

    /// From now on sends the drives all that the keepers are sent. Their old copies are not emptied.
    /// No checkpoint may be under way, here or in [`Meta::train`].
    pub fn enrol(&self, drives: &[Arc<Drive>]) -> Result<(), Fault> {
        // The labels must not still name one of them as a keeper when its old copy is written over.
        self.fleet.settle()?;
        let root = self.fleet.roster(|roster| roster.checkpoint.root);
        let mut ready: Vec<_> = drives.iter().map(|drive| (drive.clone(), drive.attachment())).collect();
        let mut all_whole = true;
        for (drive, result) in self.fleet.each(drives, Priority::Application, Home::prepare_metadata) {
            match result {
                Ok(all_there) => all_whole &= all_there && drive.has_kept(root),
                Err(error) => {
                    self.fail_apprentice(&drive, &error);
                    ready.retain(|(other, _)| other.id != drive.id);
                }
            }
            drive.forget_kept_tree();
        }
        // Such a copy is of use at once, but counts only when it has been read: its disk may have left for a reason.
        ready.iter().filter(|_| all_whole).for_each(|(drive, _)| self.pages.suspect(drive.id));
        let mut journal = self.journal.lock();
        (journal.apprentices, journal.uncopied) = (ready, (!all_whole).then(Key::default));
        Ok(())
    }

    fn fail_apprentice(&self, drive: &Drive, error: &io::Error) {
        drive.note_write_error(error);
        self.expel_unfit(drive);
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
        let Slice { pointers, next, mut is_holed } = self.slice(&from)?;
        let mut pages = Vec::new();
        for pointer in pointers {
            match self.pages.load(pointer) {
                // A copy without that page is as good as any other.
                Err(fault) if self.pages.is_local(fault) => is_holed = true,
                node => pages.push((pointer.page, node?)),
            }
        }
        if is_holed {
            // The page may yet turn up, and is then to be copied.
            self.apprentices().iter().for_each(|drive| self.pages.suspect(drive.id));
        }
        let runs = PageRuns::new(&pages);
        let write = move |home: &Home| home.with_room(Need::Shard, || runs.write(home));
        for (drive, result) in self.fleet.each(&self.apprentices(), Priority::Background, write) {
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

    /// A large tree takes minutes to walk, so checkpoints must be able to come between slices.
    pub(super) fn slice(&self, from: &Key) -> Result<Slice, Fault> {
        let mut slice = Slice::default();
        if let Some(root) = self.fleet.roster(|roster| roster.checkpoint.root) {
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
                slice.is_holed = true;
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
    pub is_holed: bool,
}
