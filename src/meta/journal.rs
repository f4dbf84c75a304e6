//! Appending to the journal.
//!
//! There are two files. Each checkpoint moves appends to the start of the other one, so commits go
//! on while the tree is written. A record starts on a fresh sector, and is written only once the
//! one before it is durable on every keeper, so a crash can damage nothing that was acknowledged.
//! After a crash, appends go on where they stopped, which takes no room beyond their own.

use std::sync::Arc;

use super::record::{Attachment, Body, HEADER_BYTES, Header, MAX_BODY_BYTES};
use super::{Key, Meta, Table};
use crate::disk::{Buffer, Disk, DiskFiles, Fault, JOURNALS, Mode, Need, SECTOR_BYTES, checksum, encode};

/// The file grows by zeros in steps, since a flush that changes its length costs several times more.
const GROWTH_BYTES: u64 = 256 << 10;

/// Where the next record goes, and what it must carry.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tail {
    pub second_file: bool,
    pub offset: u64,
    pub sequence: u64,
    pub chain: u64,
}

impl Tail {
    pub fn file(&self) -> &'static str {
        JOURNALS[usize::from(self.second_file)]
    }

    pub fn after(self, header: &Header, seed: u64) -> Tail {
        let len = (HEADER_BYTES as u64 + header.body_bytes).next_multiple_of(SECTOR_BYTES as u64);
        Tail { offset: self.offset + len, sequence: self.sequence + 1, chain: header.link(seed), ..self }
    }

    pub fn in_other_file(self) -> Tail {
        Tail { second_file: !self.second_file, offset: 0, ..self }
    }
}

/// The journal's end, the record that is on its way there, and the copy targets that get it too.
#[derive(Default)]
pub struct Journal {
    tail: Tail,
    /// The last record that was replayed, until it is known to be on every keeper.
    inherited: Option<(Tail, Arc<Buffer>)>,
    file_bytes: [u64; 2],
    /// The lengths at which a crash left the files.
    found_bytes: [u64; 2],
    /// Staged but not yet durable. It is retried as it is until it is.
    staged: Option<Staged>,
    /// Disks that are getting a copy, each with its [`Disk::attachment`] when that began.
    pub(super) copy_targets: Vec<(Arc<Disk>, u64)>,
    /// They lack the tree's older pages from this key on.
    pub(super) uncopied: Option<Key>,
}

#[derive(Clone)]
struct Staged {
    at: Tail,
    /// The record, and any zeros by which the file grows after it.
    padded: Arc<Buffer>,
    len: usize,
}

impl Journal {
    /// An empty record is staged. It cuts off for good any that a crash left on a disk which did not read.
    pub fn after_replay(tail: Tail, last: Option<(Tail, Buffer)>, found_bytes: [u64; 2], seed: u64) -> Journal {
        let inherited = last.map(|(at, record)| (at, Arc::new(record)));
        let mut journal = Journal { tail, inherited, found_bytes, ..Journal::default() };
        journal.stage(&encode(&Body { changes: Vec::new(), attachments: Vec::new() }), seed);
        journal
    }

    fn stage(&mut self, body: &[u8], seed: u64) {
        assert!(self.staged.is_none(), "the last record is not durable yet");
        assert!(body.len() as u64 <= MAX_BODY_BYTES, "no reader would take this record");
        let at = self.tail;
        let header = Header {
            sequence: at.sequence,
            chain: at.chain,
            body_bytes: body.len() as u64,
            body_checksum: checksum(seed, body),
        };
        self.tail = at.after(&header, seed);
        let mut end = self.tail.offset;
        let file_bytes = &mut self.file_bytes[usize::from(at.second_file)];
        if end > *file_bytes {
            end = end.next_multiple_of(GROWTH_BYTES);
            *file_bytes = end;
        }
        let mut record = Buffer::new((end - at.offset) as usize);
        record[..HEADER_BYTES].copy_from_slice(&header.to_bytes(seed));
        record[HEADER_BYTES..][..body.len()].copy_from_slice(body);
        record[HEADER_BYTES + body.len()..].fill(0);
        self.staged = Some(Staged { at, padded: Arc::new(record), len: (self.tail.offset - at.offset) as usize });
    }
}

