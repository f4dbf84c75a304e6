//! The label on every disk: who it is, and the newest roster that it was told of.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::quorum::Voters;
use super::{Buffer, DiskId, Drive, PoolId, Site, checksum, decode, encode, u64_at};

pub const FORMAT_VERSION: u64 = 3;
/// Bits for features that an older plyfs must not touch, such as compression. None is defined yet.
const KNOWN_FEATURES: u64 = 0;
const MAGIC: &[u8; 8] = b"plyfs\0LB";
/// Magic, checksum, version, features, body length. The same in every version.
const HEADER_BYTES: usize = 40;
/// Labels are padded to this, so that rewriting one seldom needs new space.
pub const LABEL_STEP_BYTES: usize = 16 << 10;
pub const MAX_LABEL_BYTES: usize = 1 << 20;
pub const MAX_DISKS: usize = 256;
pub const MAX_PATH_BYTES: usize = 1024;
const REMEMBERED_LIVES: usize = 256;
/// Far beyond any real count, and far enough from overflow to add to.
const MAX_COUNTER: u64 = 1 << 62;

/// The file that says which disk of which pool a directory is, with the roster.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    /// The format that it was read in, from its header.
    #[serde(skip)]
    pub version: u64,
    pub pool: PoolId,
    pub disk: DiskId,
    pub roster: Arc<Roster>,
}

/// The pool's membership and the root of its metadata, written to all disks in one round.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roster {
    /// The round that wrote this.
    pub stamp: Stamp,
    /// The newest earlier round known to have reached a quorum.
    pub settled: Stamp,
    /// The last known round of each earlier life, oldest first.
    pub ancestors: Vec<Stamp>,
    /// The least parity of any data.
    pub parity: u8,
    pub next_disk: u16,
    pub entries: Vec<RosterEntry>,
    /// The disks whose copy of the metadata holds every acknowledged commit.
    pub keepers: BTreeSet<DiskId>,
    pub checkpoint: Checkpoint,
    #[serde(skip)]
    pub voters: Voters,
}

/// Names one round of labels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    /// Drawn at random each time the pool is opened for writing.
    pub life: u64,
    /// Goes up with every round.
    pub epoch: u64,
}

/// What the roster records of one disk.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RosterEntry {
    pub id: DiskId,
    #[serde(with = "serde_bytes")]
    path: Vec<u8>,
    #[serde(with = "serde_bytes")]
    mount_point: Vec<u8>,
    /// False once the pool has moved without it: its old path may then be another copy's.
    pub path_trusted: bool,
    pub group: u8,
    pub role: Role,
    pub behind: bool,
    /// The last round that was sent to it.
    pub seen_epoch: u64,
    pub errors: ErrorCounts,
    /// Its [`Site::depth`].
    #[serde(skip)]
    depth: u16,
    #[serde(skip)]
    pub size: Size,
    #[serde(skip)]
    pub notes: Notes,
}

/// What is kept about a disk for its owner's sake. A label may end before the list of these.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Notes {
    /// Its errors when they were last acknowledged.
    pub cleared: ErrorCounts,
    /// What it was last seen on.
    pub drive: Drive,
    /// It was a metadata disk when it began to leave.
    pub was_for_metadata: bool,
}

/// A disk's limits when it was last present. Zeros if they are not known.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Size {
    pub disk_bytes: u64,
    /// What it could hold in shards if it had none.
    pub capacity_bytes: u64,
}

/// What follows the fields of format 1 in a label. The list has each disk's depth and size.
type Sequel = (Voters, Vec<(u16, Size)>);

/// Whether a disk is to hold shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Active,
    /// Absent, with all its shards rebuilt elsewhere. It is not waited for.
    Vacated,
    /// Being emptied, onto its successor if it has one.
    Draining {
        successor: Option<DiskId>,
    },
    /// It keeps a copy of the metadata and serves its reads. It has no shards and no vote.
    Metadata,
}

/// A disk's errors over its whole life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ErrorCounts {
    pub read: u64,
    pub write: u64,
    pub checksum: u64,
}

impl ErrorCounts {
    pub fn total(self) -> u64 {
        self.read.saturating_add(self.write).saturating_add(self.checksum)
    }

    pub fn since(self, earlier: ErrorCounts) -> ErrorCounts {
        ErrorCounts {
            read: self.read.saturating_sub(earlier.read),
            write: self.write.saturating_sub(earlier.write),
            checksum: self.checksum.saturating_sub(earlier.checksum),
        }
    }
}

/// A whole tree, and where in the journal its sequel starts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub root: Option<PagePointer>,
    pub second_journal: bool,
    pub sequence: u64,
    pub chain: u64,
}

/// Where a page of the tree is, and the checksum that it must have.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct PagePointer {
    pub page: u32,
    /// Zero for a leaf.
    pub height: u8,
    pub checksum: u64,
}

