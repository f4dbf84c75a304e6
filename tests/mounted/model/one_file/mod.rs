//! Several processes open, write and read one file in every way there is, and each read is held
//! against a copy in memory. After a call that promises durability the daemon is sometimes killed.

mod contents;
mod process;

use std::collections::BTreeSet;
use std::fs;
use std::path::PathBuf;

use fastrand::Rng;
use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::ReadWriteFlags;

use super::{assert_covered, seeds, steps};
use crate::common::data::{self, assert_same};
use crate::common::pool::Pool;
use crate::common::wait::seconds;
use contents::Contents;
use process::{Call, MAX_BYTES, Process, Reading, SLOTS, Writing};

const PROCESSES: usize = 3;
const STEPS: usize = 2500;
/// Then a new file takes its place, because the descriptor that creates one is special.
const MOST_STEPS_A_FILE: usize = 120;
const WRITINGS: [Writing; 5] =
    [Writing::Plain, Writing::AtPosition, Writing::Vectored, Writing::Asynchronous, Writing::Mapped];
const READINGS: [Reading; 6] =
    [Reading::Plain, Reading::Vectored, Reading::Asynchronous, Reading::Mapped, Reading::Sparsely, Reading::ByCopy];

#[test]
fn every_way_to_write_agrees_with_every_way_to_read() {
    process::serve_if_asked();
    let name = "model::one_file::every_way_to_write_agrees_with_every_way_to_read";
    let mut processes = [(); PROCESSES].map(|()| Process::start(name));
    // Dropped first, which frees a process that is stuck in it.
    let mut pool = Pool::blank(4);
    pool.create(&[]);
    let mut done = BTreeSet::new();
    for seed in seeds() {
        pool.allow(seconds(300));
        let (mut rng, mut left) = (Rng::with_seed(seed), steps().unwrap_or(STEPS));
        let synchronous = seed % 3 == 2;
        pool.mount_with(mount_flags(synchronous));
        while left > 0 {
            let count = rng.usize(1..=MOST_STEPS_A_FILE.min(left));
            let mut life = Life {
                path: pool.path(format!("{seed}-{left}")),
                pool: &mut pool,
                processes: &mut processes,
                rng: rng.fork(),
                synchronous,
                exists: false,
                contents: Contents::default(),
                slots: [Slot::default(); PROCESSES * SLOTS],
                story: format!("PLYFS_SEED={seed}\n"),
                done: &mut done,
            };
            (0..count).for_each(|_| life.step());
            life.end();
            left -= count;
        }
        pool.unmount();
    }
    let ways =
        WRITINGS.map(|how| format!("write {how:?}")).into_iter().chain(READINGS.map(|how| format!("read {how:?}")));
    assert_covered(ways.chain(["kill".into()]), &done);
}

fn mount_flags(synchronous: bool) -> &'static [&'static str] {
    if synchronous { &["-o", "sync"] } else { &["-o", "compress=zstd"] }
}

#[derive(Clone, Copy, Default)]
struct Slot {
    open: Option<OFlags>,
    mapped: bool,
}

/// One file, from its creation on.
struct Life<'a> {
    pool: &'a mut Pool,
    processes: &'a mut [Process; PROCESSES],
    rng: Rng,
    synchronous: bool,
    path: PathBuf,
    exists: bool,
    contents: Contents,
    slots: [Slot; PROCESSES * SLOTS],
    story: String,
    done: &'a mut BTreeSet<String>,
}

fn can_read(flags: OFlags) -> bool {
    flags & OFlags::RWMODE != OFlags::WRONLY
}

fn can_write(flags: OFlags) -> bool {
    flags & OFlags::RWMODE != OFlags::RDONLY
}

