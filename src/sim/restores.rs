//! Restores from the owner's side: of random paths in random trees, with files open and space preallocated.

use std::collections::BTreeMap;

use fastrand::Rng;

use super::calls::{pool_path, preallocate};
use super::fixture::idle;
use super::restore_outcome::Outcome;
use super::run::{create_and_open, options};
use super::seeds::{Reached, check_seeds, tell};
use super::snapshots::assert_nothing_left;
use super::trees::{self, Node, Path, Tree, describe, folders_above, is_within, names_of, walk_with_root};
use super::world::World;
use crate::code::CodeRequest;
use crate::fs::{Ino, Kind, NewNode, Origin, Snapshot, SnapshotError};
use crate::pool::Pool;
use crate::text::escape;

/// The pool at one moment.
#[derive(Clone)]
pub struct Moment {
    pub tree: Tree,
    preallocated: BTreeMap<Path, u64>,
    /// What each open file holds, deleted or not.
    open: BTreeMap<Ino, Node>,
}

/// A restore that the owner asks for.
pub struct Request {
    pub snapshot: Snapshot,
    pub path: Path,
    wanted: Moment,
    pub before: Moment,
}

/// A pool that is changed at random, with what each of its snapshots should hold.
pub struct Workload {
    pub seed: u64,
    pub rng: Rng,
    pub world: World,
    pub pool: Pool,
    pub open: Vec<Ino>,
    pub reached: Reached,
    snapshots: Vec<(Snapshot, Moment)>,
}

impl Workload {
    pub fn new(seed: u64, disk_bytes: u64) -> Workload {
        let (mut rng, world) = (Rng::with_seed(seed), World::new(seed, &[disk_bytes; 4]));
        let pool = create_and_open(&world, &CodeRequest::default(), &options());
        for kind in [[Kind::Directory; 6], [Kind::File; 6]].concat() {
            trees::add(&pool.fs(), &trees::walk(&pool.fs(), Ino::ROOT), &mut rng, &NewNode::new(kind, 0o755, 0, 0));
        }
        Workload { seed, rng, world, pool, open: Vec::new(), reached: Reached::new(), snapshots: Vec::new() }
    }

    pub fn tree(&self) -> Tree {
        walk_with_root(&self.pool.fs(), Ino::ROOT)
    }

    fn moment(&self) -> Moment {
        let (fs, tree) = (self.pool.fs(), self.tree());
        let preallocated = tree.iter().map(|(path, it)| (path.clone(), fs.inode(it.ino).unwrap().held_bytes)).collect();
        Moment { tree, preallocated, open: self.open.iter().map(|&ino| (ino, describe(&fs, ino))).collect() }
    }

    pub fn take_snapshot(&mut self) {
        let snapshot = self.pool.snapshots().take(None).unwrap();
        tell(format_args!("take {:?}", snapshot.id));
        self.snapshots.push((snapshot, self.moment()));
    }

    pub fn change_files(&mut self, calls: usize) {
        let (fs, mut tree) = (self.pool.fs(), self.tree());
        for _ in 0..calls {
            self.world.pass_time(1);
            let (path, found) = self.rng.choice(&tree).unwrap();
            let (offset, len) = (self.rng.u64(..80_000), self.rng.u64(1..40_000));
            match self.rng.u8(..20) {
                0 | 1 if !path.is_empty() => {
                    fs.lookup(found.dir, trees::name_in(path)).unwrap().expect("it was just listed");
                    fs.note_opened(found.ino);
                    tell(format_args!("open {:?}", found.ino));
                    self.open.push(found.ino);
                }
                2 if self.open.len() > 3 => self.close_oldest(),
                3 if !self.open.is_empty() => {
                    let file = *self.rng.choice(&self.open).unwrap();
                    trees::assert_done_or_refused(fs.write(file, offset, b"through a handle", true));
                }
                4 => trees::assert_done_or_refused(preallocate(&fs, found.ino, offset, len, self.rng.bool())),
                5 => trees::assert_done_or_refused(preallocate(&fs, found.ino, 0, found.inode.size + len, false)),
                6..=9 => trees::rearrange(&fs, &tree, &mut self.rng),
                _ => trees::change(&fs, &tree, &mut self.rng),
            }
            tree = self.tree();
        }
    }

