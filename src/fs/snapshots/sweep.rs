//! Freeing what only deleted snapshots had.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use derive_new::new;
use parking_lot::Mutex;

use super::catalog::{self, Section, SnapshotId};
use super::index::{Class, Search, TAG};
use super::old_extents::OldExtent;
use super::versions;
use crate::disk::{Fault, decode};
use crate::meta::{Key, MAX_KEY_BYTES};
use crate::stripe::{Txn, Writer};

const VALUES_AT_ONCE: usize = if cfg!(test) { 8 } else { 512 };

/// What a step does about values that cannot be read.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Care {
    Many,
    One,
    /// Leaves one where it is, so that it does not keep all the others.
    Skip,
}

/// Works through the index, and stores how far it has come.
#[derive(new)]
pub struct Sweeper {
    writer: Arc<Writer>,
    #[new(value = "true.into()")]
    worth_a_look: AtomicBool,
    #[new(default)]
    turn: Mutex<()>,
}

impl Sweeper {
    pub fn note_deleted(&self) {
        self.worth_a_look.store(true, SeqCst);
    }

    /// Goes on until all is free or `stop` says so. Returns whether there is more.
    pub fn sweep(&self, stop: &dyn Fn() -> bool) -> Result<bool, Fault> {
        let _turn = self.turn.lock();
        while self.worth_a_look.swap(false, SeqCst) {
            let attempt = |care| self.writer.change_some(|txn| sweep_some(txn, care));
            let lacks_a_record = |result: &Result<bool, Fault>| result.is_err_and(Fault::is_of_one_record);
            let mut attempts = [Care::Many, Care::One].into_iter().map(attempt);
            let result = attempts.find(|result| !lacks_a_record(result)).unwrap_or_else(|| attempt(Care::Skip));
            self.worth_a_look.fetch_or(result != Ok(false), SeqCst);
            if result? && stop() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// Returns false if there was nothing to do.
fn sweep_some(txn: &mut Txn, care: Care) -> Result<bool, Fault> {
    let notes = catalog::key(Section::Deleted);
    let mut first = txn.table.collect(&notes, &notes, 1, |key, value| {
        Ok((Key::from(key), SnapshotId::parse(notes.rest(key).number()?)?, decode::<Vec<u8>>(value, "snapshot")?))
    })?;
    let Some((note, deleted, place)) = first.pop() else { return Ok(false) };
    let (older, newer) = (deleted.or_older(txn.table)?, deleted.or_newer(txn.table)?);
    let count = if care == Care::Many { txn.at_once(VALUES_AT_ONCE) } else { 1 };
    if place.is_empty() && care == Care::Many {
        // One search frees what all deleted snapshots between the same two had, so the first note stands for the rest.
        let later = txn.table.collect(&notes, &note.clone().tag(0), count, |key, _| Ok(Key::from(key)))?;
        let alike: Vec<_> = later.into_iter().filter(|key| *key < newer.key(Section::Deleted)).collect();
        if !alike.is_empty() {
            alike.into_iter().for_each(|key| txn.table.delete(key));
            return Ok(true);
        }
    }
    let mut next = None;
    for class in Class::ALL {
        let (search, from) = (Search { class, born: older..newer, last: deleted..newer }, Key::from(&place[..]));
        let found;
        (found, next) = match search.next(txn.table, &from, count) {
            Err(fault) if care == Care::Skip && fault.is_of_one_record() => (Vec::new(), past_loss(txn, &search, from)),
            found => found?,
        };
        for listed in found.iter().filter(|listed| care != Care::Skip && listed.key.len() < MAX_KEY_BYTES - 16) {
            match class {
                Class::Extent => OldExtent::listed_as(txn.table, listed)?.release(txn)?,
                Class::Inode | Class::Other => versions::delete(txn.table, listed),
            }
        }
        if next.is_some() {
            break;
        }
    }
    match next {
        Some(next) => txn.table.put(note, &next.to_vec()),
        None => txn.table.delete(note),
    }
    Ok(true)
}

/// A place in the index after the first entry of this class that can be read.
fn past_loss(txn: &Txn, search: &Search, from: Key) -> Option<Key> {
    let (prefix, mut next) = (Key::new(TAG).tag(search.class as u8), None);
    let _ = txn.table.scan_readable(&prefix, &from.max(search.start(search.last.start)), |key, _| {
        next = Some(Key::from(key).tag(0));
        Ok(false)
    });
    next
}
