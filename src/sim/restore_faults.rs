//! A restore happens whole or not at all: through outages, through power cuts, and on pools that are nearly full.

use super::calls::{noise, pool_path, preallocate, punch, set_xattr};
use super::fixture::{fill, idle};
use super::model::XATTR;
use super::restores::{Request, Workload};
use super::run::{open, options};
use super::seeds::{Reached, check_seeds, tell};
use super::trees::{Tree, walk_with_root};
use super::world::World;
use crate::disk::Fault;
use crate::fs::{Changes, Fs, Ino, Kind, NewNode, SnapshotError};
use crate::pool::Options;

/// What a reader finds who opens the disks read-only after a power cut, and whether a restore is unfinished there.
fn read_after_a_power_cut(world: &World) -> (Tree, bool) {
    let world = world.fork();
    world.state().restart(true);
    let pool = open(&world, &Options { read_only: true, ..options() }).unwrap();
    (walk_with_root(&pool.fs(), Ino::ROOT), pool.snapshots().unfinished_restore().is_some())
}

fn create(fs: &Fs, dir: Ino, name: &[u8], kind: Kind) -> Ino {
    let (ino, _) = fs.create(dir, Some(name), &NewNode::new(kind, 0o700, 0, 0)).unwrap();
    fs.forget(ino, 1);
    ino
}

impl Workload {
    fn choose_io(&mut self) -> u64 {
        let most = [15, 50, 150][self.rng.usize(..3)];
        self.rng.u64(1..most)
    }

    /// Commits come in the middle of it, as they would in a long one.
    fn restore_in_small_commits(&mut self, request: &Request) -> Result<(), SnapshotError> {
        let state = &self.pool.parts().store.state;
        state.commit_after(self.rng.usize(..600));
        let result = self.pool.snapshots().restore(&request.snapshot.name, &pool_path(&request.path)).map(drop);
        state.commit_after(usize::MAX);
        tell(format_args!("the restore returns {result:?}"));
        result
    }

    /// Returns whether the restore has left any trace on the disks.
    fn assert_disks_show_before_or_after(&mut self, request: &Request) -> bool {
        let (tree, is_unfinished) = read_after_a_power_cut(&self.world);
        if is_unfinished {
            assert!(tree == request.before.tree, "a read-only pool shows part of a restore");
            self.reached.insert("a read-only pool hid an unfinished restore");
        } else if tree != request.before.tree {
            request.outcome(&tree).assert_right();
        }
        is_unfinished || tree != request.before.tree
    }

    fn assert_whole_or_nothing(&mut self, request: &Request, has_begun: bool) {
        assert!(self.pool.snapshots().unfinished_restore().is_none(), "the restore did not finish by itself");
        if has_begun || self.new_snapshot().is_some() {
            self.assert_restored(request);
        } else {
            self.assert_nothing_happened(request);
        }
    }

    fn restore_through_an_outage(&mut self, request: &Request) {
        let (at, spared) = (self.choose_io() + self.world.state().io_count, self.rng.usize(..8));
        self.world.state().vanish_at = Some((at, (0..4).filter(|&bay| bay != spared).collect()));
        let result = self.restore_in_small_commits(request);
        let is_unfinished = matches!(result, Err(SnapshotError::Unfinished { .. }));
        assert_eq!(self.pool.snapshots().unfinished_restore().is_some(), is_unfinished, "{result:?}");
        if self.rng.bool() {
            self.pool.parts().upkeep.snapshots.step();
        }
        self.world.state().vanish_at = None;
        self.world.state().bays.iter_mut().for_each(|bay| bay.ailment = None);
        self.assert_disks_show_before_or_after(request);
        (0..3).for_each(|_| self.pool.watch());
        if self.pool.snapshots().unfinished_restore().is_some() {
            let fs = self.pool.fs();
            for found in request.before.tree.values() {
                let touched = fs.set_attributes(found.ino, &Changes { touch: true, ..Changes::default() });
                assert!(touched.is_err() && fs.write(found.ino, 0, b"in between", true).is_err());
                assert!(fs.create(found.ino, Some(b"in between"), &NewNode::new(Kind::File, 0, 0, 0)).is_err());
            }
            assert!(self.tree() == request.before.tree, "a reader sees part of a restore");
            self.reached.insert("an outage stopped a restore");
        }
        idle(&self.world, &self.pool);
        self.assert_whole_or_nothing(
            request,
            is_unfinished || matches!(result, Ok(()) | Err(SnapshotError::NotDurable(_))),
        );
    }

