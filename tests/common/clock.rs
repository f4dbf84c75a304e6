//! Builds and sets `clock.c`, which gives a daemon a wall clock that stands still until the test moves it.
//!
//! A working directory in a snapshot keeps the snapshots of that name in every pool, so each test uses a year of its own.

use std::cell::Cell;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::PathBuf;

use super::command::{Run, program};
use super::pool::Pool;
use super::wait::{seconds, wait_until};

pub struct Clock {
    folder: PathBuf,
    zone: &'static str,
    now: Cell<i64>,
}

/// Turns a time such as `2031-03-04T00:00+05:30` into seconds since 1970.
#[track_caller]
pub fn unix_time(time: &str) -> i64 {
    time.parse::<jiff::Timestamp>().unwrap().as_second()
}

impl Clock {
    /// Creates the blank pool, and mounts it at `time` with `zone` as its `TZ`.
    #[track_caller]
    pub fn start(pool: &mut Pool, zone: &'static str, time: &str) -> Clock {
        let folder = pool.new_dir("clock");
        fs::write(folder.join("clock.c"), include_str!("clock.c")).unwrap();
        program("cc", ["-shared", "-fPIC", "-o", "clock.so", "clock.c"]).current_dir(&folder).ok();
        let clock = Clock { folder, zone, now: Cell::new(0) };
        clock.set(time);
        pool.create(&[]);
        clock.mount(pool);
        clock
    }

    #[track_caller]
    pub fn mount(&self, pool: &mut Pool) {
        let mut command = pool.mount_command(&["--foreground"]);
        command.env("LD_PRELOAD", self.folder.join("clock.so")).env("WALL_CLOCK", self.folder.join("now"));
        command.env("TZ", self.zone);
        pool.mount_by(command);
    }

    #[track_caller]
    pub fn set(&self, time: &str) {
        self.show(unix_time(time));
    }

    /// Lets a minute pass at a time, which is how long a snapshot counts as in use after its last file is closed.
    #[track_caller]
    pub fn run_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        wait_until(what, seconds(30), || {
            self.show(self.now.get() + 60);
            holds()
        });
    }

    fn show(&self, now: i64) {
        self.now.set(now);
        symlink(now.to_string(), self.folder.join("next")).unwrap();
        fs::rename(self.folder.join("next"), self.folder.join("now")).unwrap();
    }
}