/// Why some bytes are no label that this program can use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LabelError {
    Damaged,
    Newer { version: u64 },
}

impl Label {
    pub fn new(pool: PoolId, disk: DiskId, roster: impl Into<Arc<Roster>>) -> Label {
        Label { version: FORMAT_VERSION, pool, disk, roster: roster.into() }
    }

    pub fn to_bytes(&self) -> Buffer {
        seal(FORMAT_VERSION, KNOWN_FEATURES, &self.body())
    }

    pub fn body(&self) -> Vec<u8> {
        let entries = self.roster.entries.iter().map(|entry| (entry.depth, entry.size));
        let sequel: Sequel = (self.roster.voters.clone(), entries.collect());
        let notes: Vec<&Notes> = self.roster.entries.iter().map(|entry| &entry.notes).collect();
        encode(&(self, sequel, notes))
    }

    fn parse(body: &[u8], version: u64) -> Option<Label> {
        let (mut label, rest) = postcard::take_from_bytes::<Label>(body).ok()?;
        let roster = Arc::make_mut(&mut label.roster);
        let ((voters, entries), rest): (Sequel, &[u8]) =
            if version > 1 { postcard::take_from_bytes(rest).ok()? } else { (roster.implied_sequel(), &[]) };
        let notes: Vec<Notes> = decode(rest, "label").unwrap_or_default();
        let sound = roster.entries.iter_mut().zip(notes).filter(|(_, notes)| notes.drive.is_sound());
        sound.for_each(|(entry, notes)| entry.notes = notes);
        if entries.len() != roster.entries.len() {
            return None;
        }
        roster.voters = voters;
        roster.entries.iter_mut().zip(entries).for_each(|(entry, known)| (entry.depth, entry.size) = known);
        Some(Label { version, roster: share(label.roster), ..label })
    }

    /// How many bytes the label that starts with `head` claims to take.
    pub fn claimed_bytes(head: &[u8]) -> Option<usize> {
        let body = u64_at(head.get(..HEADER_BYTES).filter(|h| h.starts_with(MAGIC))?, 32);
        (body <= (MAX_LABEL_BYTES - HEADER_BYTES) as u64).then(|| HEADER_BYTES + body as usize)
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Label, LabelError> {
        let bytes = Label::claimed_bytes(bytes)
            .and_then(|len| bytes.get(..len))
            .filter(|bytes| u64_at(bytes, 8) == checksum(0, &bytes[16..]))
            .ok_or(LabelError::Damaged)?;
        let version = u64_at(bytes, 16);
        if version > FORMAT_VERSION || u64_at(bytes, 24) & !KNOWN_FEATURES != 0 {
            return Err(LabelError::Newer { version });
        }
        Label::parse(&bytes[HEADER_BYTES..], version).filter(Label::is_sound).ok_or(LabelError::Damaged)
    }

    fn is_sound(&self) -> bool {
        let roster = &self.roster;
        let ids: BTreeSet<DiskId> = roster.entries.iter().map(|entry| entry.id).collect();
        let counters = roster.entries.iter().flat_map(|m| [m.errors.read, m.errors.write, m.errors.checksum]);
        ids.len() == roster.entries.len()
            && ids.len() <= MAX_DISKS
            && ids.contains(&self.disk)
            && ids.iter().all(|id| id.0 < roster.next_disk)
            && roster.keepers.is_subset(&ids)
            && roster.voters.all().all(|id| ids.contains(&id))
            && roster.entries.iter().all(|m| m.size.disk_bytes.max(m.size.capacity_bytes) >> 55 == 0)
            && roster.ancestors.len() <= REMEMBERED_LIVES
            && roster.settled.epoch < roster.stamp.epoch
            && counters.chain([roster.stamp.epoch, roster.checkpoint.sequence]).all(|n| n < MAX_COUNTER)
    }
}

/// All labels of one round have the same roster. A copy for each would take memory by the square of the disks.
fn share(roster: Arc<Roster>) -> Arc<Roster> {
    const MOST_KNOWN: usize = 8;
    static KNOWN: Mutex<Vec<Weak<Roster>>> = Mutex::new(Vec::new());
    let mut known = KNOWN.lock();
    known.iter().filter_map(Weak::upgrade).find(|other| *other == roster).unwrap_or_else(|| {
        known.retain(|other| other.strong_count() > 0);
        known.insert(0, Arc::downgrade(&roster));
        known.truncate(MOST_KNOWN);
        roster
    })
}

pub(crate) fn seal(version: u64, features: u64, body: &[u8]) -> Buffer {
    let numbers = [0, version, features, body.len() as u64].map(u64::to_le_bytes);
    let mut bytes = [MAGIC, numbers.as_flattened(), body].concat();
    let sum = checksum(0, &bytes[16..]);
    bytes[8..16].copy_from_slice(&sum.to_le_bytes());
    Buffer::padded(&bytes, LABEL_STEP_BYTES)
}

impl Roster {
    pub fn entry(&self, id: DiskId) -> Option<&RosterEntry> {
        self.entries.iter().find(|entry| entry.id == id)
    }