    fn restore_through_power_cuts(&mut self, request: &Request) {
        let io = self.choose_io();
        self.world.stop_after(io);
        let result = self.restore_in_small_commits(request);
        let mut has_begun = !self.world.state().has_stopped();
        assert!(result.is_ok() || !has_begun, "{result:?}");
        self.open.clear();
        loop {
            self.world.state().restart(true);
            has_begun |= self.assert_disks_show_before_or_after(request);
            if self.rng.bool() {
                break;
            }
            // The mount that resumes the restore is cut short too.
            let io = 2 * self.choose_io();
            self.world.stop_after(io);
            let mounted = open(&self.world, &options());
            assert!(mounted.is_ok() || self.world.state().has_stopped());
        }
        self.pool = open(&self.world, &options()).unwrap();
        idle(&self.world, &self.pool);
        self.assert_whole_or_nothing(request, has_begun);
    }
}

#[test]
fn readers_see_all_of_an_interrupted_restore_or_none_and_it_finishes_by_itself() {
    let wanted = ["an outage stopped a restore", "a read-only pool hid an unfinished restore"];
    check_seeds("PLYFS_RESTORES", 12, &wanted, |seed| {
        let mut workload = Workload::new(seed, 32 << 20);
        for _ in 0..8 {
            let request = workload.work_until_a_restore();
            workload.pool.fs().sync().unwrap();
            match workload.rng.bool() {
                true => workload.restore_through_an_outage(&request),
                false => workload.restore_through_power_cuts(&request),
            }
        }
        workload.assert_no_leak()
    });
}

/// Deletes a folder whose files take much metadata, fills the pool, and frees ever more until the restore is accepted.
fn restore_on_a_full_pool(seed: u64) -> Reached {
    let mut workload = Workload::new(seed, 6 << 20);
    let (fs, rng) = (workload.pool.fs(), &mut workload.rng);
    let folder = create(&fs, Ino::ROOT, b"folder", Kind::Directory);
    let names: Vec<_> = (0..rng.usize(20..150)).map(|number| format!("{number:0200}").into_bytes()).collect();
    let (attribute_bytes, preallocated_bytes) = (rng.usize(1..1500), rng.u64(1..600_000));
    for name in &names {
        set_xattr(&fs, create(&fs, folder, name, Kind::File), XATTR, &noise(seed, attribute_bytes)).unwrap();
    }
    let has_database = seed % 4 < 2;
    if has_database {
        preallocate(&fs, create(&fs, folder, b"database", Kind::File), 0, preallocated_bytes, false).unwrap();
    }
    workload.take_snapshot();
    for entry in fs.list(folder, 0, usize::MAX).unwrap() {
        match entry.name == b"database" || workload.rng.u8(..4) > 0 {
            true => fs.unlink(folder, &entry.name).unwrap(),
            false => set_xattr(&fs, entry.ino, XATTR, &noise(!seed, attribute_bytes)).unwrap(),
        }
    }
    let filler = create(&fs, Ino::ROOT, b"filler", Kind::File);
    fill(&workload.pool, filler);
    let (mut freed_bytes, mut spare_files) = (0, 0);
    // Metadata may use space that data may not, so in half of the seeds empty files take that too.
    while seed % 2 == 1
        && let name = format!("{spare_files:0250}").into_bytes()
        && let Ok((file, _)) = fs.create(Ino::ROOT, Some(&name), &NewNode::new(Kind::File, 0, 0, 0))
    {
        fs.forget(file, 1);
        spare_files += 1;
    }
    let request = loop {
        let request = workload.request(0, b"/folder");
        match workload.restore_in_small_commits(&request) {
            Ok(()) => break request,
            Err(SnapshotError::WouldNotFit { .. }) => workload.assert_nothing_happened(&request),
            Err(error) => panic!("with {freed_bytes} bytes freed: {error}"),
        }
        workload.reached.insert("a restore would not fit");
        assert!(freed_bytes < fs.inode(filler).unwrap().size, "the restore is refused on a pool that has space");
        freed_bytes += freed_bytes / 3 + workload.rng.u64(50_000..200_000);
        punch(&fs, filler, 0, freed_bytes).unwrap();
    };
    let tree = workload.assert_restored(&request);
    if has_database {
        fill(&workload.pool, filler);
        assert_eq!(fs.write(filler, 1 << 30, &noise(seed, 1 << 20), true), Err(Fault::NoSpace.into()));
        let written = fs.write(tree[&b"/folder/database"[..]].ino, 0, &noise(seed, preallocated_bytes as usize), true);
        assert_eq!(written.and_then(|()| fs.sync()), Ok(()), "the preallocated space is gone");
    }
    workload.assert_no_leak()
}

#[test]
fn on_a_full_pool_a_restore_is_refused_with_nothing_changed_or_else_finishes() {
    check_seeds("PLYFS_RESTORES", 4, &["a restore would not fit"], restore_on_a_full_pool);
}
