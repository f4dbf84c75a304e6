//! Power cuts while the pool's real threads run, which no seed can replay.
//!
//! Each writer appends to a file of its own and renames a marker after it, so that any state the
//! pool passed through can be recognised without knowing the order of the threads.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use fastrand::Rng;

use super::calls::{noise, punch};
use super::run::{create_and_open, open, options};
use super::setting;
use super::world::{Ailment, World};
use crate::code::CodeRequest;
use crate::fs::{self, Fs, Ino, Kind, NewNode, RenameMode};

const WRITERS: usize = 4;
const RECORD_BYTES: u64 = 23_000;
/// Older records are punched out, which keeps the cleaner busy.
const KEPT_RECORDS: u64 = 12;
const TIME_LIMIT: Duration = Duration::from_secs(120);
const LIVES: u64 = 6;
const CUTS_IN_LIFE: usize = 10;

fn record(writer: usize, number: u64) -> Vec<u8> {
    noise(number * WRITERS as u64 + writer as u64, RECORD_BYTES as usize)
}

struct Log {
    writer: usize,
    dir: Ino,
    file: Ino,
    /// Records that an `fsync` has covered.
    acknowledged: AtomicU64,
}

impl Log {
    fn marker(&self, fs: &Fs) -> fs::Result<u64> {
        let names = fs.list(self.dir, 0, 10)?;
        assert_eq!(names.len(), 1, "a rename must be whole");
        Ok(str::from_utf8(&names[0].name).expect("digits").parse().expect("digits"))
    }

    fn check(&self, fs: &Fs, number: u64) -> fs::Result<()> {
        let read = fs.read(self.file, number * RECORD_BYTES, RECORD_BYTES as u32)?;
        assert!(*read == record(self.writer, number), "record {number} of writer {} is wrong", self.writer);
        Ok(())
    }

    fn write_until_failure(&self, fs: &Fs, world: &World, mut rng: Rng) -> fs::Result<()> {
        let mut count = self.marker(fs)?;
        while !world.state().has_stopped() {
            fs.write(self.file, count * RECORD_BYTES, &record(self.writer, count), true)?;
            let (old, new) = (count.to_string(), (count + 1).to_string());
            fs.rename((self.dir, old.as_bytes()), (self.dir, new.as_bytes()), RenameMode::NoReplace, None)?;
            count += 1;
            punch(fs, self.file, 0, count.saturating_sub(KEPT_RECORDS) * RECORD_BYTES)?;
            self.check(fs, rng.u64(count.saturating_sub(KEPT_RECORDS)..count))?;
            if rng.u8(..3) == 0 {
                fs.sync()?;
                self.acknowledged.fetch_max(if world.state().has_stopped() { 0 } else { count }, SeqCst);
            }
        }
        Ok(())
    }

    fn check_recovered(&self, fs: &Fs) -> fs::Result<()> {
        let (count, size) = (self.marker(fs)?, fs.inode(self.file)?.size);
        assert!(count >= self.acknowledged.swap(count, SeqCst), "an fsync was lost");
        assert!([count, count + 1].map(|count| count * RECORD_BYTES).contains(&size), "calls were reordered");
        (count.saturating_sub(KEPT_RECORDS)..size / RECORD_BYTES).try_for_each(|number| self.check(fs, number))
    }
}

fn live(seed: u64) {
    let mut rng = Rng::with_seed(seed);
    let world = World::new(seed, &[16 << 20; 8]);
    let pool = create_and_open(&world, &CodeRequest::default(), &options());
    let make = |dir, name: String, kind| {
        pool.fs().create(dir, Some(name.as_bytes()), &NewNode::new(kind, 0o700, 0, 0)).expect("create").0
    };
    let log = |writer| {
        let dir = make(Ino::ROOT, format!("dir{writer}"), Kind::Directory);
        make(dir, "0".into(), Kind::File);
        Log { writer, dir, file: make(Ino::ROOT, format!("log{writer}"), Kind::File), acknowledged: 0.into() }
    };
    let logs: Vec<Log> = (0..WRITERS).map(log).collect();
    pool.close().expect("close");
    world.state().threaded = true;
    let sickly = [rng.usize(..8), rng.usize(..8)];

    for _ in 0..CUTS_IN_LIFE {
        let pool = open(&world, &options()).expect("recovery");
        let fs = pool.fs();
        logs.iter().try_for_each(|log| log.check_recovered(&fs)).expect("all reads after a power cut");
        pool.parts().threads.start().expect("threads");
        let io_count = world.state().io_count;
        world.state().stop_at = Some(io_count + rng.u64(..5000));
        std::thread::scope(|scope| {
            for log in &logs {
                let (fs, world, rng) = (&fs, &world, rng.fork());
                scope.spawn(move || {
                    let result = std::panic::catch_unwind(AssertUnwindSafe(|| log.write_until_failure(fs, world, rng)));
                    let stopped = world.state().has_stopped();
                    // Whatever went wrong, the others must end too.
                    world.state().stop_at = Some(0);
                    let result = result.unwrap_or_else(|panic| std::panic::resume_unwind(panic));
                    assert!(stopped, "a call failed within the parity: {result:?}");
                });
            }
            while !world.state().has_stopped() {
                let ailment = rng.choice(Ailment::ALL).filter(|&ailment| ailment != Ailment::Full && rng.bool());
                let mut state = world.state();
                state.bays[sickly[rng.usize(..2)]].ailment = ailment.map(|ailment| (ailment, 30));
                state.uptime += Duration::from_secs(3);
                drop(state);
                pool.watch();
                let _ = match rng.u8(..3) {
                    0 => pool.sync(),
                    1 => pool.scrub(),
                    _ => pool.parts().upkeep.jobs.edit(|record| record.rebalancing = true).map_err(Into::into),
                };
                std::thread::sleep(Duration::from_millis(rng.u64(..10)));
            }
        });
        drop(pool);
        world.state().restart(true);
    }
}

#[test]
fn power_cuts_amid_concurrent_writers_and_upkeep_break_no_promise() {
    for seed in 0..setting("PLYFS_RACES").unwrap_or(LIVES) {
        let (done, ended) = std::sync::mpsc::channel();
        std::thread::spawn(move || {
            live(seed);
            done.send(())
        });
        ended.recv_timeout(TIME_LIMIT).unwrap_or_else(|error| panic!("life {seed} deadlocked or failed: {error}"));
    }
}
