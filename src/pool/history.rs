//! The pool's own record of commands and of changes in health.
//!
//! An entry waits in memory until storing it wakes no disk and takes no room that is needed.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use derive_new::new;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::status::{Change, Event, Topic};
use crate::disk::{DiskSet, Fault, Host, decode};
use crate::meta::{Key, Table};
use crate::stripe::{Allocator, Committer, StateLock, Writer};
use crate::text::{escape, json_word};
use crate::upkeep::seconds_since_1970;

const MAX_ENTRIES: usize = 1000;
const MAX_WAITING: usize = 256;
const MAX_TEXT_BYTES: usize = 500;
/// One transaction stays small, whatever has piled up.
const STORED_AT_ONCE: usize = 16;

/// The field names are those of `history --json`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// In seconds since 1970.
    pub time: u64,
    pub kind: String,
    pub message: String,
}

/// Keeps the newest [`Entry`]s.
#[derive(new)]
pub struct History {
    disks: Arc<DiskSet>,
    host: Arc<dyn Host>,
    state: Arc<StateLock>,
    allocator: Arc<Allocator>,
    committer: Arc<Committer>,
    writer: Arc<Writer>,
    #[new(default)]
    waiting: Mutex<VecDeque<Entry>>,
    /// Something has happened for which the disks are written anyway.
    #[new(default)]
    is_due: AtomicBool,
    /// Held while entries pass from memory to the table.
    #[new(default)]
    storing: Mutex<()>,
}

fn prefix() -> Key {
    Key::new(b'X').tag(b'h')
}

/// Text from a disk may hold anything. Ours is escaped already, so its backslashes stay.
fn plain(text: &str) -> String {
    let mut text = text.split('\\').map(|piece| escape(piece.as_bytes())).collect::<Vec<_>>().join("\\");
    if text.len() > MAX_TEXT_BYTES {
        let end = (0..MAX_TEXT_BYTES - 2).rfind(|&at| text.is_char_boundary(at));
        text.replace_range(end.unwrap_or(0).., "...");
    }
    text
}

fn append(table: &mut Table, entries: &[Entry]) -> Result<(), Fault> {
    let keys = table.keys(&prefix(), 2 * MAX_ENTRIES)?;
    let last = keys.iter().filter_map(|key| prefix().rest(key).number().ok()).max();
    let excess = (keys.len() + entries.len()).saturating_sub(MAX_ENTRIES).min(2 * STORED_AT_ONCE);
    keys.into_iter().take(excess).for_each(|key| table.delete(key));
    let numbers = last.map_or(0, |last| last + 1)..;
    numbers.zip(entries).for_each(|(number, entry)| table.put(prefix().number(number), entry));
    Ok(())
}

impl History {
    /// Never waits for a disk.
    pub fn note(&self, kind: &str, message: &str) {
        let entry = Entry { time: seconds_since_1970(&*self.host), kind: kind.into(), message: plain(message) };
        let mut waiting = self.waiting.lock();
        if waiting.len() == MAX_WAITING {
            waiting.pop_front();
        }
        waiting.push_back(entry);
    }

    pub fn note_event(&self, event: &Event) {
        let (kind, is_due) = match &event.change {
            Change::Disk { .. } => ("disk".into(), true),
            Change::Pool { .. } => ("pool".into(), true),
            Change::Alert { topic, .. } => (json_word(topic), matches!(topic, Topic::Errors | Topic::Scrub)),
            // One bad disk would push all else out with these. What lasts comes as an alert.
            Change::Notice | Change::Failure => return,
        };
        self.note(&kind, &event.message);
        self.is_due.fetch_or(is_due, Relaxed);
    }

    /// Stores what waits, unless that alone would wake the disks.
    pub fn tend(&self) -> Result<(), Fault> {
        if self.waiting.lock().is_empty() {
            return Ok(());
        }
        if self.is_due.load(Relaxed) && self.may_store() {
            self.is_due.store(false, Relaxed);
            // So that a crash does not forget the errors that were announced.
            self.disks.record_errors()?;
            // At once, or disks that go meanwhile would leave the pool with changes that are not durable.
            return self.commit();
        }
        if self.committer.is_dirty() { self.store().map(drop) } else { Ok(()) }
    }

    fn may_store(&self) -> bool {
        self.disks.writable().is_ok()
            && self.committer.failure().is_none()
            && !self.disks.has_tight_keeper()
            && self.allocator.space().available > 0
    }

    /// Stores what waits, and makes it durable.
    pub fn commit(&self) -> Result<(), Fault> {
        if self.store()? { self.committer.commit() } else { Ok(()) }
    }

    /// What waits is durable at the next commit, if the pool has room and takes writes. Returns whether any is.
    fn store(&self) -> Result<bool, Fault> {
        let _in_order = self.storing.lock();
        let mut any = false;
        while self.may_store() {
            let entries: Vec<Entry> = self.waiting.lock().iter().take(STORED_AT_ONCE).cloned().collect();
            if entries.is_empty() {
                break;
            }
            self.writer.change(|txn| append(txn.table, &entries))?;
            any = true;
            let mut waiting = self.waiting.lock();
            for entry in &entries {
                // Unless newer ones have pushed it out meanwhile.
                if waiting.front() == Some(entry) {
                    waiting.pop_front();
                }
            }
        }
        Ok(any)
    }

    /// Oldest first. `created` is when the pool was made.
    pub fn entries(&self, created: u64) -> Vec<Entry> {
        let _in_order = self.storing.lock();
        let own = |time, kind: &str, message: String| Entry { time, kind: kind.into(), message };
        let parse = |_: &[u8], value: &[u8]| Ok(decode::<Entry>(value, "entry of the history").ok());
        let stored = self.state.read().table.collect(&prefix(), &prefix(), MAX_ENTRIES, parse);
        let mut entries = vec![own(created, "command", "create".into())];
        match stored {
            Ok(stored) => entries.extend(
                stored.into_iter().flatten().map(|entry| own(entry.time, &plain(&entry.kind), plain(&entry.message))),
            ),
            Err(fault) => entries.push(own(created, "problem", format!("the earlier history cannot be read: {fault}"))),
        }
        entries.extend(self.waiting.lock().iter().cloned());
        entries.split_off(entries.len().saturating_sub(MAX_ENTRIES))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stored_text_is_short_and_plain_and_stays_as_it_was_written() {
        assert_eq!(plain("a\\x0a\x1b[2J\n"), r"a\x0a\x1b[2J\x0a");
        let cut = plain(&"é".repeat(MAX_TEXT_BYTES));
        assert!(cut.len() <= MAX_TEXT_BYTES && cut.ends_with("é...") && plain(&cut) == cut);
    }
}
