//! What a restore does to calls that overlap it, and how one that cannot finish is ended.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::calls::{noise, pool_path};
use super::fixture::Case;
use super::world::Ailment;
use crate::fs::{self, Changes, FsError, Ino, Kernel, RenameMode, RestoreRun, SnapshotError, SnapshotId, Stale};

type Call = Box<dyn Fn() -> fs::Result<()> + Send>;

/// A kernel that has checked some calls by the old permissions, and passes them on once a restore has taken effect.
#[derive(Default)]
struct LateKernel {
    calls: Mutex<Vec<Call>>,
    results: Mutex<Vec<fs::Result<()>>>,
    fetches: AtomicUsize,
}

impl Kernel for LateKernel {
    fn fetch_stores(&self) -> Result<(), SnapshotError> {
        self.fetches.fetch_add(1, Relaxed);
        Ok(())
    }

    fn across_restore(&self, restore: &mut RestoreRun) {
        restore(&|stale| {
            // The gate is still closed when the first news comes.
            if !matches!(stale, Stale::Coming { .. }) {
                self.results.lock().extend(self.calls.lock().drain(..).map(|call| call()));
            }
        });
    }

    fn mounted_snapshots(&self) -> Vec<(SnapshotId, PathBuf)> {
        Vec::new()
    }

    fn entered_snapshots(&self) -> BTreeSet<Vec<u8>> {
        BTreeSet::new()
    }
}

fn with_kernel() -> (Case, Arc<LateKernel>) {
    let (case, kernel) = (Case::plain(3), Arc::<LateKernel>::default());
    case.pool.snapshots().attach(kernel.clone());
    (case, kernel)
}

fn give(case: &Case, ino: Ino, uid: u32, permissions: u16) {
    let changes = Changes { uid: Some(uid), permissions: Some(permissions), ..Changes::default() };
    case.pool.fs().set_attributes(ino, &changes).unwrap();
}

#[test]
fn a_call_that_the_old_owner_began_is_checked_again_after_the_restore() {
    let (mut case, kernel) = with_kernel();
    let (secret, untouched) = (case.file, case.put("untouched", b"text"));
    give(&case, secret, 0, 0o600);
    case.pool.snapshots().take(Some(b"one")).unwrap();
    give(&case, secret, 1000, 0o600);
    let open_up = Changes { permissions: Some(0o666), ..Changes::default() };
    type Call = dyn Fn(&fs::Fs) -> fs::Result<()> + Send;
    let call = |call: Box<Call>| {
        let fs = case.pool.fs();
        kernel.calls.lock().push(Box::new(move || call(&fs)));
    };
    for ino in [secret, untouched] {
        call(Box::new(move |fs| fs.set_attributes(ino, &open_up).map(drop)));
    }
    call(Box::new(move |fs| fs.link(secret, Ino::ROOT, b"mine").map(drop)));
    call(Box::new(|fs| fs.rename((Ino::ROOT, b"untouched"), (Ino::ROOT, b"moved"), RenameMode::Replace, None)));
    case.pool.snapshots().restore(b"one", &pool_path(b"/")).unwrap();
    let stale = Err(FsError::Refused(libc::ESTALE));
    assert_eq!(*kernel.results.lock(), [stale, Ok(()), stale, Ok(())]);
    assert_eq!(case.pool.fs().inode(secret).unwrap().permissions, 0o600);
    case.pool.fs().set_attributes(secret, &open_up).unwrap();
}

#[test]
fn a_writer_keeps_its_file_only_if_the_restore_gives_it_no_more_than_it_had() {
    let owners_and_modes =
        [((0, 0o4755), (0, 0o777), false), ((0, 0o644), (1000, 0o644), false), ((1000, 0o444), (1000, 0o644), true)];
    for ((old_uid, old_mode), (uid, mode), keeps_inode) in owners_and_modes {
        let case = Case::plain(3);
        give(&case, case.file, old_uid, old_mode);
        case.pool.snapshots().take(Some(b"one")).unwrap();
        give(&case, case.file, uid, mode);
        let fs = case.pool.fs();
        fs.note_writer_opened(case.file);
        fs.note_opened(case.file);
        case.pool.snapshots().restore(b"one", &pool_path(b"/")).unwrap();
        let (ino, inode) = fs.lookup(Ino::ROOT, b"file").unwrap().unwrap();
        assert_eq!((ino == case.file, inode.uid, inode.permissions), (keeps_inode, old_uid, old_mode));
    }
}

#[test]
fn stores_stay_in_the_kernel_while_the_pool_takes_no_writes() {
    let (mut case, kernel) = with_kernel();
    case.pool.snapshots().edit_schedule(|schedule| schedule.hourly = 3).unwrap();
    case.write(case.file, 0, 10);
    (0..2).for_each(|bay| case.set(bay, Some(Ailment::Gone)));
    let before = kernel.fetches.load(Relaxed);
    case.world.pass_time(7200);
    case.pool.parts().upkeep.snapshots.step();
    assert!(case.pool.snapshots().take(None).is_err());
    assert_eq!(kernel.fetches.load(Relaxed), before);
}

#[test]
fn an_abandoned_restore_frees_the_pool_and_can_be_undone() {
    let mut case = Case::plain(4);
    case.pool.snapshots().take(Some(b"one")).unwrap();
    let files: Vec<_> = (0..30).map(|number| case.put(&number.to_string(), &noise(number, 100))).collect();
    files.into_iter().for_each(|file| case.pool.fs().forget(file, 1));
    case.pool.sync().unwrap();
    case.pool.parts().store.state.commit_after(0);
    let at = case.world.state().io_count + 100;
    case.world.state().vanish_at = Some((at, [0, 1, 2].into()));
    let (fs, snapshots) = (case.pool.fs(), case.pool.snapshots());
    assert!(matches!(snapshots.restore(b"one", &pool_path(b"/")), Err(SnapshotError::Unfinished { .. })));
    assert!(snapshots.abandon_restore().is_err());
    (0..3).for_each(|bay| case.set(bay, None));

    let before = snapshots.abandon_restore().unwrap().unwrap().before;
    let count_names =
        || fs.list(Ino::ROOT, 0, usize::MAX).unwrap().iter().filter(|it| it.name[0].is_ascii_digit()).count();
    assert!((1..30).contains(&count_names()), "{}", count_names());
    fs.write(case.file, 0, b"writable", true).unwrap();
    assert!(snapshots.abandon_restore().unwrap().is_none());
    snapshots.restore(&before.name, &pool_path(b"/")).unwrap();
    assert_eq!(count_names(), 30);
}
