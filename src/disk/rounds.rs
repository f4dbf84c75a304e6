//! Writing the roster to the labels.
//!
//! Nothing may be acknowledged, and no old metadata overwritten, until [`DiskSet::settle`] has
//! succeeded for the disks that are online now. That is what makes an absent disk's copy provably
//! stale: a quorum of labels says so before the pool moves on without it.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;

use super::label::Label;
use super::{Batch, Blame, DiskId, DiskSet, Fault, Priority};

/// Each disk, and which attachment of it.
type Recipients = Vec<(DiskId, u64)>;

/// What the last rounds of labels achieved.
#[derive(Default)]
pub(super) struct Rounds {
    /// Who took the last round, if all who were sent it did.
    recipients: Option<Recipients>,
    /// The edit count that the labels hold, once two rounds in a row went to the same set of disks.
    written_edits: Option<u64>,
    /// No vote needs to change hands in the roster that the labels hold.
    voters_are_right: bool,
}

impl DiskSet {
    /// Brings the labels up to date with the roster and with who is online. Usually they are.
    pub fn settle(&self) -> Result<(), Fault> {
        let mut rounds = self.rounds.lock();
        if self.relabel_wanted.swap(false, Relaxed) {
            *rounds = Rounds::default();
        }
        loop {
            self.writable()?;
            let online = self.online();
            let recipients: Recipients = online.iter().map(|d| (d.id, d.attachment())).collect();
            let same_recipients = rounds.recipients.as_ref() == Some(&recipients);
            let mut edited = self.roster.lock();
            let is_settled = same_recipients && rounds.written_edits == Some(edited.edits);
            if is_settled && rounds.voters_are_right {
                return Ok(());
            }
            let sent: BTreeSet<DiskId> = online.iter().map(|disk| disk.id).collect();
            if is_settled {
                let Some(voters) = edited.roster.next_voters(&|id| sent.contains(&id)) else {
                    rounds.voters_are_right = true;
                    return Ok(());
                };
                edited.roster.voters = voters;
                edited.edits += 1;
            }
            rounds.voters_are_right = false;
            let edits = edited.edits;
            let roster = &mut edited.roster;
            roster.stamp.epoch += 1;
            for entry in &mut roster.entries {
                let Some(disk) = self.get(entry.id) else {
                    continue;
                };
                entry.behind = disk.is_behind() || !sent.contains(&entry.id);
                entry.errors = *disk.errors.lock();
                entry.size = *disk.size.lock();
                if sent.contains(&entry.id) {
                    entry.seen_epoch = roster.stamp.epoch;
                }
            }
            let mut roster = roster.clone();
            drop(edited);
            let (kept, left_out): (BTreeSet<_>, BTreeSet<_>) = roster.keepers.iter().partition(|id| sent.contains(id));
            if kept.is_empty() {
                return Err(Fault::TooFewDisks);
            }
            self.roster.lock().labelled_keepers.retain(|id| kept.contains(id));
            roster.keepers = kept;

            let mut batch = Batch::new();
            for disk in online.iter().filter(|disk| roster.entry(disk.id).is_some()) {
                let bytes = Label::new(self.pool, disk.id, roster.clone()).to_bytes();
                batch.submit(disk, Priority::Application, disk, move |files| files.write_label(&bytes));
            }
            let (mut took, mut shortage) = (sent.clone(), None);
            for (disk, result) in self.finish_commit(batch) {
                let Err(error) = result else { continue };
                took.remove(&disk.id);
                match Blame::shortage(&error) {
                    Some(fault) => shortage = Some(fault),
                    None => disk.fail(&error),
                }
                disk.note_shortage(&error);
            }
            if let Some(fault) = shortage {
                *rounds = Rounds::default();
                return Err(fault);
            }
            // Short of a quorum, or of any keeper, nobody is dropped or outdated. So keepers that return can simply carry on.
            if self.is_quorum(&roster, &|id| took.contains(&id)) && !roster.keepers.is_disjoint(&took) {
                let current = &mut self.roster.lock().roster;
                current.settled = roster.stamp;
                current.keepers.retain(|id| !left_out.contains(id));
            }
            if took == sent {
                self.roster.lock().labelled_keepers = roster.keepers;
            }
            // A new set of disks gets a second round, which tells it that the first one settled. Its
            // labels then show that it may have acknowledged writes, should the pool ever split.
            rounds.written_edits = (took == sent && same_recipients).then_some(edits);
            rounds.recipients = (took == sent).then_some(recipients);
        }
    }

    /// Rewrites both labels of every disk at the next [`DiskSet::settle`].
    pub fn relabel(&self) {
        self.relabel_wanted.store(true, Relaxed);
    }

    /// Writes the disks' error counts, if the labels lack some.
    pub fn record_errors(&self) -> Result<(), Fault> {
        let outdated = self.listed().iter().any(|(entry, disk)| entry.errors != *disk.errors.lock());
        if outdated { self.record_health() } else { Ok(()) }
    }

    /// Writes the disks' error counts and limits, and which of them are behind, if the labels lack that.
    pub fn record_health(&self) -> Result<(), Fault> {
        let outdated = self.listed().iter().any(|(entry, disk)| {
            let (recorded, size) = (entry.size.capacity_bytes, *disk.size.lock());
            recorded.abs_diff(size.capacity_bytes) > size.disk_bytes / 128
                || entry.errors != *disk.errors.lock()
                || entry.behind && !disk.is_behind()
        });
        if outdated {
            self.edit(|_| ());
        }
        self.settle()
    }
}
