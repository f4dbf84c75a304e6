//! A pool on its own loop devices.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::ops::{Deref, DerefMut};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise};
use serde_json::Value;

use crate::common::MIB;
use crate::common::command::{Run, plyfs};
use crate::common::data::write_tree;
use crate::common::pool::Pool;
use crate::common::tree::{Tree, files_under};
use crate::common::wait::seconds;
use crate::disk::{Disk, Format, Traffic};
use crate::load::Load;

/// Small disks get small stripes, so a few MiB make many.
pub const DISK_BYTES: usize = 64 * MIB;

pub struct Bed {
    pub pool: Pool,
    /// Every disk made for it, member or not.
    pub disk: Vec<Disk>,
    /// What `fill` wrote.
    stored: Option<Tree>,
}

impl Bed {
    pub fn blank(sizes_bytes: &[usize]) -> Bed {
        Bed::over(sizes_bytes.iter().map(|&size| Disk::new(size)).collect())
    }

    pub fn over(disk: Vec<Disk>) -> Bed {
        let pool = Pool::blank_over(disk.iter().map(|disk| disk.path.clone()));
        Bed { pool, disk, stored: None }
    }

    /// Mounted, in a folder of each disk, so that other programs can use the disks too.
    pub fn sharing(disks: usize, size_bytes: usize, format: Format) -> Bed {
        let disk: Vec<Disk> = (0..disks).map(|_| Disk::formatted(size_bytes, format)).collect();
        let mut bed = Bed { pool: Pool::blank_over(disk.iter().map(Disk::folder)), disk, stored: None };
        bed.create(&[]);
        bed.mount();
        bed
    }

    pub fn mounted(disks: usize, code_flags: &[&str]) -> Bed {
        let mut bed = Bed::blank(&vec![DISK_BYTES; disks]);
        bed.create(code_flags);
        bed.mount();
        bed
    }

    /// Mounted, with a tree of small files and one of 16 MiB.
    pub fn filled(disks: usize, code_flags: &[&str]) -> Bed {
        let mut bed = Bed::mounted(disks, code_flags);
        bed.fill(16 * MIB);
        bed
    }

    pub fn fill(&mut self, large_bytes: usize) {
        write_tree(&self.path("stored"), 1, large_bytes);
        self.stored = Some(Tree::read(&self.path("stored")));
        self.sync();
    }

    /// What `fill` wrote must read back, and not from the kernel's cache.
    #[track_caller]
    pub fn check_stored(&self) {
        files_under(&self.path("stored")).iter().for_each(|file| uncache(file));
        self.stored.as_ref().expect("not filled").check(&self.path("stored"));
    }

    pub fn start_load(&self) -> Load {
        Load::start(self.path("load"), 1)
    }

    /// An empty disk that is not yet a member. Returns its index.
    pub fn new_disk(&mut self, size_bytes: usize) -> usize {
        self.disk.push(Disk::new(size_bytes));
        self.disk.len() - 1
    }

    /// `plyfs VERB MNT DISK...`
    pub fn on_disks(&self, verb: &str, disks: &[usize]) -> Command {
        let mut command = self.command(verb);
        command.args(disks.iter().map(|&at| &self.disk[at].path));
        command
    }

    /// `plyfs check` on the members.
    pub fn check_command(&self) -> Command {
        let mut command = plyfs("check");
        command.args(&self.pool.disks);
        command
    }

    pub fn name(&self, disk: usize) -> &str {
        self.disk[disk].path.to_str().unwrap()
    }

