//! Appending to the journal.
//!
//! There are two files. Each checkpoint moves appends to the start of the other one, so commits go
//! on while the tree is written. A record starts on a fresh sector, and is written only once the
//! one before it is durable on every keeper, so a crash can damage nothing that was acknowledged.

use std::sync::Arc;

use super::checkpoint::Frozen;
use super::record::{Attachment, Body, HEADER_BYTES, Header};
use super::{Key, Meta, Table};
use crate::disk::label::Checkpoint;
use crate::disk::{Buffer, Drive, Fault, JOURNALS, Mode, Priority, SECTOR_BYTES, checksum, encode};

/// The file grows by zeros in steps, since a flush that changes its length costs several times more.
const GROWTH_BYTES: u64 = 256 << 10;

/// Where the next record goes, and what it must carry.
#[derive(Clone, Copy, Debug)]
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

pub struct Journal {
    tail: Tail,
    /// False until the first checkpoint: what was replayed is not known to be on every keeper.
    appendable: bool,
    file_bytes: [u64; 2],
    /// The lengths at which a crash left the files.
    found_bytes: [u64; 2],
    /// Staged but not yet durable. It is retried as it is until it is.
    staged: Option<(Tail, Arc<Buffer>)>,
    /// Disks that are getting a copy, each with its attachment when that began.
    pub(super) apprentices: Vec<(Arc<Drive>, u64)>,
    /// They lack the tree's older pages from this key on.
    pub(super) uncopied: Option<Key>,
}

impl Journal {
    pub fn after_replay(tail: Tail, found_bytes: [u64; 2]) -> Journal {
        Journal {
            tail,
            appendable: false,
            file_bytes: [0; 2],
            found_bytes,
            staged: None,
            apprentices: Vec::new(),
            uncopied: None,
        }
    }
}

impl Meta {
    /// Turns the table's changes into the next record. The last one must have been flushed.
    pub fn stage(&self, table: &mut Table, attachments: Vec<Attachment>) {
        let body = table.take_unjournaled(|changes| {
            let body = Body { changes, attachments };
            (!body.changes.is_empty() || !body.attachments.is_empty()).then(|| encode(&body))
        });
        self.stage_body(body);
    }

    /// Like [`Meta::stage`], for bytes that only a later record will refer to.
    pub fn stage_ahead(&self, attachment: Attachment) {
        self.stage_body(Some(encode(&Body { changes: Vec::new(), attachments: vec![attachment] })));
    }

    fn stage_body(&self, body: Option<Vec<u8>>) {
        let mut journal = self.journal.lock();
        assert!(journal.staged.is_none(), "the last record is not durable yet");
        let Some(body) = body.filter(|_| journal.appendable) else {
            return;
        };
        let (at, seed) = (journal.tail, self.pages.seed());
        let header = Header {
            sequence: at.sequence,
            chain: at.chain,
            body_bytes: body.len() as u64,
            body_checksum: checksum(seed, &body),
        };
        journal.tail = at.after(&header, seed);
        let mut end = journal.tail.offset;
        let file_bytes = &mut journal.file_bytes[usize::from(at.second_file)];
        if end > *file_bytes {
            end = end.next_multiple_of(GROWTH_BYTES);
            *file_bytes = end;
        }
        let mut record = Buffer::new((end - at.offset) as usize);
        record[..HEADER_BYTES].copy_from_slice(&header.to_bytes(seed));
        record[HEADER_BYTES..][..body.len()].copy_from_slice(&body);
        record[HEADER_BYTES + body.len()..].fill(0);
        journal.staged = Some((at, Arc::new(record)));
    }

    /// Sets aside all that was staged so far for a checkpoint. Call it right after [`Meta::stage`].
    pub fn freeze(&self, table: &mut Table) {
        assert!(table.frozen.is_none(), "the last checkpoint has not ended");
        let mut journal = self.journal.lock();
        journal.tail = journal.tail.in_other_file();
        if !journal.appendable {
            // No record of an earlier life can follow this.
            journal.tail.chain = self.fleet.host.random();
        }

        let Tail { second_file, sequence, chain, .. } = journal.tail;
        let (changes, root) = table.take_recent();
        let base = Checkpoint { root, second_journal: second_file, sequence, chain };
        table.frozen = Some(Arc::new(Frozen { changes, base }));
    }

    /// Makes the staged record, if any, durable on every keeper. Callers take turns.
    pub fn flush(&self) -> Result<(), Fault> {
        let Some((at, record)) = self.journal.lock().staged.clone() else {
            return Ok(());
        };
        self.mirror(Priority::Application, move |home| {
            let file = home.open(at.file(), Mode::Write)?;
            file.write_at(at.offset, &record)?;
            file.sync()
        })?;
        self.journal.lock().staged = None;
        Ok(())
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

    pub(super) fn allow_appends(&self) {
        self.journal.lock().appendable = true;
    }

    /// Gives back the journal's unused space. No commit or checkpoint may be under way.
    pub fn trim_journal(&self) -> Result<(), Fault> {
        let mut journal = self.journal.lock();
        let tail = journal.tail;
        let mut lengths = [0; 2];
        lengths[usize::from(tail.second_file)] = tail.offset;
        (journal.file_bytes, journal.found_bytes) = (lengths, [0; 2]);
        drop(journal);
        self.mirror(Priority::Application, move |home| {
            for (name, len) in JOURNALS.into_iter().zip(lengths) {
                if home.stat(name)?.len > len {
                    home.open(name, Mode::Write)?.set_len(len)?;
                }
            }
            Ok(())
        })
    }
}
