//! Taking pages out of the kernel's cache, which first writes back those that were stored into.
//!
//! That waits for reads and writes of the pages, so it has a thread of its own and never takes up
//! a worker. It must not be waited for by a truncation, which holds write-back up, nor by one of
//! the kernel's background requests, which may fill its queue.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::sync::mpsc::{Sender, channel};
use std::sync::{Arc, OnceLock};

use fuser::{INodeNo, Notifier};
use parking_lot::Mutex;

use crate::fs::{Ino, MAX_FILE_BYTES};

pub const WHOLE_FILE: Range<u64> = 0..MAX_FILE_BYTES;

/// For one file. Further ones widen the last.
const MAX_DOUBTED_RANGES: usize = 256;

type Job = Box<dyn FnOnce(&Evictor) + Send>;

/// The queue of the evicting thread.
#[derive(Default)]
pub struct Evictions {
    started: OnceLock<Started>,
    doubted: Arc<Mutex<HashMap<Ino, Vec<Range<u64>>>>>,
}

struct Started {
    /// At most one for each call that a program is waiting for, and one for each of `doubted`.
    jobs: Sender<Job>,
    notifier: Notifier,
}

/// The means to evict pages, which no worker may use.
pub struct Evictor(Notifier);

impl Evictor {
    pub fn evict(&self, ino: Ino, range: Range<u64>) {
        if !range.is_empty() {
            // It fails only once the inode or the mount is gone, and its pages with it.
            let _ = self.0.inval_inode(INodeNo(ino.0), range.start as i64, (range.end - range.start) as i64);
        }
    }

    /// Like [`Evictor::forget_name`], and whoever watches the file hears that it was deleted.
    pub fn forget_deleted(&self, dir: Ino, name: &[u8], deleted: Ino) {
        // It can fail for the file, but has forgotten the name by then.
        let _ = self.0.delete(INodeNo(dir.0), INodeNo(deleted.0), OsStr::from_bytes(name));
    }

    pub fn forget_name(&self, dir: Ino, name: &[u8]) {
        // It fails if the kernel does not know the name.
        let _ = self.0.inval_entry(INodeNo(dir.0), OsStr::from_bytes(name));
    }
}

impl Evictions {
    /// For a thread that serves no request.
    pub fn evictor(&self) -> Option<Evictor> {
        self.started.get().map(|started| Evictor(started.notifier.clone()))
    }

    /// Call it before the first request is served.
    pub fn start(&self, notifier: Notifier) -> io::Result<()> {
        let ((jobs, queue), evictor) = (channel::<Job>(), Evictor(notifier.clone()));
        let work = move || queue.into_iter().for_each(|job| job(&evictor));
        std::thread::Builder::new().name("evict".into()).spawn(work)?;
        self.started.get_or_init(|| Started { jobs, notifier });
        Ok(())
    }

    /// This touches no page, and so waits for nothing.
    pub fn expire_attributes(&self, ino: Ino) {
        if let Some(started) = self.started.get() {
            let _ = started.notifier.inval_inode(INodeNo(ino.0), -1, 0);
        }
    }

    /// Runs `job`, which answers a request, on the evicting thread.
    pub fn run(&self, job: impl FnOnce(&Evictor) + Send + 'static) {
        // A reply that is dropped says EIO.
        let _ = self.started.get().map(|started| started.jobs.send(Box::new(job)));
    }

    /// Evicts a range soon, after a failure that may have left its pages unlike its bytes. Stores
    /// into it are lost if the pool still refuses them, so it should be no wider than it must.
    pub fn doubt(&self, ino: Ino, range: Range<u64>) {
        if range.is_empty() {
            return;
        }
        let mut waiting = self.doubted.lock();
        if let Some(known) = waiting.get_mut(&ino) {
            let is_full = known.len() == MAX_DOUBTED_RANGES;
            let touches = |other: &Range<u64>| other.start <= range.end && range.start <= other.end;
            match known.iter().position(touches).or(is_full.then_some(MAX_DOUBTED_RANGES - 1)) {
                Some(at) => known[at] = known[at].start.min(range.start)..known[at].end.max(range.end),
                None => known.push(range),
            }
            return;
        }
        waiting.insert(ino, vec![range]);
        let doubted = self.doubted.clone();
        self.run(move |evictor| {
            let ranges = doubted.lock().remove(&ino);
            ranges.into_iter().flatten().for_each(|range| evictor.evict(ino, range));
        });
    }
}