    /// A disk's entry in a status, or null.
    pub fn entry<'a>(&self, status: &'a Value, disk: usize) -> &'a Value {
        let mut entries = list(&status["disks"]).iter();
        let is_on_it = |entry: &&Value| Path::new(entry["path"].as_str().unwrap()).starts_with(self.name(disk));
        entries.find(is_on_it).unwrap_or(&Value::Null)
    }

    fn disks_where(&self, holds: impl Fn(&Value) -> bool) -> Vec<usize> {
        let status = self.status();
        (0..self.disk.len()).filter(|&at| holds(self.entry(&status, at))).collect()
    }

    pub fn members(&self) -> Vec<usize> {
        self.disks_where(|entry| !entry.is_null())
    }

    /// The disks that keep a copy of the metadata.
    pub fn keepers(&self) -> Vec<usize> {
        self.disks_where(|entry| entry["metadata"] == true)
    }

    pub fn non_keepers(&self) -> Vec<usize> {
        self.disks_where(|entry| entry["metadata"] == false)
    }

    /// Later mounts name the members of now.
    pub fn note_members(&mut self) {
        let status = self.status();
        let paths = (0..self.disk.len()).filter_map(|at| self.entry(&status, at)["path"].as_str());
        self.pool.disks = paths.map(PathBuf::from).collect();
    }

    pub fn unplug(&self, disks: &[usize]) {
        disks.iter().for_each(|&at| self.disk[at].unplug());
    }

    pub fn plug(&self, disks: &[usize]) {
        disks.iter().for_each(|&at| self.disk[at].plug());
    }

    #[track_caller]
    pub fn wait_for_disk(&self, disk: usize, state: &str) -> Value {
        let what = format!("disk {disk} to be {state}");
        self.wait_for(&what, seconds(60), |status| self.entry(status, disk)["state"] == state)
    }

    /// Healthy, with nothing left to do.
    #[track_caller]
    pub fn wait_until_whole(&self) -> Value {
        self.wait_for("a whole pool", seconds(90), |status| {
            let online = list(&status["disks"]).iter().all(|disk| disk["state"] == "online");
            status["state"] == "healthy" && online && list(&status["jobs"]).is_empty()
        })
    }

    /// Until a job has done this fraction of its work, and has more to do.
    #[track_caller]
    pub fn wait_for_progress(&self, kind: &str, fraction: f64) -> Value {
        self.wait_for(&format!("the {kind} to be under way"), seconds(60), |status| {
            let job = job(status, kind);
            let (done, total) = (job["done_bytes"].as_f64(), job["total_bytes"].as_f64());
            done.zip(total).is_some_and(|(done, total)| fraction * total < done && done < total)
        })
    }

    /// No daemon so far has taken a disk out, or thought data lost.
    #[track_caller]
    pub fn assert_no_disk_was_taken_out(&self) {
        let log = self.log();
        for words in ["is hung", "is missing", "is failing", "is damaged"] {
            assert!(!log.contains(words), "the log says {words:?}");
        }
    }

    pub fn limit(&self, rate: &str) {
        self.command("limit").arg(rate).ok();
    }

    /// With the pool unmounted: what `fill` wrote reads without these disks. Changes nothing.
    #[track_caller]
    pub fn check_without(&mut self, disks: &[usize]) {
        self.unplug(disks);
        self.mount_with(&["--read-only"]);
        self.check_stored();
        self.unmount();
        self.plug(disks);
    }

    /// Ends a test: the pool becomes whole, passes `check`, and can spare these disks.
    #[track_caller]
    pub fn prove_sound_without(&mut self, disks: &[usize]) {
        let status = self.wait_until_whole();
        assert_eq!(status["can_lose"], disks.len(), "{status:#}");
        self.note_members();
        self.unmount();
        self.check_command().ok();
        self.check_without(disks);
    }

    pub fn traffic(&self) -> Vec<Traffic> {
        self.disk.iter().for_each(Disk::flush);
        self.disk.iter().map(Disk::traffic).collect()
    }

    pub fn traffic_since(&self, before: &[Traffic]) -> Vec<Traffic> {
        let change = |(now, before): (Traffic, &Traffic)| Traffic {
            read: now.read - before.read,
            written: now.written - before.written,
        };
        self.traffic().into_iter().zip(before).map(change).collect()
    }

    /// All that the disks hold.
    pub fn contents(&self) -> Vec<Tree> {
        self.disk.iter().map(|disk| Tree::read(&disk.inside)).collect()
    }
}

impl Deref for Bed {
    type Target = Pool;

    fn deref(&self) -> &Pool {
        &self.pool
    }
}

impl DerefMut for Bed {
    fn deref_mut(&mut self) -> &mut Pool {
        &mut self.pool
    }
}

impl Drop for Bed {
    fn drop(&mut self) {
        // A daemon cannot be killed while it waits for a frozen disk.
        self.disk.iter().for_each(Disk::thaw);
    }
}

pub fn uncache(file: &Path) {
    fadvise(File::open(file).unwrap(), 0, None, Advice::DontNeed).unwrap();
}

#[track_caller]
pub fn list(value: &Value) -> &[Value] {
    value.as_array().expect("not a list")
}

#[track_caller]
pub fn number(value: &Value) -> u64 {
    value.as_u64().expect("not a number")
}

/// The job of this kind, or null.
pub fn job<'a>(status: &'a Value, kind: &str) -> &'a Value {
    list(&status["jobs"]).iter().find(|job| job["kind"] == kind).unwrap_or(&Value::Null)
}

#[track_caller]
pub fn within<T>(limit: Duration, what: &str, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    assert!(start.elapsed() <= limit, "{what} took {:?}", start.elapsed());
    result
}

/// Overwrites a file with zeros, keeping its length.
pub fn zero(file: &Path) {
    let len = file.metadata().unwrap().len();
    fs::write(file, vec![0; len as usize]).unwrap();
    File::open(file).unwrap().sync_all().unwrap();
}

/// The part of a shard's name that it shares with the other columns of its stripe.
pub fn stripe_of(shard: &Path) -> String {
    let name = shard.file_name().and_then(OsStr::to_str).unwrap();
    name.split('.').next().unwrap().to_owned()
}

pub fn shard_of(disk: &Disk, stripe: &str) -> PathBuf {
    disk.shards().into_iter().find(|shard| stripe_of(shard) == stripe).expect("no such shard")
}
