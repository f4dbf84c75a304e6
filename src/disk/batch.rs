//! Jobs on several disks, whose results are taken as they come.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Drive, Home, Priority};

const POLL_FOR: Duration = Duration::from_micros(500);

/// Dropping a batch abandons its jobs: those that have not started are skipped.
pub struct Batch<Tag, T> {
    inbox: Arc<Inbox<T>>,
    pending: Vec<Pending<Tag>>,
    tickets: u64,
    poll_until: Instant,
}

struct Pending<Tag> {
    ticket: u64,
    drive: Arc<Drive>,
    tag: Tag,
}

/// Each with its ticket.
type Results<T> = VecDeque<(u64, io::Result<T>)>;

struct Inbox<T> {
    /// `None` once the batch is dropped.
    results: Mutex<Option<Results<T>>>,
    arrived: Condvar,
}

/// Answers for its job even if the queue drops that unrun.
struct Reply<T> {
    inbox: Arc<Inbox<T>>,
    ticket: u64,
    result: Option<io::Result<T>>,
}

impl<T> Drop for Reply<T> {
    fn drop(&mut self) {
        let result = self.result.take().unwrap_or_else(|| Err(io::ErrorKind::NotConnected.into()));
        if let Some(results) = &mut *self.inbox.results.lock() {
            results.push_back((self.ticket, result));
        }
        self.inbox.arrived.notify_one();
    }
}

impl<Tag, T: Send + 'static> Batch<Tag, T> {
    pub fn new() -> Self {
        let inbox = Inbox { results: Mutex::new(Some(VecDeque::new())), arrived: Condvar::new() };
        Batch { inbox: Arc::new(inbox), pending: Vec::new(), tickets: 0, poll_until: Instant::now() }
    }

    /// For small jobs that a program waits for. A fast disk may answer sooner than a sleeping
    /// thread can be woken, so for a moment this one stays awake.
    pub fn hurry(&mut self) {
        self.poll_until = Instant::now() + POLL_FOR;
    }

    /// Runs `job` on the drive's disk. It fails with `NotConnected` if there is none.
    pub fn submit(
        &mut self,
        drive: &Arc<Drive>,
        priority: Priority,
        tag: Tag,
        job: impl FnOnce(&Home) -> io::Result<T> + Send + 'static,
    ) {
        match drive.home() {
            Some(home) => self.submit_bare(drive, priority, tag, move || job(&home)),
            None => drop(self.expect(drive, tag)),
        }
    }

    /// Runs `job` on the drive's workers, whether or not it has a disk.
    pub fn submit_bare(
        &mut self,
        drive: &Arc<Drive>,
        priority: Priority,
        tag: Tag,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) {
        let reply = self.expect(drive, tag);
        let run = move || {
            let mut reply = reply;
            if reply.inbox.results.lock().is_some() {
                reply.result = Some(job());
            }
        };
        drive.queue.submit(priority, Box::new(run));
    }

    fn expect(&mut self, drive: &Arc<Drive>, tag: Tag) -> Reply<T> {
        self.tickets += 1;
        self.pending.push(Pending { ticket: self.tickets, drive: drive.clone(), tag });
        Reply { inbox: self.inbox.clone(), ticket: self.tickets, result: None }
    }

    pub fn pending(&self) -> impl Iterator<Item = &Tag> {
        self.pending.iter().map(|job| &job.tag)
    }

    pub(super) fn drives(&self) -> impl Iterator<Item = &Arc<Drive>> {
        self.pending.iter().map(|job| &job.drive)
    }

    /// Stops waiting for the jobs on some drives. They may still run.
    pub(super) fn abandon(&mut self, on: impl Fn(&Drive) -> bool) -> impl Iterator<Item = Tag> {
        self.pending.extract_if(.., move |job| on(&job.drive)).map(|job| job.tag)
    }

    pub fn is_empty(&self) -> bool {
        self.pending.is_empty()
    }

    /// The next result, or `None` if there is none within `patience`.
    pub fn next(&mut self, patience: Duration) -> Option<(Tag, io::Result<T>)> {
        let (deadline, poll_until) = (Instant::now() + patience, self.poll_until);
        let mut results = self.inbox.results.lock();
        while !self.pending.is_empty() {
            if let Some((ticket, result)) = results.as_mut()?.pop_front() {
                let Some(at) = self.pending.iter().position(|job| job.ticket == ticket) else {
                    continue;
                };
                let job = self.pending.remove(at);
                drop(results);
                if result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::TimedOut) {
                    job.drive.give_up();
                }
                return Some((job.tag, result));
            }
            if Instant::now() < poll_until {
                MutexGuard::unlocked(&mut results, std::thread::yield_now);
            } else if self.inbox.arrived.wait_until(&mut results, deadline).timed_out() {
                drop(results);
                let hung = |job: &Pending<Tag>| job.drive.is_past_waiting_for();
                let at = self.pending.iter().position(hung)?;
                return Some((self.pending.remove(at).tag, Err(io::ErrorKind::TimedOut.into())));
            }
        }
        None
    }
}

impl<Tag, T> Drop for Batch<Tag, T> {
    fn drop(&mut self) {
        let unread = self.inbox.results.lock().take();
        drop(unread);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::disk::DiskId;

    #[test]
    fn a_job_stuck_on_a_disk_that_has_left_is_not_waited_for() {
        let (drive, mut batch) = (Drive::new(DiskId(0), &crate::disk::Machine::shared()), Batch::new());
        let (_unstick, stuck) = std::sync::mpsc::channel::<()>();
        batch.submit_bare(&drive, Priority::Application, (), move || Ok(stuck.recv()));
        let result = (0..300).find_map(|_| batch.next(Duration::from_millis(100)));
        assert_eq!(result.unwrap().1.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
