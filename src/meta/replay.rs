//! Reading the journal back. All keepers hold the same bytes at the same places, so each record
//! is taken from whichever has it whole.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use super::journal::Tail;
use super::record::{Attachment, Body, HEADER_BYTES, Header, MAX_BODY_BYTES};
use super::table::Table;
use crate::disk::label::Checkpoint;
use crate::disk::{
    BackingFile, Blame, Buffer, Disk, DiskId, DiskSet, Effort, Fault, Mode, Priority, SECTOR_BYTES, checksum,
};

const WINDOW_BYTES: usize = 2 << 20;
/// More than two journals can hold.
const NEAR_RECORDS: u64 = 1 << 18;

/// Where a replay ended, and what it found wrong.
pub struct Replayed {
    pub tail: Tail,
    /// The last record, with its place.
    pub last: Option<(Tail, Buffer)>,
    /// The keepers that lack one before the last.
    pub flawed: BTreeSet<DiskId>,
    /// Later records may have been acknowledged, but the next cannot be read.
    pub is_cut_short: bool,
}

/// Applies to `table` all that came after `start`, and gives `attached` the attachments.
pub fn replay(
    disks: &DiskSet,
    start: Checkpoint,
    table: &mut Table,
    attached: &mut dyn FnMut(Attachment) -> Result<(), Fault>,
) -> Result<Replayed, Fault> {
    let first = Tail { second_file: start.second_journal, offset: 0, sequence: start.sequence, chain: start.chain };
    let mut copies: Vec<_> =
        disks.keepers().into_iter().map(|disk| Reader { disks, disk, window: None, obstacle: None }).collect();
    let (mut tail, mut last, mut flawed, mut lacking_last) = (first, None, BTreeSet::new(), Vec::new());
    loop {
        // If a checkpoint was under way, the records go on at the start of the other file.
        let places = [Some(tail), (tail.second_file == first.second_file).then(|| tail.in_other_file())];
        let mut ending = Ending::Unknown;
        let mut found = None;
        'search: for at in places.into_iter().flatten() {
            for (index, copy) in copies.iter_mut().enumerate() {
                if let Ok(Some((header, record))) = copy.record(at) {
                    if at.second_file != tail.second_file {
                        table.freeze(at, true);
                    }
                    let body = Body::parse(&record[HEADER_BYTES..])?;
                    body.changes.iter().for_each(|change| table.restore(change));
                    body.attachments.into_iter().try_for_each(&mut *attached)?;
                    last = Some((at, Buffer::padded(record, SECTOR_BYTES)));
                    found = Some((index, at, at.after(&header, disks.pool.0)));
                    break 'search;
                }
            }
        }
        if let Some((index, at, next)) = found {
            flawed.extend(std::mem::take(&mut lacking_last));
            for copy in copies.iter_mut().filter(|copy| !flawed.contains(&copy.disk.id)) {
                lacking_last.extend((!matches!(copy.record(at), Ok(Some(_)))).then_some(copy.disk.id));
            }
            // The copy that had this record has the next one in its window.
            copies.swap(0, index);
            tail = next;
            continue;
        }
        for copy in &mut copies {
            ending = ending.max(copy.ending(places.into_iter().flatten()));
        }
        // A copy that this process could not get at may have the next record.
        let shortage = copies.iter().find_map(|copy| copy.obstacle.filter(|&fault| fault != Fault::Denied));
        let denial = copies.iter().find_map(|copy| copy.obstacle).filter(|_| ending != Ending::Clean);
        return shortage
            .or(denial)
            .map_or(Ok(Replayed { tail, last, flawed, is_cut_short: ending != Ending::Clean }), Err);
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Ending {
    /// The copy cannot be read there.
    Unknown,
    Clean,
    /// A later record exists, so the missing one was acknowledged. Stopping here would roll back.
    Gap,
}

/// One keeper's journal, read a window at a time.
struct Reader<'a> {
    disks: &'a DiskSet,
    disk: Arc<Disk>,
    window: Option<Window>,
    /// What kept it from being read, if that was no fault of the disk.
    obstacle: Option<Fault>,
}

struct Window {
    second_file: bool,
    offset: u64,
    asked_bytes: usize,
    bytes: Buffer,
}