    pub fn entry_mut(&mut self, id: DiskId) -> Option<&mut RosterEntry> {
        self.entries.iter_mut().find(|entry| entry.id == id)
    }

    /// In format 1 all vote who were not vacated, and no disk is known to have been a bind mount.
    fn implied_sequel(&self) -> Sequel {
        let voters = self.entries.iter().filter(|entry| entry.role != Role::Vacated).map(|entry| entry.id);
        let names = |path: &Path| path.components().count();
        let depth = |entry: &RosterEntry| names(entry.path()).saturating_sub(names(entry.mount_point())) as u16;
        (voters.collect(), self.entries.iter().map(|entry| (depth(entry), Size::default())).collect())
    }

    /// Later rosters rank higher. A round that never settled cannot outrank one that built on a quorum.
    pub fn rank(&self) -> (u64, u64) {
        (self.settled.epoch, self.stamp.epoch)
    }

    /// Records that this roster's history includes everything that `other` knew of.
    pub fn absorb(&mut self, other: &Roster) {
        for stamp in other.ancestors.iter().chain([&other.stamp]) {
            match self.ancestors.iter_mut().find(|known| known.life == stamp.life) {
                Some(known) => known.epoch = known.epoch.max(stamp.epoch),
                None => self.ancestors.push(*stamp),
            }
        }
        self.ancestors.sort_by_key(|stamp| stamp.epoch);
        let excess = self.ancestors.len().saturating_sub(REMEMBERED_LIVES);
        self.ancestors.drain(..excess);
        self.stamp.epoch = self.stamp.epoch.max(other.stamp.epoch);
    }

    /// Whether all that the disk with `label` may have acknowledged is part of this history.
    pub fn descends_from(&self, label: &Label) -> bool {
        let theirs = label.roster.settled;
        let mut known = [&self.stamp].into_iter().chain(&self.ancestors);
        match known.find(|stamp| stamp.life == theirs.life) {
            Some(stamp) => theirs.epoch <= stamp.epoch,
            None if theirs.epoch == 0 => true,
            // So long ago that its life is forgotten: it must not have moved on since we saw it.
            None => {
                self.ancestors.len() == REMEMBERED_LIVES
                    && theirs.epoch <= self.ancestors[0].epoch
                    && self.entry(label.disk).is_none_or(|m| theirs.epoch <= m.seen_epoch)
            }
        }
    }

    /// Whether the disk with `label` took part in every round that commits may depend on.
    pub fn is_current(&self, label: &Label) -> bool {
        label.roster.stamp.epoch >= self.settled.epoch
    }
}

impl RosterEntry {
    pub fn new(id: DiskId, site: &Site, group: u8) -> RosterEntry {
        let mut entry = RosterEntry {
            id,
            path: Vec::new(),
            mount_point: Vec::new(),
            path_trusted: true,
            group,
            role: Role::Active,
            behind: false,
            seen_epoch: 0,
            errors: ErrorCounts::default(),
            depth: 0,
            size: Size::default(),
            notes: Notes::default(),
        };
        entry.seen_at(site);
        entry
    }

    pub fn path(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.path))
    }

    pub fn mount_point(&self) -> &Path {
        Path::new(OsStr::from_bytes(&self.mount_point))
    }

    pub fn seen_at(&mut self, site: &Site) {
        self.path = site.path.as_os_str().as_bytes().to_vec();
        self.mount_point = site.mount_point.as_os_str().as_bytes().to_vec();
        self.depth = site.depth;
        self.notes.drive = site.drive.clone();
        self.path_trusted = true;
        if self.role == Role::Vacated {
            self.role = Role::Active;
        }
    }

    pub fn start_draining(&mut self, successor: Option<DiskId>) {
        if !self.is_draining() {
            self.notes.was_for_metadata = self.role == Role::Metadata;
        }
        self.role = Role::Draining { successor };
    }

    pub fn stop_draining(&mut self) {
        self.role = if self.notes.was_for_metadata { Role::Metadata } else { Role::Active };
    }

    /// The disk that is to hold its shards: its successor, or else itself.
    pub fn successor_or_self(&self) -> DiskId {
        if let Role::Draining { successor: Some(successor) } = self.role { successor } else { self.id }
    }

    pub fn is_draining(&self) -> bool {
        matches!(self.role, Role::Draining { .. })
    }

    /// Whether an empty directory at `site` is this disk wiped or replaced, and not the bare
    /// mount point that its filesystem left behind. Through a bind mount that looks the same, but
    /// lies deeper in its filesystem, by the path of the mount point.
    pub fn may_refill(&self, site: &Site) -> bool {
        let is_mounted = site.mount_point.starts_with(self.mount_point()) && site.depth <= self.depth;
        site.path == self.path() && is_mounted && !self.is_draining()
    }
}
