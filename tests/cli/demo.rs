//! `plyfs demo`

use std::fs;
use std::path::Path;

use rustix::process::Signal;

use crate::common::command::{Run, plyfs};
use crate::common::pool::{clear_mount, is_mount_point};
use crate::common::wait::{seconds, wait_until};

/// The demo's `$TMPDIR`.
struct Home(tempfile::TempDir);

impl Home {
    fn entries(&self) -> Vec<std::path::PathBuf> {
        let listing = fs::read_dir(self.0.path().canonicalize().unwrap()).unwrap();
        listing.map(|entry| entry.unwrap().path()).collect()
    }
}

impl Drop for Home {
    fn drop(&mut self) {
        for demo in self.entries() {
            clear_mount(&demo.join("mnt"));
        }
    }
}

#[test]
fn it_repairs_with_fewer_reads_than_reed_solomon_and_cleans_up() {
    let home = Home(tempfile::tempdir().unwrap());
    let ran = plyfs("demo").env("TMPDIR", home.0.path()).ok();
    let ran = ran.says(&["(8, 6, 7, 4)", "Verified 104 files", "Nothing was lost"]);
    let mut lines = ran.stdout.lines();
    let measured = lines.rfind(|line| line.contains("It read")).unwrap();
    let ratio = measured.split_once(": ").unwrap().1.split(' ').next();
    let ratio: f64 = ratio.unwrap().parse().unwrap();
    assert!((3.5..=4.2).contains(&ratio), "{ran}");
    assert_eq!(home.entries(), [] as [&Path; 0]);
}

#[test]
fn it_cleans_up_when_interrupted() {
    let home = Home(tempfile::tempdir().unwrap());
    let mut demo = plyfs("demo").env("TMPDIR", home.0.path()).start();
    wait_until("the demo has mounted", seconds(60), || {
        (home.entries().iter()).any(|demo| is_mount_point(&demo.join("mnt")))
    });
    demo.signal(Signal::INT);
    demo.finish(seconds(60)).fails_with(&["interrupted"]);
    assert_eq!(home.entries(), [] as [&Path; 0]);
}