/// It may have been acknowledged, so it is not written over where it is whole.
fn complete_record(files: &DiskFiles, at: Tail, record: &Buffer) -> std::io::Result<()> {
    let mut found = Buffer::new(record.len());
    let count = files.open(at.file(), Mode::Read).and_then(|file| file.read_at(at.offset, &mut found));
    let file = files.open(at.file(), Mode::Write)?;
    if !count.is_ok_and(|count| found[..count] == record[..]) {
        file.write_at(at.offset, record)?;
    }
    file.sync()
}

impl Meta {
    /// Turns the table's changes into the next record. The last one must have been flushed.
    pub fn stage(&self, table: &mut Table, attachments: Vec<Attachment>) {
        let body = table.take_unjournaled(|changes| {
            let body = Body { changes, attachments };
            (!body.changes.is_empty() || !body.attachments.is_empty()).then(|| encode(&body))
        });
        body.inspect(|body| self.journal.lock().stage(body, self.pages.seed()));
    }

    /// Like [`Meta::stage`], for bytes that only a later record will refer to.
    pub fn stage_ahead(&self, attachment: Attachment) {
        let body = encode(&Body { changes: Vec::new(), attachments: vec![attachment] });
        self.journal.lock().stage(&body, self.pages.seed());
    }

    /// Sets aside all that was staged so far for a checkpoint. Call it right after [`Meta::stage`].
    pub fn freeze(&self, table: &mut Table) {
        let mut journal = self.journal.lock();
        journal.tail = journal.tail.in_other_file();
        table.freeze(journal.tail, false);
    }

    /// Makes the staged record, if any, durable on every keeper. Callers take turns.
    pub fn flush(&self) -> Result<(), Fault> {
        let inherited = self.journal.lock().inherited.clone();
        if let Some((at, record)) = inherited {
            self.mirror(Need::Commit, move |files| complete_record(files, at, &record))?;
            self.journal.lock().inherited = None;
        }
        let Some(Staged { at, padded, len }) = self.journal.lock().staged.clone() else {
            return Ok(());
        };
        self.mirror(Need::Commit, move |files| {
            let file = files.open(at.file(), Mode::Write)?;
            // Zeros only save time, which is not worth the last of a disk's room.
            let pads = padded.len() > len && !files.is_tight();
            file.write_at(at.offset, if pads { &padded } else { &padded[..len] })?;
            file.sync()
        })?;
        self.journal.lock().staged = None;
        Ok(())
    }

    /// Gets the room for this much data on at least `fewest` keepers, but not from what labels and deletions need.
    /// It comes before [`Meta::stage_ahead`], since a staged record cannot be withdrawn.
    pub fn make_journal_room(&self, bytes: u64, fewest: usize) -> Result<(), Fault> {
        let tail = self.journal.lock().tail;
        let len = tail.offset + bytes.next_multiple_of(SECTOR_BYTES as u64);
        self.mirror_on(fewest, Need::Tree, move |files| files.open(tail.file(), Mode::Write)?.allocate(len))
    }

    /// Bytes appended since the last checkpoint began.
    pub fn journal_bytes(&self) -> u64 {
        self.journal.lock().tail.offset
    }

    /// What the two files take on a keeper.
    pub fn journal_file_bytes(&self) -> u64 {
        let journal = self.journal.lock();
        let length = |file: usize| journal.file_bytes[file].max(journal.found_bytes[file]);
        length(0).saturating_add(length(1))
    }

    /// Gives back the journal's unused space. No commit or checkpoint may be under way.
    pub fn trim_journal(&self) -> Result<(), Fault> {
        // A full disk would keep its files as they are, and their room would then be set aside a second time.
        if self.disks.has_tight_keeper() {
            return Ok(());
        }
        let mut journal = self.journal.lock();
        let tail = journal.tail;
        let mut lengths = [0; 2];
        lengths[usize::from(tail.second_file)] = tail.offset;
        (journal.file_bytes, journal.found_bytes) = (lengths, [0; 2]);
        drop(journal);
        self.shorten(Need::Commit, JOURNALS.into_iter().zip(lengths).collect())
    }
}