impl Life<'_> {
    /// A call for which no fitting descriptor is open comes to nothing.
    fn step(&mut self) {
        if !self.exists {
            return self.open();
        }
        match self.rng.u8(..100) {
            0..14 => self.open(),
            14..16 => _ = self.let_go(),
            16..22 => _ = self.map(),
            22..52 => _ = self.write(),
            52..84 => _ = self.read(),
            84..94 => _ = self.reshape(),
            94..97 => _ = self.sync(),
            _ => _ = self.look(),
        }
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())]
    }

    /// Small, near a page boundary, or more than one request can carry.
    fn amount(&mut self) -> usize {
        match self.rng.u8(..40) {
            0 => self.rng.usize(1..MAX_BYTES / 2),
            1..8 => self.rng.usize(1..12) * 4096,
            8..14 => self.rng.usize(1..12) * 4096 + self.rng.usize(..3) - 1,
            14..24 => self.rng.usize(1..60_000),
            _ => self.rng.usize(1..3000),
        }
    }

    /// An offset and a length inside the file.
    fn inside(&mut self) -> Option<(usize, usize)> {
        let offset = self.rng.u32(..).checked_rem(self.contents.len() as u32)? as usize;
        Some((offset, self.amount().min(self.contents.len() - offset)))
    }

    fn slot(&mut self, fits: impl Fn(Slot) -> bool) -> Option<usize> {
        self.rng.choice((0..self.slots.len()).filter(|&at| fits(self.slots[at])).collect::<Vec<_>>())
    }

    fn descriptor(&mut self, fits: impl Fn(OFlags) -> bool) -> Option<(usize, OFlags)> {
        let at = self.slot(|slot| slot.open.is_some_and(&fits))?;
        Some((at, self.slots[at].open?))
    }

    fn make(&mut self, at: usize, call: Call) -> Vec<u8> {
        self.story += &format!("process {}, slot {}: {call:?}\n", at / SLOTS, at % SLOTS);
        self.processes[at / SLOTS].make(at % SLOTS, &call).unwrap_or_else(|error| panic!("{}{error}", self.story))
    }

    /// Sometimes beside a process that keeps reading.
    fn change(&mut self, at: usize, call: Call) {
        let reader = (self.rng.u8(..4) == 0).then_some((at + SLOTS) % self.slots.len());
        let Some(reader) = reader else { return drop(self.make(at, call)) };
        self.make(reader, Call::KeepReading(self.path.clone()));
        self.make(at, call);
        self.make(reader, Call::Nothing);
    }

    fn open(&mut self) {
        let (none, at) = (OFlags::empty(), self.rng.usize(..self.slots.len()));
        let mut flags = self.pick(&[OFlags::RDWR, OFlags::RDWR, OFlags::WRONLY, OFlags::WRONLY, OFlags::RDONLY])
            | self.pick(&[none, none, none, none, OFlags::SYNC, OFlags::from_bits_retain(libc::O_DSYNC as u32)])
            | self.pick(&[none, none, OFlags::DIRECT])
            | self.pick(&[none, none, none, none, OFlags::APPEND]);
        flags |= match self.exists {
            true => self.pick(&[none, OFlags::CREATE]),
            false => self.pick(&[OFlags::CREATE, OFlags::CREATE | OFlags::EXCL]),
        };
        if can_write(flags) && self.rng.u8(..12) == 0 {
            flags |= OFlags::TRUNC;
            self.contents.truncate(0);
        }
        self.make(at, Call::Open { path: self.path.clone(), flags: flags.bits() });
        self.slots[at].open = Some(flags);
        if !std::mem::replace(&mut self.exists, true) && self.synchronous {
            self.perhaps_kill();
        }
    }

    fn let_go(&mut self) -> Option<()> {
        let at = self.slot(|slot| slot.open.is_some() || slot.mapped)?;
        if self.rng.bool() {
            self.make(at, Call::Close);
            self.slots[at].open = None;
        } else {
            self.make(at, Call::Unmap);
            self.slots[at].mapped = false;
        }
        Some(())
    }

    fn map(&mut self) -> Option<()> {
        let (at, _) = self.descriptor(|flags| can_read(flags) && can_write(flags))?;
        self.make(at, Call::Map);
        self.slots[at].mapped = true;
        Some(())
    }

    fn write(&mut self) -> Option<()> {
        let (how, seed) =
            (if self.rng.u8(..4) == 0 { Writing::Mapped } else { self.pick(&WRITINGS) }, self.rng.u64(..));
        if how == Writing::Mapped {
            let (at, (offset, len)) = (self.slot(|slot| slot.mapped)?, self.inside()?);
            self.make(at, Call::Write { how, offset, len, seed, flags: 0 });
            self.contents.store(offset, &data::text_or_bytes(seed, len));
            self.done.insert(format!("write {how:?}"));
            return Some(());
        }
        let ((at, opened), none) = (self.descriptor(can_write)?, ReadWriteFlags::empty());
        let flags = match how {
            Writing::Vectored | Writing::Asynchronous => {
                self.pick(&[none, none, ReadWriteFlags::DSYNC, ReadWriteFlags::SYNC, ReadWriteFlags::APPEND])
            }
            _ => none,
        };
        let (offset, len) = (self.amount() - 1, self.amount());
        let appends = opened.contains(OFlags::APPEND) || flags == ReadWriteFlags::APPEND;
        let lands =
            Some(if appends { self.contents.len() } else { offset }).filter(|lands| lands + len <= MAX_BYTES)?;
        self.change(at, Call::Write { how, offset, len, seed, flags: flags.bits() });
        self.contents.write(lands, &data::text_or_bytes(seed, len));
        self.done.insert(format!("write {how:?}"));
        if self.is_durable(opened) || flags.intersects(ReadWriteFlags::DSYNC | ReadWriteFlags::SYNC) {
            self.perhaps_kill();
        }
        Some(())
    }

    fn is_durable(&self, opened: OFlags) -> bool {
        self.synchronous || opened.intersects(OFlags::SYNC)
    }

    fn read(&mut self) -> Option<()> {
        let how = self.pick(&READINGS);
        let (at, (offset, len)) = match how {
            Reading::Mapped => (self.slot(|slot| slot.mapped)?, self.inside()?),
            _ if self.rng.bool() => (self.descriptor(can_read)?.0, (0, self.contents.len() + 1)),
            _ => (self.descriptor(can_read)?.0, (self.amount() - 1, self.amount())),
        };
        let found = self.make(at, Call::Read { how, offset, len });
        assert_same(&found, self.contents.part(offset, len), &self.story);
        self.done.insert(format!("read {how:?}"));
        Some(())
    }

    /// The changes that are not writes.
    fn reshape(&mut self) -> Option<()> {
        let ((at, opened), offset, len) = (self.descriptor(can_write)?, self.amount() - 1, self.amount());
        match self.rng.u8(..4) {
            0 | 1 => {
                self.change(at, Call::Truncate(offset + len));
                self.contents.truncate(offset + len);
            }
            2 => {
                let (keep, zero) = (FallocateFlags::KEEP_SIZE, FallocateFlags::ZERO_RANGE);
                let mode =
                    self.pick(&[FallocateFlags::empty(), keep, zero, zero | keep, FallocateFlags::PUNCH_HOLE | keep]);
                self.change(at, Call::Allocate { mode: mode.bits(), offset, len });
                self.contents.grow(if mode.contains(keep) { 0 } else { offset + len });
                let zeroed = self.contents.part(offset, len).len();
                if !(mode - keep).is_empty() && zeroed > 0 {
                    self.contents.write(offset, &vec![0; zeroed]);
                }
            }
            _ => {
                let (from, len) = self.inside().filter(|_| !opened.contains(OFlags::APPEND))?;
                let len = Some(len.min(from.abs_diff(offset))).filter(|&len| len > 0)?;
                self.change(at, Call::CopyWithin { from, to: offset, len });
                let copied = self.contents.part(from, len).to_vec();
                self.contents.write(offset, &copied);
            }
        }
        self.is_durable(opened).then(|| self.perhaps_kill())
    }

    fn sync(&mut self) -> Option<()> {
        let (at, call) = match self.rng.u8(..3) {
            0 => (self.descriptor(|_| true)?.0, Call::Fsync),
            1 => (self.descriptor(|_| true)?.0, Call::Fdatasync),
            _ => (self.slot(|slot| slot.mapped)?, Call::Msync),
        };
        self.make(at, call);
        self.contents.settle(0..usize::MAX);
        self.perhaps_kill();
        Some(())
    }

    fn look(&mut self) -> Option<()> {
        let (at, _) = self.descriptor(|_| true)?;
        self.make(at, Call::DropCache);
        assert_eq!(self.make(at, Call::Size), (self.contents.len() as u64).to_ne_bytes(), "{}", self.story);
        Some(())
    }

    fn perhaps_kill(&mut self) {
        if self.rng.u8(..if self.synchronous { 30 } else { 8 }) != 0 {
            return;
        }
        self.pool.crash();
        self.story += "the daemon is killed\n";
        self.close_all();
        self.pool.mount_with(mount_flags(self.synchronous));
        let found = fs::read(&self.path).unwrap_or_else(|error| panic!("{}{error}", self.story));
        assert_eq!(self.contents.first_loss(&found), None, "{}", self.story);
        self.contents = Contents::default();
        self.contents.write(0, &found);
        self.done.insert("kill".into());
    }

    fn close_all(&mut self) {
        for at in 0..self.slots.len() {
            let Slot { open, mapped } = std::mem::take(&mut self.slots[at]);
            open.is_some().then(|| self.make(at, Call::Close));
            mapped.then(|| self.make(at, Call::Unmap));
        }
    }

    /// The cache must agree with the pool.
    fn end(mut self) {
        self.close_all();
        for flags in [OFlags::empty(), OFlags::DIRECT] {
            self.make(0, Call::Open { path: self.path.clone(), flags: flags.bits() });
            let found = self.make(0, Call::Read { how: Reading::Plain, offset: 0, len: self.contents.len() + 1 });
            assert_same(&found, &self.contents.bytes, &self.story);
        }
        self.make(0, Call::Close);
        fs::remove_file(&self.path).unwrap();
    }
}