    fn close_oldest(&mut self) {
        let (fs, file) = (self.pool.fs(), self.open.remove(0));
        tell(format_args!("close {file:?}"));
        fs.note_closed(file);
        fs.forget(file, 1);
        if self.rng.bool() {
            self.pool.parts().upkeep.chores.step();
        }
    }

    /// Changes files and takes or deletes snapshots, and then picks something to restore.
    pub fn work_until_a_restore(&mut self) -> Request {
        while self.snapshots.len() > 4 {
            let (snapshot, _) = self.snapshots.remove(self.rng.usize(..self.snapshots.len()));
            self.pool.snapshots().delete(&[&snapshot.name]).unwrap();
        }
        if self.snapshots.is_empty() || self.rng.bool() {
            self.change_files(5);
            self.take_snapshot();
        }
        let calls = self.rng.usize(..25);
        self.change_files(calls);
        let (index, tree) = (self.rng.usize(..self.snapshots.len()), self.tree());
        let (snapshot, wanted) = &self.snapshots[index];
        let is_blocked =
            |path: &[u8]| folders_above(path).any(|it| tree.get(it).is_some_and(|it| !it.inode.is_directory()));
        let folders = wanted.tree.iter().filter(|(_, found)| found.inode.is_directory()).map(|(path, _)| path);
        // Folders are listed twice, since more can go wrong with them.
        let paths: Vec<_> = wanted.tree.keys().chain(folders).collect();
        let mut path = self.rng.choice(paths).unwrap().clone();
        if is_blocked(&path) {
            let refusal = self.pool.snapshots().restore(&snapshot.name, &pool_path(&path));
            assert!(matches!(refusal, Err(SnapshotError::InTheWay(_))) && self.tree() == tree, "{refusal:?}");
            path.clear();
        }
        self.request(index, if path.is_empty() { b"/" } else { &path })
    }

    /// `index` counts the snapshots from the oldest.
    pub fn request(&self, index: usize, path: &[u8]) -> Request {
        let (snapshot, wanted) = self.snapshots[index].clone();
        tell(format_args!("restore {} from {:?}", escape(path), snapshot.id));
        Request { snapshot, path: path.to_vec(), wanted, before: self.moment() }
    }

    /// The snapshot that a restore has taken, if there is one that has not been checked yet.
    pub fn new_snapshot(&self) -> Option<Snapshot> {
        let mut list = self.pool.snapshots().list().unwrap();
        let new = list.pop_if(|last| self.snapshots.iter().all(|(known, _)| known != last));
        assert!(list.iter().eq(self.snapshots.iter().map(|(known, _)| known)), "other snapshots have come or gone");
        new
    }

    pub fn assert_nothing_happened(&self, request: &Request) {
        let now = self.moment();
        assert!(now.tree == request.before.tree, "the files have changed");
        assert_eq!((now.preallocated, self.new_snapshot()), (request.before.preallocated.clone(), None));
    }

    /// Checks all that a finished restore promises, and returns the tree that it has left.
    pub fn assert_restored(&mut self, request: &Request) -> Tree {
        let (Request { path, wanted, before, .. }, after) = (request, self.moment());
        request.outcome(&after.tree).assert_right();
        for (name, &bytes) in &after.preallocated {
            let promised = request.promised_bytes(name, after.tree[name].ino);
            assert!(bytes >= promised, "{} has {bytes} of {promised} bytes preallocated", escape(name));
            let has_come_back = promised > 0 && !before.tree.contains_key(name);
            self.reached.extend(has_come_back.then_some("preallocated space came back"));
        }
        for (&file, node) in after.open.iter().filter(|(_, node)| node.kind == Kind::File) {
            let [had_name, has_name] = [before, &after].map(|it| names_of(&it.tree, file).next().is_some());
            assert!(had_name && has_name || *node == before.open[&file], "the deleted, open {file:?} has changed");
            let was_in_path = names_of(&wanted.tree, file).any(|name| is_within(name, path));
            self.reached.extend((was_in_path && !had_name).then_some("a restored file was deleted but open"));
        }
        for (name, old) in wanted.tree.iter().filter(|(name, _)| is_within(name, path)) {
            if names_of(&before.tree, old.ino).any(|name| !is_within(name, path)) {
                self.reached.insert(match names_of(&before.tree, old.ino).any(|it| it == name) {
                    true => "a hard link crossed the edge of the path",
                    false if old.inode.is_directory() => "a folder had left the path",
                    false => "a file had left the path",
                });
            }
        }
        let kept = self.new_snapshot().expect("a snapshot of the state before");
        assert!(kept.origin() == Origin::Restore && walk_with_root(&self.pool.fs(), kept.root()) == before.tree);
        self.snapshots.push((kept, before.clone()));
        after.tree
    }

