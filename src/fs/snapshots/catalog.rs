//! The stored list of snapshots.

use std::ops::Range;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use super::schedule::Boundaries;
use super::{MAX_SNAPSHOTS, SnapshotError};
use crate::disk::{Fault, decode};
use crate::fs::inode::Counters;
use crate::fs::{Ino, Time};
use crate::meta::{Direction, Key, Table};
use crate::stripe::{Counts, Txn};

type Result<T> = std::result::Result<T, Fault>;

const MALFORMED: Fault = Fault::Malformed("snapshot");
const BEFORE_RESTORE: &str = "before-restore-";
/// The end of the year 9999.
const LAST_SECOND: u64 = 253_402_300_799;

/// Counts up from 1, and is never reused. 0 stands for the time before the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SnapshotId(pub u32);

/// A snapshot as it is stored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    pub id: SnapshotId,
    #[serde(with = "serde_bytes")]
    pub name: Vec<u8>,
    /// In seconds since 1970.
    pub created: u64,
    /// It has no inode beyond this.
    pub last_ino: Ino,
    /// The schedule took it, and will delete it.
    pub is_scheduled: bool,
}

/// What took a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    Hand,
    Schedule,
    /// A restore, of the state before it.
    Restore,
}

/// What decides when a snapshot expires. One that was taken by hand has none, nor has one from format 2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Retention {
    Scheduled(Boundaries),
    BeforeRestore {
        /// When the restore took effect. Until it has, this is when it began.
        finished: u64,
        /// Those that passed meanwhile, at which this snapshot was the state of the pool.
        boundaries: Boundaries,
    },
}

/// What is stored of all snapshots together.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Head {
    pub last_id: SnapshotId,
    pub count: u32,
    pub changed: Time,
}

/// The newest snapshot. Nothing that has come since needs keeping when it changes.
#[derive(Clone, Copy)]
pub struct Horizon {
    pub snapshot: SnapshotId,
    pub last_ino: Ino,
}

/// The second part of the keys.
#[derive(Clone, Copy)]
pub enum Section {
    Head = 0,
    /// Then its id.
    Record = 1,
    /// Then its name.
    Name = 2,
    /// Then its last inode and its id.
    LastInode = 3,
    /// Then the id of a deleted one whose room is not all free yet.
    Deleted = 4,
    /// Read only while there is no [`Section::Timetable`].
    Format2Schedule = 5,
    /// A restore has begun and not ended.
    Restore = 6,
    /// Then the id of one that the owner holds.
    Held = 7,
    /// Then its id.
    Retention = 8,
    Timetable = 9,
    /// Then a directory that the restore has taken out of the tree, with all that is in it.
    Detached = 10,
    /// The id of the first snapshot that was taken in format 3.
    FirstIndexed = 11,
}

pub fn key(section: Section) -> Key {
    Key::new(b'V').tag(section as u8)
}

/// `2026-12-21T03.00.00Z`, in UTC. Windows allows no colon.
pub fn time_name(seconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string().replace(':', ".")
}

/// Up to `limit` of the ids in a section, each with its value.
fn section<T: serde::de::DeserializeOwned>(
    table: &Table,
    section: Section,
    limit: usize,
) -> Result<Vec<(SnapshotId, T)>> {
    let prefix = key(section);
    table.collect(&prefix, &prefix, limit, |key, value| {
        Ok((SnapshotId::parse(prefix.rest(key).number()?)?, decode(value, "snapshot")?))
    })
}

impl Retention {
    pub fn all(table: &Table, limit: usize) -> Result<Vec<(SnapshotId, Retention)>> {
        section(table, Section::Retention, limit)
    }
}

impl SnapshotId {
    /// Beyond every snapshot.
    pub const END: SnapshotId = SnapshotId((1 << 23) - 1);

    pub fn next(self) -> SnapshotId {
        SnapshotId(self.0.saturating_add(1))
    }

    pub fn parse(number: u64) -> Result<SnapshotId> {
        u32::try_from(number).map(SnapshotId).ok().filter(|&id| id < SnapshotId::END).ok_or(MALFORMED)
    }

    pub fn key(self, section: Section) -> Key {
        key(section).number(self.0.into())
    }

