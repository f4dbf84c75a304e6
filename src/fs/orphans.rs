//! Inodes without a name: kept while the kernel knows them, then deleted, after a crash too.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use parking_lot::Mutex;

use super::inode::Counters;
use super::snapshots::catalog::Horizon;
use super::snapshots::versions;
use super::{Fs, Ino, Inode, MAX_FILE_BYTES, Result, extents, held, keys};
use crate::stripe::Txn;

/// Of one inode.
const KEYS_AT_ONCE: usize = 512;

const NEIGHBOURS: usize = 16;

fn place(ino: Ino) -> (u64, usize) {
    (ino.0 / NEIGHBOURS as u64, ino.0 as usize % NEIGHBOURS)
}

/// Which inodes the kernel still knows.
pub struct Holds {
    /// For each inode in the kernel's cache, which the kernel bounds. Neighbours are mostly
    /// cached together, so they share an entry and cost a few bytes each.
    counts: Mutex<HashMap<u64, [u32; NEIGHBOURS]>>,
    /// Some orphan may exist.
    any_orphan: AtomicBool,
    /// Something has changed since the orphans were last looked at.
    worth_a_look: AtomicBool,
    /// Held by whoever is deleting orphans.
    turn: Mutex<()>,
}

impl Default for Holds {
    fn default() -> Holds {
        Holds { counts: Mutex::default(), any_orphan: true.into(), worth_a_look: true.into(), turn: Mutex::default() }
    }
}

impl Holds {
    /// Nothing in a snapshot is deleted as an orphan, so its inodes are not counted.
    pub fn hold(&self, ino: Ino) {
        if ino.snapshot().is_some() {
            return;
        }
        let ((entry, at), mut counts) = (place(ino), self.counts.lock());
        let held = &mut counts.entry(entry).or_default()[at];
        *held = held.saturating_add(1);
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        let (entry, at) = place(ino);
        self.counts.lock().get(&entry).is_some_and(|held| held[at] > 0)
    }

    pub fn note_orphan(&self) {
        self.any_orphan.store(true, SeqCst);
        self.worth_a_look.store(true, SeqCst);
    }

    pub fn any_orphan(&self) -> bool {
        self.any_orphan.load(SeqCst)
    }
}

impl Fs {
    /// Gives up `count` holds, each from a call that returned the inode by name.
    pub fn forget(&self, ino: Ino, count: u64) {
        let ((entry, at), mut counts) = (place(ino), self.holds.counts.lock());
        let Some(held) = counts.get_mut(&entry) else { return };
        held[at] = held[at].saturating_sub(count.try_into().unwrap_or(u32::MAX));
        if held[at] == 0 {
            if *held == [0; NEIGHBOURS] {
                counts.remove(&entry);
            }
            if counts.len() < counts.capacity() / 8 {
                counts.shrink_to(1024);
            }
            drop(counts);
            self.holds.worth_a_look.fetch_or(self.holds.any_orphan(), SeqCst);
        }
    }

    pub fn is_held(&self, ino: Ino) -> bool {
        self.holds.is_held(ino)
    }

    /// For the end, when the kernel may go without forgetting each inode. Reads fail from here on,
    /// since a file that is still open may be deleted under them.
    pub fn forget_all(&self) {
        self.ending.store(true, SeqCst);
        self.holds.counts.lock().clear();
        self.holds.worth_a_look.store(true, SeqCst);
    }

    /// Deletes the orphans that nobody holds, and counts all bytes that were released as free, until done or `stop`
    /// says so.
    pub fn delete_orphans(&self, stop: &dyn Fn() -> bool) -> Result<()> {
        let deleted = self.delete_unheld(stop);
        deleted.and(self.writer.settle(stop).map_err(Into::into))
    }

    fn delete_unheld(&self, stop: &dyn Fn() -> bool) -> Result<()> {
        let _turn = self.holds.turn.lock();
        if !self.holds.worth_a_look.swap(false, SeqCst) {
            return Ok(());
        }
        let (mut from, mut any_held) = (Some(0), false);
        while let Some(first) = from {
            let has_room = self.has_room_for_history();
            let step = self.writer.change_some(|txn| {
                // Deleting one that a snapshot may have takes room, so it waits until there is some. It also waits for a
                // restore, whose readers still see the inodes that it has removed.
                let waits = !has_room || self.veil.is_drawn();
                let kept = Horizon::of(&txn.counts).filter(|_| waits).map_or(0, |newest| newest.last_ino.0 + 1);
                if first < kept {
                    self.holds.note_orphan();
                }
                let next = self.delete_some(txn, first.max(kept), &mut any_held)?;
                versions::preserve(txn)?;
                Result::Ok(next)
            });
            if step.is_err() || stop() {
                self.holds.note_orphan();
                return step.map(drop);
            }
            from = step?;
        }
        Ok(())
    }

    /// Returns the inode number to go on from.
    fn delete_some(&self, txn: &mut Txn, first: u64, any_held: &mut bool) -> Result<Option<u64>> {
        const ORPHANS_AT_ONCE: usize = 32;
        let (prefix, count) = (keys::orphans(), txn.at_once(ORPHANS_AT_ONCE));
        let orphans =
            txn.table.collect(&prefix, &prefix.clone().number(first), count, |key, _| prefix.rest(key).number())?;
        for &ino in &orphans {
            if self.holds.is_held(Ino(ino)) {
                *any_held = true;
            } else if !delete_inode(txn, Ino(ino))? {
                return Ok(Some(ino));
            }
        }
        if orphans.is_empty() && !*any_held && !self.holds.worth_a_look.load(SeqCst) {
            self.holds.any_orphan.store(false, SeqCst);
        }
        Ok(orphans.last().map(|last| last + 1))
    }
}

/// Returns false if there is more of it to delete.
fn delete_inode(txn: &mut Txn, ino: Ino) -> Result<bool> {
    if let Some(mut inode) = Inode::find(txn.table, ino)?.filter(|inode| inode.links == 0) {
        let count = txn.at_once(KEYS_AT_ONCE);
        let released = held::release(txn, ino, &mut inode, 0..MAX_FILE_BYTES, count)?;
        if extents::trim(txn, ino, &mut inode, 0, count)? > 0 || !released {
            inode.save(txn.table, ino);
            return Ok(false);
        }
        // The inode's own key comes first, and must go last.
        let rest = keys::part(ino, keys::Part::Link);
        let others = txn.table.collect(&keys::inode(ino), &rest, count, |key, _| Ok(key.into()))?;
        let more = others.len() == count;
        others.into_iter().for_each(|key| txn.table.delete(key));
        if more {
            return Ok(false);
        }
        txn.table.delete(keys::part(ino, keys::Part::Inode));
        let counters = Counters::load(txn.table)?;
        Counters { inodes: counters.inodes.saturating_sub(1), ..counters }.save(txn.table);
    }
    txn.table.delete(keys::orphans().number(ino.0));
    Ok(true)
}
