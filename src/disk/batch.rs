//! Jobs on several disks, whose results are taken as they come.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Disk, DiskFiles, Priority};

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
    disk: Arc<Disk>,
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

impl<Tag, T: Send + 'static> Default for Batch<Tag, T> {
    fn default() -> Self {
        Batch::new()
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

    /// Runs `job` on the disk's files. It fails with `NotConnected` if the disk is away.
    pub fn submit(
        &mut self,
        disk: &Arc<Disk>,
        priority: Priority,
        tag: Tag,
        job: impl FnOnce(&DiskFiles) -> io::Result<T> + Send + 'static,
    ) {
        match disk.files() {
            Some(files) => self.submit_bare(disk, priority, tag, move || job(&files)),
            None => drop(self.expect(disk, tag)),
        }
    }

    /// Runs `job` on the disk's workers, even if the disk is away.
    pub fn submit_bare(
        &mut self,
        disk: &Arc<Disk>,
        priority: Priority,
        tag: Tag,
        job: impl FnOnce() -> io::Result<T> + Send + 'static,
    ) {
        let reply = self.expect(disk, tag);
        let run = move || {
            let mut reply = reply;
            if reply.inbox.results.lock().is_some() {
                reply.result = Some(job());
            }
        };
        disk.queue.submit(priority, Box::new(run));
    }

    fn expect(&mut self, disk: &Arc<Disk>, tag: Tag) -> Reply<T> {
        self.tickets += 1;
        self.pending.push(Pending { ticket: self.tickets, disk: disk.clone(), tag });
        Reply { inbox: self.inbox.clone(), ticket: self.tickets, result: None }
    }

    pub fn pending(&self) -> impl Iterator<Item = &Tag> {
        self.pending.iter().map(|job| &job.tag)
    }

    pub(super) fn disks(&self) -> impl Iterator<Item = &Arc<Disk>> {
        self.pending.iter().map(|job| &job.disk)
    }

    /// Stops waiting for the jobs on some disks. They may still run.
    pub(super) fn abandon(&mut self, on: impl Fn(&Disk) -> bool) -> impl Iterator<Item = Tag> {
        self.pending.extract_if(.., move |job| on(&job.disk)).map(|job| job.tag)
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
                    job.disk.give_up();
                }
                return Some((job.tag, result));
            }
            if Instant::now() < poll_until {
                MutexGuard::unlocked(&mut results, std::thread::yield_now);
            } else if self.inbox.arrived.wait_until(&mut results, deadline).timed_out() {
                drop(results);
                let hung = |job: &Pending<Tag>| job.disk.is_past_waiting_for();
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
        let (disk, mut batch) = (Disk::new(DiskId(0), &crate::disk::Machine::shared()), Batch::new());
        let (_unstick, stuck) = std::sync::mpsc::channel::<()>();
        batch.submit_bare(&disk, Priority::Application, (), move || Ok(stuck.recv()));
        let result = (0..300).find_map(|_| batch.next(Duration::from_millis(100)));
        assert_eq!(result.unwrap().1.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }
}