    /// Whether all of its old directory entries and long old extents are indexed. Format 2 had no such indexes.
    pub fn is_indexed(self, table: &Table) -> Result<bool> {
        Ok(table.get::<SnapshotId>(&key(Section::FirstIndexed), "snapshot")?.is_some_and(|first| first <= self))
    }

    /// The newest that exists and is no newer than this, or else 0.
    pub fn or_older(self, table: &Table) -> Result<SnapshotId> {
        let prefix = key(Section::Record);
        let found = table.last(&prefix, &self.key(Section::Record), |key, _| prefix.rest(key).number())?;
        found.map_or(Ok(SnapshotId(0)), SnapshotId::parse)
    }

    /// The oldest that exists and is no older than this, or else [`SnapshotId::END`].
    pub fn or_newer(self, table: &Table) -> Result<SnapshotId> {
        Ok(ids(table, self..SnapshotId::END, 1)?.pop().unwrap_or(SnapshotId::END))
    }
}

/// Up to `limit` of those that exist, oldest first.
pub fn ids(table: &Table, range: Range<SnapshotId>, limit: usize) -> Result<Vec<SnapshotId>> {
    let (prefix, mut found) = (key(Section::Record), Vec::new());
    table.scan(&prefix, &range.start.key(Section::Record), Direction::Forward, |key, _| {
        let id = SnapshotId::parse(prefix.rest(key).number()?)?;
        found.extend((id < range.end).then_some(id));
        Ok(id < range.end && found.len() < limit)
    })?;
    Ok(found)
}

/// The newest of those whose last inode is at most this one.
fn newest_up_to(table: &Table, last_ino: Ino) -> Result<Option<Horizon>> {
    let prefix = key(Section::LastInode);
    table.last(&prefix, &prefix.clone().number(last_ino.0 + 1), |key, _| {
        let mut rest = prefix.rest(key);
        Ok(Horizon { last_ino: Ino(rest.number()?).live(), snapshot: SnapshotId::parse(rest.number()?)? })
    })
}

/// The newest that is older than an inode, or else 0.
pub fn newest_without(table: &Table, ino: Ino) -> Result<SnapshotId> {
    Ok(newest_up_to(table, Ino(ino.0.saturating_sub(1)))?.map(|found| found.snapshot).unwrap_or_default())
}

impl Horizon {
    /// `None` without snapshots.
    pub fn of(counts: &Counts) -> Option<Horizon> {
        let last = Ino(counts.horizon);
        last.snapshot().map(|snapshot| Horizon { snapshot, last_ino: last.live() })
    }
}

impl Head {
    pub fn load(table: &Table) -> Result<Head> {
        let head: Head = table.get(&key(Section::Head), "snapshot")?.unwrap_or_default();
        if head.last_id < SnapshotId::END && head.changed.is_sound() { Ok(head) } else { Err(MALFORMED) }
    }
}

impl Snapshot {
    pub fn load(table: &Table, id: SnapshotId) -> Result<Option<Snapshot>> {
        match table.get::<Snapshot>(&id.key(Section::Record), "snapshot")? {
            Some(found) if found.id != id || !crate::fs::directory::is_valid(&found.name) => Err(MALFORMED),
            Some(found) if found.last_ino.snapshot().is_some() || id.0 == 0 || id >= SnapshotId::END => Err(MALFORMED),
            found => Ok(found),
        }
    }

    pub fn named(table: &Table, name: &[u8]) -> Result<Option<Snapshot>> {
        let id = table.get(&key(Section::Name).bytes(name), "snapshot")?;
        id.map(|id| Snapshot::load(table, id)?.ok_or(MALFORMED)).transpose()
    }

    /// Up to `limit` from that id on.
    pub fn list(table: &Table, from: SnapshotId, limit: usize) -> Result<Vec<Snapshot>> {
        let load = |id| Snapshot::load(table, id)?.ok_or(MALFORMED);
        ids(table, from..SnapshotId::END, limit)?.into_iter().map(load).collect()
    }

    pub fn root(&self) -> Ino {
        Ino::ROOT.seen_in(Some(self.id))
    }

