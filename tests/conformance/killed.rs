//! A daemon that is killed while it waits for the kernel.

use std::os::unix::fs::FileExt;
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, thread};

use rustix::mount::{UnmountFlags, unmount};
use rustix::process::Signal;

use crate::common::pool::Pool;
use crate::common::sys::{Mapping, open};
use crate::common::wait::{poll, seconds};
use crate::common::{MIB, require_root};

/// Stops the daemon, and lets it go on unless it was caught waiting for a page.
fn catch_evicting(pool: &mut Pool) -> Option<()> {
    pool.signal(Signal::STOP);
    thread::sleep(Duration::from_millis(100));
    let threads = fs::read_dir(format!("/proc/{}/task", pool.daemon_id())).unwrap().flatten();
    let mut states = threads.filter_map(|thread| fs::read_to_string(thread.path().join("stat")).ok());
    if states.any(|state| state.contains("(evict) D")) {
        return Some(());
    }
    pool.signal(Signal::CONT);
    None
}

#[test]
fn a_daemon_killed_while_it_fetches_stores_frees_its_callers_and_disks() {
    require_root();
    let mut pool = Pool::mounted(3);
    fs::write(pool.path("kept"), "kept").unwrap();
    pool.sync();
    let file = open(&pool.path("file"));
    file.write_all_at(&vec![0; MIB], 0).unwrap();
    let caller = thread::spawn(move || {
        let mapping = Mapping::new(&file, MIB).unwrap();
        // Before it sets a time, the daemon has the kernel write back all stores.
        while file.set_modified(UNIX_EPOCH).is_ok() {
            mapping.write(0, &vec![1; MIB]);
        }
    });
    poll(seconds(60), || catch_evicting(&mut pool)).expect("the daemon never waited for a page");
    pool.signal(Signal::KILL);
    let was_freed = poll(seconds(10), || caller.is_finished().then_some(())).is_some();
    if !was_freed {
        // Or the test could not end either.
        let _ = unmount(&pool.mnt, UnmountFlags::FORCE);
    }
    assert!(was_freed, "the caller still waits for the dead daemon");
    pool.wait_for_exit();
    pool.mount();
    assert_eq!(fs::read(pool.path("kept")).unwrap(), b"kept");
}
