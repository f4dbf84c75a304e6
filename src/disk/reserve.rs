//! Room that plyfs holds on a disk in advance, so that it can still commit once others have filled it.
//!
//! It lies in a few files that hold nothing. A write that finds the disk full deletes one and tries
//! again, which also works where overwriting needs room, and where inodes are what ran out.

use std::io;

use parking_lot::Mutex;

use super::{BackingDir, Mode, Room, SECTOR_BYTES, Stat, is_full};

const PIECES: usize = 8;
/// The first pieces are of half a unit each, and no shard may have them.
const SMALL_PIECES: usize = Need::Shard as usize;
/// Holding more would leave too few for shards that were already accepted.
const LEAST_FREE_INODES: u64 = 8;

/// What a write is for. The number is how many pieces it must leave to those that matter more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    /// The journal and the labels. Only with these can anything be deleted.
    Commit = 0,
    /// Also data that waits in the journal for want of room.
    Tree = 2,
    Shard = 4,
}

/// The bytes in each piece.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pieces([u64; PIECES]);

/// How much a disk should hold.
#[derive(Clone, Copy, Debug)]
pub struct Target {
    pub bytes: u64,
    /// Less than this is not worth a change.
    pub unit_bytes: u64,
}

impl Pieces {
    pub fn bytes_for(&self, need: Need) -> u64 {
        self.0[need as usize..].iter().sum()
    }

    /// The next piece to change, and its new size.
    pub fn next_change(&self, target: Target, room: Room) -> Option<(usize, u64)> {
        let (held, unit) = (self.bytes_for(Need::Commit), target.unit_bytes);
        let whole = |bytes: u64| bytes - bytes % SECTOR_BYTES as u64;
        let last = self.0.iter().rposition(|&bytes| bytes > 0);
        if let Some(last) = last.filter(|&last| held - self.0[last] >= target.bytes + unit / 2) {
            return Some((last, 0));
        }
        let lacking = target.bytes.saturating_sub(held);
        let (piece, more, leave) = match self.0.iter().position(|&bytes| bytes == 0) {
            _ if room.free_inodes.is_some_and(|inodes| inodes <= LEAST_FREE_INODES) => return None,
            Some(piece @ ..SMALL_PIECES) if self.0[..piece].iter().sum::<u64>() + unit / 4 < target.bytes => {
                (piece, unit / 2, unit / 2)
            }
            _ if lacking < unit => return None,
            Some(piece) => (piece, (lacking / (PIECES - piece) as u64).max(unit), 3 * unit),
            None => (PIECES - 1, lacking, 3 * unit),
        };
        (room.free_bytes >= more + leave).then_some((piece, whole(self.0[piece] + more)))
    }
}

fn file_name(piece: usize) -> String {
    format!("reserve-{piece}")
}

/// The files that hold room on one disk.
pub struct Reserve {
    folder: String,
    pieces: Mutex<Pieces>,
    /// Held across I/O by whoever changes the files.
    changing: Mutex<()>,
}

impl Reserve {
    pub fn new(folder: &str, pieces: Pieces) -> Reserve {
        Reserve { folder: folder.into(), pieces: pieces.into(), changing: Mutex::default() }
    }

    fn name(&self, piece: usize) -> String {
        format!("{}/{}", self.folder, file_name(piece))
    }

    /// As last seen.
    pub fn pieces(&self) -> Pieces {
        *self.pieces.lock()
    }

    /// Finds out what the files really hold. `stat` takes a name in the folder.
    pub fn look(&self, stat: impl Fn(&str) -> io::Result<Stat>) -> Pieces {
        let _alone = self.changing.lock();
        let size = |piece| stat(&file_name(piece)).map_or(0, |stat| stat.allocated_bytes.max(stat.len));
        let found = Pieces(std::array::from_fn(|piece| size(piece).min(1 << 50)));
        *self.pieces.lock() = found;
        found
    }

    /// Brings what is held nearer to the target, as far as there is room.
    pub fn tend(&self, dir: &dyn BackingDir, target: Target) -> io::Result<()> {
        let _alone = self.changing.lock();
        for _ in 0..2 * PIECES {
            let Some((piece, bytes)) = self.pieces().next_change(target, dir.room()?) else { break };
            if bytes == 0 {
                self.delete(dir, piece)?;
                continue;
            }
            let mode = if self.pieces().0[piece] == 0 { Mode::Create } else { Mode::Write };
            dir.open(&self.name(piece), mode)?.allocate(bytes)?;
            self.pieces.lock().0[piece] = bytes;
            super::queue::note_progress();
        }
        Ok(())
    }

    /// Runs a write, again and again while it finds the disk full and there is a piece to give it.
    pub fn spend_on<T>(&self, dir: &dyn BackingDir, need: Need, write: impl Fn() -> io::Result<T>) -> io::Result<T> {
        for _ in 0..PIECES {
            match write() {
                Err(error) if is_full(&error) && self.give_one(dir, need) => {}
                result => return result,
            }
        }
        write()
    }

    fn give_one(&self, dir: &dyn BackingDir, need: Need) -> bool {
        let _alone = self.changing.lock();
        let mut held = (need as usize..PIECES).rev().filter(|&piece| self.pieces().0[piece] > 0);
        held.any(|piece| self.delete(dir, piece).is_ok()) && dir.reclaim().is_ok()
    }

    fn delete(&self, dir: &dyn BackingDir, piece: usize) -> io::Result<()> {
        super::files::tolerate(io::ErrorKind::NotFound, dir.remove(&self.name(piece)))?;
        self.pieces.lock().0[piece] = 0;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIT: u64 = 1 << 20;

    fn settled(mut pieces: Pieces, bytes: u64, size: u64) -> Pieces {
        for _ in 0..2 * PIECES {
            let free_bytes = size.saturating_sub(pieces.bytes_for(Need::Commit));
            let room = Room { size_bytes: size, free_bytes, ..Room::default() };
            match pieces.next_change(Target { bytes, unit_bytes: UNIT }, room) {
                Some((piece, bytes)) => pieces.0[piece] = bytes,
                None => return pieces,
            }
        }
        panic!("it never settles on {bytes} bytes: {pieces:?}");
    }

    #[test]
    fn from_any_size_it_comes_to_rest_on_any_other() {
        let targets = || (4..80).map(|quarters| quarters * UNIT / 4).chain([71 * UNIT]);
        for (from, to) in targets().flat_map(|from| targets().map(move |to| (from, to))) {
            let pieces = settled(settled(Pieces::default(), from, 1 << 40), to, 1 << 40);
            let (held, spendable) = (pieces.bytes_for(Need::Commit), pieces.bytes_for(Need::Shard));
            assert!(held + UNIT > to && held - spendable <= 2 * UNIT, "{from} to {to}: {pieces:?}");
        }
    }

    #[test]
    fn on_a_tight_disk_commits_come_first_and_the_cleaner_next() {
        assert_eq!(settled(Pieces::default(), 7 * UNIT, 3 * UNIT / 2).bytes_for(Need::Commit), UNIT);
        assert_eq!(settled(Pieces::default(), 7 * UNIT, 5 * UNIT).bytes_for(Need::Commit), 2 * UNIT);
    }
}