    fn last_inode_key(&self) -> Key {
        key(Section::LastInode).number(self.last_ino.0).number(self.id.0.into())
    }

    pub fn origin(&self) -> Origin {
        if self.is_scheduled {
            Origin::Schedule
        } else if self.name.starts_with(format!("{BEFORE_RESTORE}{}", time_name(self.created)).as_bytes()) {
            Origin::Restore
        } else {
            Origin::Hand
        }
    }

    pub(super) fn retention(&self, table: &Table) -> Result<Option<Retention>> {
        table.get(&self.id.key(Section::Retention), "snapshot")
    }

    pub(super) fn set_retention(&self, table: &mut Table, retention: Retention) {
        table.put(self.id.key(Section::Retention), &retention);
    }

    pub(super) fn is_held(&self, table: &Table) -> Result<bool> {
        Ok(table.get::<()>(&self.id.key(Section::Held), "snapshot")?.is_some())
    }

    pub(super) fn set_held(&self, table: &mut Table, is_held: bool) {
        let key = self.id.key(Section::Held);
        if is_held { table.put(key, &()) } else { table.delete(key) }
    }

    pub(super) fn all_held(table: &Table, limit: usize) -> Result<Vec<SnapshotId>> {
        Ok(section(table, Section::Held, limit)?.into_iter().map(|(id, ())| id).collect())
    }

    /// Takes a snapshot. Without a name it is named for `created`. It changes no key unless it succeeds.
    pub(super) fn add(
        txn: &mut Txn,
        name: Option<&[u8]>,
        created: u64,
        retention: Option<Retention>,
        now: Time,
    ) -> super::Result<Snapshot> {
        let head = Head::load(txn.table)?;
        if head.count as usize >= MAX_SNAPSHOTS {
            return Err(SnapshotError::TooMany);
        } else if head.last_id.next() == SnapshotId::END {
            return Err(SnapshotError::NoMoreIds);
        }
        let (id, last_ino) = (head.last_id.next(), Ino(Counters::load(txn.table)?.last_ino));
        let prefix = if matches!(retention, Some(Retention::BeforeRestore { .. })) { BEFORE_RESTORE } else { "" };
        let by_time = format!("{prefix}{}", time_name(created));
        let name = match name {
            Some(name) => name.to_vec(),
            None if Snapshot::named(txn.table, by_time.as_bytes())?.is_none() => by_time.into(),
            None => format!("{by_time}-{}", id.0).into(),
        };
        if Snapshot::named(txn.table, &name)?.is_some() {
            return Err(SnapshotError::Taken(name));
        }
        let is_scheduled = matches!(retention, Some(Retention::Scheduled(_)));
        let snapshot = Snapshot { id, name, created, last_ino, is_scheduled };
        if !id.is_indexed(txn.table)? {
            txn.table.put(key(Section::FirstIndexed), &id);
        }
        txn.table.put(key(Section::Head), &Head { last_id: id, count: head.count + 1, changed: now });
        txn.table.put(id.key(Section::Record), &snapshot);
        txn.table.put(key(Section::Name).bytes(&snapshot.name), &id);
        txn.table.put(snapshot.last_inode_key(), &());
        retention.into_iter().for_each(|retention| snapshot.set_retention(txn.table, retention));
        txn.counts.horizon = last_ino.seen_in(Some(id)).0;
        Ok(snapshot)
    }

    pub fn remove(&self, txn: &mut Txn, now: Time) -> Result<()> {
        let head = Head::load(txn.table)?;
        txn.table.put(key(Section::Head), &Head { count: head.count.saturating_sub(1), changed: now, ..head });
        txn.table.delete(self.id.key(Section::Record));
        txn.table.delete(key(Section::Name).bytes(&self.name));
        txn.table.delete(self.last_inode_key());
        txn.table.delete(self.id.key(Section::Retention));
        txn.table.put(self.id.key(Section::Deleted), &Vec::<u8>::new());
        let newest = newest_up_to(txn.table, Ino::LAST)?;
        txn.counts.horizon = newest.map_or(0, |newest| newest.last_ino.seen_in(Some(newest.snapshot)).0);
        Ok(())
    }
}
