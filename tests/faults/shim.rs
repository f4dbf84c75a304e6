//! Builds and steers `shim.c`, which makes a daemon's disks fail slowly.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::common::command::{Run, program};
use crate::common::pool::Pool;

pub struct Shim {
    folder: PathBuf,
}

pub struct BadSector {
    file: PathBuf,
    inode: u64,
    mark: PathBuf,
}

impl Shim {
    pub fn build(pool: &Pool) -> Shim {
        let folder = pool.new_dir("shim");
        fs::write(folder.join("shim.c"), include_str!("shim.c")).unwrap();
        program("cc", ["-shared", "-fPIC", "-pthread", "-o", "shim.so", "shim.c", "-ldl"]).current_dir(&folder).ok();
        Shim { folder }
    }

    #[track_caller]
    pub fn mount(&self, pool: &mut Pool) {
        let mut command = pool.mount_command(&["--foreground"]);
        command.env("LD_PRELOAD", self.folder.join("shim.so")).env("FAULTS", &self.folder);
        pool.mount_by(command);
    }

    /// Until it is written, each read of this byte takes so long and fails.
    pub fn spoil(&self, file: &Path, offset: usize, delay: Duration) -> BadSector {
        let stat = file.metadata().unwrap();
        assert!((offset as u64) < stat.len());
        let mark = self.folder.join(format!("{}-{}", stat.dev(), stat.ino()));
        fs::write(&mark, format!("{offset} {}", delay.as_millis())).unwrap();
        BadSector { file: file.into(), inode: stat.ino(), mark }
    }

    /// Each read on the device of that directory takes so long.
    pub fn slow_down_reads(&self, directory: &Path, delay: Duration) {
        self.set_delay(directory, "slow", delay);
    }

    /// The next call on the device of that directory takes so long.
    pub fn put_to_sleep(&self, directory: &Path, spin_up: Duration) {
        self.set_delay(directory, "asleep", spin_up);
    }

    fn set_delay(&self, directory: &Path, ending: &str, delay: Duration) {
        let name = format!("{}.{ending}", directory.metadata().unwrap().dev());
        fs::write(self.folder.join(name), delay.as_millis().to_string()).unwrap();
    }

    /// As on a hard disk, flushing a file that has grown takes longer than flushing one that was overwritten.
    pub fn slow_down_commits(&self, delay: Duration) {
        fs::write(self.folder.join("slow-commits"), delay.as_millis().to_string()).unwrap();
    }

    pub fn slow_down_trees(&self, bytes_per_second: usize) {
        fs::write(self.folder.join("slow-trees"), bytes_per_second.to_string()).unwrap();
    }
}

impl BadSector {
    /// The reads that have met it, with one that is still under way.
    pub fn tries(&self) -> u64 {
        self.mark.with_extension("tries").metadata().map_or(0, |stat| stat.len())
    }

    /// In place, or as a new file.
    pub fn is_rewritten(&self) -> bool {
        !self.mark.exists() || self.file.metadata().is_ok_and(|stat| stat.ino() != self.inode)
    }
}
