//! Sectors that are slow to fail.
//!
//! A disk spends up to half a minute on a bad sector, and serves nobody meanwhile. So a read that
//! failed slowly is not tried again until its range has been written. Only a read of one sector may
//! enter such a range, which is how the rest of it is saved when nothing else can supply it.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::pace::Pace;
use super::{BackingFile, Blame, Host, SECTOR_BYTES, clock, queue};

/// A failure sooner than this is cheap to meet again.
const SLOW: Duration = Duration::from_millis(200);
/// A commit waits this long for a disk that is in one read, and then goes on without it.
pub const STUCK_AFTER: Duration = Duration::from_secs(2);
/// The cause may have been a cable, so no sector is given up for good.
const SECTOR_MEMORY: Duration = Duration::from_secs(3600);
const MAX_RANGES: usize = 1024;
/// A dying disk is not asked for ever.
const MOST_FAILED_READS: u32 = 40;

/// The reads of one disk that are under way, and those that failed slowly.
pub struct Sectors {
    host: Arc<dyn Host>,
    state: Mutex<State>,
    read_ended: Condvar,
    pub pace: Pace,
}

#[derive(Default)]
struct State {
    /// Each with its start, by [`clock`].
    reading: Vec<(Place, Duration)>,
    /// When the last read that held the disk up ended, by [`clock`].
    released_at: Option<Duration>,
    /// Oldest first.
    failed: Vec<Failed>,
    /// The files of those that nobody has been told of.
    untold: Vec<Arc<str>>,
}

/// What has not been written since a read of it failed slowly.
struct Failed {
    place: Place,
    /// By the host's uptime.
    at: Duration,
    /// The read was of this one sector, so it is the bad one.
    is_exact: bool,
}

#[derive(Clone, PartialEq, Eq)]
struct Place {
    file: Arc<str>,
    bytes: Range<u64>,
}

impl Place {
    fn overlaps(&self, other: &Place) -> bool {
        self.bytes.start < other.bytes.end && other.bytes.start < self.bytes.end && self.file == other.file
    }

    fn is_one_sector(&self) -> bool {
        self.bytes.end - self.bytes.start <= SECTOR_BYTES as u64
    }
}

#[derive(Debug, thiserror::Error)]
#[error("a sector there takes long to fail")]
struct SlowSector;

/// Such an error was counted against the disk when it first came.
pub fn is_slow_sector(error: &io::Error) -> bool {
    error.get_ref().is_some_and(|inner| inner.is::<SlowSector>())
}

impl Sectors {
    pub fn new(host: Arc<dyn Host>) -> Arc<Sectors> {
        Arc::new(Sectors { host, state: Mutex::default(), read_ended: Condvar::new(), pace: Pace::default() })
    }

    pub fn watch(self: &Arc<Self>, name: &str, file: Box<dyn BackingFile>) -> Box<dyn BackingFile> {
        Box::new(Watched { sectors: self.clone(), name: name.into(), file })
    }

    /// How long the oldest read has been with the disk.
    pub fn reading_for(&self) -> Duration {
        self.state.lock().reading.first().map_or(Duration::ZERO, |(_, since)| clock::now() - *since)
    }

    /// Whether a read holds the disk up, or did so lately enough that its other work is still late.
    pub fn explains_delay(&self) -> bool {
        const AFTERMATH: Duration = Duration::from_secs(10);
        self.reading_for() > STUCK_AFTER
            || self.state.lock().released_at.is_some_and(|at| clock::now() < at + AFTERMATH)
    }

    /// The file of each read that has failed slowly since the last call. Its reader may be long gone.
    pub fn take_failures(&self) -> Vec<Arc<str>> {
        std::mem::take(&mut self.state.lock().untold)
    }

    /// For a file that was deleted or replaced, or is worth another try.
    pub fn forget(&self, name: &str) {
        self.state.lock().failed.retain(|failed| *failed.place.file != *name);
    }

    fn begin_read(&self, place: &Place) -> io::Result<()> {
        let mut state = self.state.lock();
        // Or each of several readers would meet the sector in turn.
        self.read_ended.wait_while(&mut state, |state| state.reading.iter().any(|(other, _)| other.overlaps(place)));
        let bars = |failed: &Failed| match failed.is_exact {
            _ if !failed.place.overlaps(place) => false,
            true => self.host.uptime() < failed.at + SECTOR_MEMORY,
            false => !place.is_one_sector(),
        };
        if state.failed.iter().any(bars) {
            return Err(io::Error::other(SlowSector));
        }
        state.reading.push((place.clone(), clock::now()));
        Ok(())
    }

    fn end_read(&self, place: Place, failed_at: Option<Duration>) {
        let mut state = self.state.lock();
        let (ended, now) = (state.reading.extract_if(.., |(other, _)| *other == place).next(), clock::now());
        if ended.is_some_and(|(_, since)| now - since > STUCK_AFTER) {
            state.released_at = Some(now);
        }
        if let Some(at) = failed_at {
            if state.untold.len() < MAX_RANGES {
                state.untold.push(place.file.clone());
            }
            // A sector that was given another chance is the likely cause.
            state.failed.iter_mut().filter(|failed| failed.place.overlaps(&place)).for_each(|known| known.at = at);
            state.remember(Failed { is_exact: place.is_one_sector(), place, at });
        }
        drop(state);
        self.read_ended.notify_all();
    }

