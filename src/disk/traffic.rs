//! Counting the calls on a backing directory's files, their bytes and their time.

use std::io;
use std::time::Instant;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

/// The calls of one kind that have ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Calls {
    pub count: u64,
    pub bytes: u64,
    pub microseconds: u64,
}

/// All calls since the directory was opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Traffic {
    pub reads: Calls,
    pub writes: Calls,
    pub flushes: Calls,
}

impl Traffic {
    /// A disk that has rejoined counts from zero again.
    pub fn since(self, earlier: Traffic) -> Traffic {
        let less = |now: Calls, then: Calls| {
            Some(Calls {
                count: now.count.checked_sub(then.count)?,
                bytes: now.bytes.checked_sub(then.bytes)?,
                microseconds: now.microseconds.checked_sub(then.microseconds)?,
            })
        };
        match (less(self.reads, earlier.reads), less(self.writes, earlier.writes), less(self.flushes, earlier.flushes))
        {
            (Some(reads), Some(writes), Some(flushes)) => Traffic { reads, writes, flushes },
            _ => self,
        }
    }
}

/// Adds up the [`Traffic`] of one directory.
#[derive(Default)]
pub struct Meter(Mutex<Traffic>);

impl Meter {
    pub fn traffic(&self) -> Traffic {
        *self.0.lock()
    }

    /// `call` returns the bytes that it moved.
    pub fn time(
        &self,
        kind: fn(&mut Traffic) -> &mut Calls,
        call: impl FnOnce() -> io::Result<usize>,
    ) -> io::Result<usize> {
        let started = Instant::now();
        let result = call();
        let mut traffic = self.0.lock();
        let calls = kind(&mut traffic);
        calls.count += 1;
        calls.bytes += *result.as_ref().unwrap_or(&0) as u64;
        calls.microseconds += started.elapsed().as_micros() as u64;
        result
    }
}