    fn restore(&mut self, request: &Request) {
        let (snapshots, name, path) = (self.pool.snapshots(), &request.snapshot.name, pool_path(&request.path));
        let preview = snapshots.preview_restore(name, &path).unwrap();
        self.assert_nothing_happened(request);
        let tally = snapshots.restore(name, &path).unwrap().tally;
        assert_eq!(preview, tally, "the dry run said otherwise");
        request.outcome(&self.assert_restored(request)).assert_counted(&tally);
    }

    /// Deletes everything, after which the pool must be as empty as a new one.
    pub fn assert_no_leak(mut self) -> Reached {
        let fs = self.pool.fs();
        while !self.open.is_empty() {
            self.close_oldest();
        }
        for (snapshot, moment) in &self.snapshots {
            assert!(walk_with_root(&fs, snapshot.root()) == moment.tree, "{:?} has changed", snapshot.id);
            self.pool.snapshots().delete(&[&snapshot.name]).unwrap();
        }
        trees::remove_all(&fs);
        idle(&self.world, &self.pool);
        self.pool.sync().unwrap();
        assert_eq!((self.pool.status().space.used_bytes, fs.usage().unwrap().inodes), (0, 1));
        assert_nothing_left(&self.pool, self.seed);
        self.reached
    }
}

impl Request {
    /// How much preallocated space the file that has this name after the restore must have.
    fn promised_bytes(&self, name: &Path, ino: Ino) -> u64 {
        let Request { wanted, before, .. } = self;
        let is_unchanged = before.tree.get(name).is_some_and(|it| it.ino == ino && Some(it) == wanted.tree.get(name));
        if is_unchanged || !is_within(name, &self.path) {
            return before.preallocated.get(name).copied().unwrap_or(0);
        }
        // A snapshot does not record which ranges were preallocated, so only space for all of the holes comes back.
        let inode = &wanted.tree[name].inode;
        Some(inode.size.saturating_sub(inode.stored_bytes))
            .filter(|&holes| holes <= wanted.preallocated[name])
            .unwrap_or(0)
    }

    pub fn outcome<'a>(&'a self, after: &'a Tree) -> Outcome<'a> {
        Outcome { path: &self.path, snapshot: &self.wanted.tree, before: &self.before.tree, after }
    }
}

#[test]
fn a_restore_brings_back_the_path_touches_nothing_else_and_can_be_undone() {
    let wanted = [
        "a file had left the path",
        "a folder had left the path",
        "a hard link crossed the edge of the path",
        "a restored file was deleted but open",
        "preallocated space came back",
        "an undo removed the path",
    ];
    check_seeds("PLYFS_RESTORES", 16, &wanted, |seed| {
        let mut workload = Workload::new(seed, 32 << 20);
        for _ in 0..16 {
            let request = workload.work_until_a_restore();
            workload.restore(&request);
            if workload.rng.u8(..3) == 0 {
                workload.restore(&workload.request(workload.snapshots.len() - 1, &request.path));
                let was_missing = request.path != b"/" && !request.before.tree.contains_key(&request.path);
                workload.reached.extend(was_missing.then_some("an undo removed the path"));
            }
        }
        workload.assert_no_leak()
    });
}