    fn note_written(&self, written: &Place) {
        let mut state = self.state.lock();
        let hit: Vec<_> = state.failed.extract_if(.., |failed| failed.place.overlaps(written)).collect();
        for Failed { place: Place { file, bytes }, at, is_exact } in hit {
            let rest = [bytes.start..written.bytes.start, written.bytes.end..bytes.end];
            for bytes in rest.into_iter().filter(|bytes| !is_exact && !bytes.is_empty()) {
                state.remember(Failed { place: Place { file: file.clone(), bytes }, at, is_exact });
            }
        }
    }
}

impl State {
    fn remember(&mut self, failed: Failed) {
        if self.failed.len() == MAX_RANGES {
            self.failed.remove(0);
        }
        self.failed.push(failed);
    }
}

struct Watched {
    sectors: Arc<Sectors>,
    name: Arc<str>,
    file: Box<dyn BackingFile>,
}

impl Watched {
    fn place(&self, offset: u64, len: usize) -> Place {
        Place { file: self.name.clone(), bytes: offset..offset.saturating_add(len as u64) }
    }
}

impl BackingFile for Watched {
    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<usize> {
        let (place, host) = (self.place(offset, into.len()), &self.sectors.host);
        self.sectors.begin_read(&place)?;
        let started = host.uptime();
        let result = self.file.read_at(offset, into);
        let now = host.uptime();
        match result {
            Ok(count) => self.sectors.pace.note_read(started, now, count),
            Err(_) => self.sectors.pace.note_answer(now),
        }
        let failed_at = (result.as_ref().is_err_and(is_sectors_fault) && now >= started + SLOW).then_some(now);
        self.sectors.end_read(place, failed_at);
        queue::note_progress();
        if failed_at.is_some() { Err(io::Error::other(SlowSector)) } else { result }
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_at(offset, bytes)?;
        self.sectors.pace.note_answer(self.sectors.host.uptime());
        self.sectors.note_written(&self.place(offset, bytes.len()));
        Ok(())
    }

    fn set_len(&self, len: u64) -> io::Result<()> {
        self.file.set_len(len)?;
        self.sectors.note_written(&self.place(len, usize::MAX));
        Ok(())
    }

    fn allocate(&self, len: u64) -> io::Result<()> {
        self.file.allocate(len)
    }

    fn expect_len(&self, len: u64) {
        self.file.expect_len(len);
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync().inspect(|()| self.sectors.pace.note_answer(self.sectors.host.uptime()))
    }
}

fn is_sectors_fault(error: &io::Error) -> bool {
    error.kind() != ErrorKind::TimedOut && Blame::of(error) == Blame::Disk
}

/// How hard to try for what lies around a sector that is slow to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// Give up the whole read, since other disks can supply it.
    Quick,
    Thorough,
}

/// What went wrong in one or more reads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Misses {
    /// Errors that have yet to be counted against the disk.
    pub errors: u32,
    /// Some sector is slow to fail.
    pub slow: bool,
    /// More effort might yield more.
    pub coarse: bool,
}

impl Misses {
    pub fn any(&self) -> bool {
        self.errors > 0 || self.slow
    }

    /// Like [`BackingFile::read_at`], with zeros for what cannot be read and for what lies past the end.
    pub fn read(&mut self, file: &dyn BackingFile, offset: u64, into: &mut [u8], effort: Effort) -> io::Result<usize> {
        let error = match file.read_at(offset, into) {
            Ok(count) => {
                into[count..].fill(0);
                return Ok(count);
            }
            Err(error) if is_sectors_fault(&error) => error,
            Err(error) => return Err(error),
        };
        into.fill(0);
        let slow = is_slow_sector(&error);
        self.slow |= slow;
        self.errors += u32::from(!slow);
        if into.len() <= SECTOR_BYTES {
            return Ok(into.len());
        } else if slow && effort == Effort::Quick {
            self.coarse = true;
            return Ok(into.len());
        }
        // One by one and not by halves, which would meet a bad sector at every step.
        let mut failures = 0;
        for (index, sector) in into.chunks_mut(SECTOR_BYTES).enumerate() {
            let mut one = Misses::default();
            let count = one.read(file, offset + (index * SECTOR_BYTES) as u64, sector, effort)?;
            self.slow |= one.slow;
            failures += u32::from(one.any());
            if count < SECTOR_BYTES {
                return Ok(index * SECTOR_BYTES + count);
            } else if failures == MOST_FAILED_READS {
                break;
            }
        }
        Ok(into.len())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::World;

    fn place(sectors: Range<u64>) -> Place {
        Place { file: "shard".into(), bytes: sectors.start << 12..sectors.end << 12 }
    }

    /// Whether the read reaches the disk, where it then fails.
    fn is_tried(sectors: &Sectors, read: Range<u64>) -> bool {
        let place = place(read);
        sectors.begin_read(&place).map(|()| sectors.end_read(place, Some(sectors.host.uptime()))).is_ok()
    }

    #[test]
    fn a_sector_that_fails_its_second_chance_within_a_longer_read_gets_no_third() {
        let world = World::new(0, &[]);
        let sectors = Sectors::new(world.host());
        assert_eq!([3..4, 0..8].map(|read| is_tried(&sectors, read)), [true, false]);
        world.state().uptime += SECTOR_MEMORY;
        assert_eq!([0..8, 3..4, 4..5].map(|read| is_tried(&sectors, read)), [true, false, true]);
    }

    #[test]
    fn the_one_sector_that_a_write_leaves_of_a_failed_read_gets_one_more_try() {
        let sectors = Sectors::new(World::new(0, &[]).host());
        assert!(is_tried(&sectors, 0..2));
        sectors.note_written(&place(1..2));
        assert_eq!([0..12, 0..1, 0..1, 1..12].map(|read| is_tried(&sectors, read)), [false, true, false, true]);
    }
}