impl Reader<'_> {
    /// The next `len` bytes, or fewer at the end of the file.
    fn read(&mut self, at: Tail, len: usize) -> io::Result<&[u8]> {
        let covers = |window: &Window| {
            window.second_file == at.second_file
                && window.offset <= at.offset
                && at.offset + len as u64 <= window.offset + window.asked_bytes as u64
        };
        let window = match self.window.take().filter(covers) {
            Some(window) => window,
            // A bad sector further on must not hide the bytes that were asked for.
            None => match self
                .fill(at, len.max(WINDOW_BYTES), Effort::Quick)
                .or_else(|_| self.fill(at, len, Effort::Thorough))
            {
                Ok(window) => window,
                Err(error) => {
                    if let Blame::Process(fault) = Blame::of(&error) {
                        self.obstacle = Some(fault);
                    }
                    return Err(error);
                }
            },
        };
        let window = self.window.insert(window);
        let rest = window.bytes.get((at.offset - window.offset) as usize..).unwrap_or_default();
        Ok(&rest[..len.min(rest.len())])
    }

    fn fill(&self, at: Tail, len: usize, effort: Effort) -> io::Result<Window> {
        let asked_bytes = len.next_multiple_of(SECTOR_BYTES);
        let bytes = self.disks.run(&self.disk, Priority::Application, move |files| {
            let left = files.stat(at.file())?.len.saturating_sub(at.offset).min(asked_bytes as u64);
            let mut bytes = Buffer::new((left as usize).next_multiple_of(SECTOR_BYTES));
            let file = files.open(at.file(), Mode::Read)?;
            let count = match effort {
                Effort::Quick => file.read_at(at.offset, &mut bytes)?,
                Effort::Thorough => read_by_sector(file.as_ref(), at.offset, &mut bytes)?,
            };
            bytes.truncate(count);
            Ok(bytes)
        })?;
        Ok(Window { second_file: at.second_file, offset: at.offset, asked_bytes, bytes })
    }

    fn record(&mut self, at: Tail) -> io::Result<Option<(Header, &[u8])>> {
        let seed = self.disks.pool.0;
        let header = Header::parse(self.read(at, HEADER_BYTES)?, seed);
        let Some(header) = header.filter(|h| (h.sequence, h.chain) == (at.sequence, at.chain)) else {
            return Ok(None);
        };
        let record = self.read(at, HEADER_BYTES + header.body_bytes as usize)?;
        let whole = record.get(HEADER_BYTES..).is_some_and(|body| checksum(seed, body) == header.body_checksum);
        Ok(whole.then_some((header, record)))
    }

    fn ending(&mut self, places: impl Iterator<Item = Tail>) -> Ending {
        let mut ending = Ending::Clean;
        for at in places {
            if !matches!(self.record(at), Ok(None)) {
                ending = Ending::Unknown;
            }
            if self.has_later_record(at) {
                return Ending::Gap;
            }
        }
        ending
    }

    /// Looks up to the end of the file, or to the records left from the file's last use.
    fn has_later_record(&mut self, mut at: Tail) -> bool {
        let (seed, end) = (self.disks.pool.0, at.offset + MAX_BODY_BYTES + WINDOW_BYTES as u64);
        while at.offset < end {
            let window = self.read(at, WINDOW_BYTES).unwrap_or_default();
            let headers = window.chunks(SECTOR_BYTES).filter_map(|sector| Header::parse(sector, seed));
            // Sequences start at random, so a file's data cannot pose as a record that is near.
            let near = headers
                .map(|header| header.sequence)
                .filter(|other| (1..NEAR_RECORDS).contains(&other.abs_diff(at.sequence)));
            match near.max() {
                Some(sequence) => return sequence > at.sequence,
                None if window.len() < WINDOW_BYTES => break,
                None => at.offset += WINDOW_BYTES as u64,
            }
        }
        false
    }
}

/// Only such reads may go near a sector that is slow to fail.
fn read_by_sector(file: &dyn BackingFile, offset: u64, into: &mut [u8]) -> io::Result<usize> {
    let mut done = 0;
    for sector in into.chunks_mut(SECTOR_BYTES) {
        let count = file.read_at(offset + done as u64, sector)?;
        done += count;
        if count < SECTOR_BYTES {
            break;
        }
    }
    Ok(done)
}
