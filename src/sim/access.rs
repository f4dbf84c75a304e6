//! Nobody gains access through a snapshot or a restore, and nobody loses access that both times give.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::Arc;

use fastrand::Rng;
use parking_lot::Mutex;

use super::calls::{noise, pool_path};
use super::permissions::{USERS, User, change_permissions};
use super::run::{create_and_open, options};
use super::seeds::{Reached, check_seeds};
use super::trees::{self, Found, Path, Tree, describe, folders_above, name_in, names_of, outline, walk_with_root};
use super::world::World;
use crate::code::CodeRequest;
use crate::fs::Permission::{Execute, Read};
use crate::fs::{
    Fs, Ino, Kernel, Kind, NewNode, Permission, RenameMode, RestoreRun, Rights, SnapshotError, SnapshotId,
};
use crate::pool::Pool;
use crate::text::escape;

fn as_caller(user: User) -> impl Fn(&Rights, Permission) -> bool {
    move |rights, needed| rights.grant(needed, (rights.inode.uid, rights.inode.gid), user.uid, user.groups)
}

/// The check that the mount makes when a user whom the kernel has let in opens a file.
fn is_admitted(fs: &Fs, user: User, ino: Ino) -> bool {
    fs.admits(ino, Read, &as_caller(user)).unwrap()
}

fn change_files(fs: &Fs, rng: &mut Rng, calls: usize) {
    for _ in 0..calls {
        let tree = walk_with_root(fs, Ino::ROOT);
        let ((path, found), uid, gid) = (rng.choice(&tree).unwrap(), rng.u32(..=4), rng.u32(..=4));
        let is_file = found.node.kind == Kind::File;
        match rng.u8(..20) {
            0 | 1 => trees::add(fs, &tree, rng, &NewNode::new(Kind::Directory, 0o755, uid, gid)),
            2..=4 => trees::add(fs, &tree, rng, &NewNode::new(Kind::File, 0o644, uid, gid)),
            5..=9 => trees::rearrange(fs, &tree, rng),
            10 | 11 if is_file => {
                // An editor saves a file like this.
                let new = NewNode::new(Kind::File, if rng.bool() { 0o644 } else { 0o600 }, uid, gid);
                fs.forget(fs.create(found.dir, Some(b"saved"), &new).unwrap().0, 1);
                fs.rename((found.dir, b"saved"), (found.dir, name_in(path)), RenameMode::Replace, None).unwrap();
            }
            12..=15 if is_file => fs.write(found.ino, 0, &noise(rng.u64(..), 16), true).unwrap(),
            _ => change_permissions(fs, found.ino, rng),
        }
    }
}

fn new_pool(seed: u64, rng: &mut Rng) -> Pool {
    let pool = create_and_open(&World::new(seed, &[32 << 20; 4]), &CodeRequest::default(), &options());
    change_files(&pool.fs(), rng, 50);
    pool
}

/// A snapshot beside the present.
struct TwoTimes<'a> {
    old: &'a Tree,
    today: &'a Tree,
}

/// Each path that opening `path` for reading touches, with the permission that it needs there.
fn steps_to(path: &[u8]) -> Vec<(&[u8], Permission)> {
    folders_above(path).map(|folder| (folder, Execute)).chain([(path, Read)]).collect()
}

impl TwoTimes<'_> {
    /// What has the old path's name today, in the folder that has succeeded its folder.
    fn namesake(&self, path: &[u8]) -> Option<&Found> {
        let dir = self.successor(folders_above(path).last()?)?;
        self.today.iter().find(|(other, it)| it.dir == dir && name_in(other) == name_in(path)).map(|(_, it)| it)
    }

    /// What the owner takes for the same file today: its inode wherever that is, or else what has replaced it.
    fn successor(&self, path: &[u8]) -> Option<Ino> {
        let old = &self.old[path];
        let replacement = || self.namesake(path).filter(|new| new.node.kind == old.node.kind).map(|new| new.ino);
        names_of(self.today, old.ino).next().map(|_| old.ino).or_else(replacement)
    }

    /// For each step to the old path that still exists, whether the user could take it today.
    fn verdicts_today(&self, user: User, path: &[u8]) -> Vec<bool> {
        let verdict = |(step, needed)| Some(user.has_by_any_name(needed, self.today, self.successor(step)?));
        steps_to(path).into_iter().filter_map(verdict).collect()
    }

    /// Whether all that could be taken for a step to the old path lets the user in today, by each of its names.
    fn is_open_everywhere(&self, user: User, path: &[u8]) -> bool {
        steps_to(path).into_iter().all(|(step, needed)| {
            let candidates = [Some(&self.old[step]), self.namesake(step), self.today.get(step)];
            let mut names = candidates.into_iter().flatten().flat_map(|found| names_of(self.today, found.ino));
            names.all(|name| user.has_by_path(needed, self.today, name))
        })
    }

    fn check(&self, fs: &Fs, id: SnapshotId, user: User, path: &Path, reached: &mut Reached) {
        let require = |holds: bool, complaint: &str| {
            let (path, Self { old, today }) = (escape(path), self);
            assert!(holds, "{user:?} {complaint} {path}\nthe snapshot:\n{}today:\n{}", outline(old), outline(today));
        };
        let (ino, seen) = (self.old[path].ino, |step: &[u8]| self.old[step].ino.seen_in(Some(id)));
        // A working directory or a name in the kernel's cache spares the user the lookups, so the last check must do.
        // It is not told which hard link was used, so any that is open to the user counts.
        let may_open = is_admitted(fs, user, seen(path));
        let is_open_today = names_of(self.old, ino).any(|name| !self.verdicts_today(user, name).contains(&false));
        require(!may_open || is_open_today, "gains access to");
        let may_look_up = folders_above(path).all(|it| fs.admits_to_names(seen(it), &as_caller(user)).unwrap());
        let gets_in = may_look_up && may_open;
        require(gets_in || !self.is_open_everywhere(user, path), "is wrongly kept from");
        reached.insert(match self.successor(path) {
            _ if gets_in => "a user was admitted",
            None => "a folder kept a user from a deleted file",
            Some(successor) if successor != ino => "a replaced file was refused",
            Some(_) => "a file that still exists was refused",
        });
    }
}

#[test]
fn a_snapshot_lets_in_those_whom_both_its_time_and_today_let_in() {
    let wanted = [
        "a user was admitted",
        "a folder kept a user from a deleted file",
        "a replaced file was refused",
        "a file that still exists was refused",
    ];
    check_seeds("PLYFS_ACCESS", 24, &wanted, |seed| {
        let (mut rng, mut reached, mut snapshots) = (Rng::with_seed(seed), Reached::new(), Vec::new());
        let pool = new_pool(seed, &mut rng);
        let fs = pool.fs();
        for round in 0..16 {
            if round % 4 == 0 {
                snapshots.push((pool.snapshots().take(None).unwrap().id, walk_with_root(&fs, Ino::ROOT)));
            }
            change_files(&fs, &mut rng, 5);
            let today = &walk_with_root(&fs, Ino::ROOT);
            for ((id, old), user) in snapshots.iter().flat_map(|snapshot| USERS.map(|user| (snapshot, user))) {
                for path in old.keys().filter(|path| user.has_by_path(Read, old, path)) {
                    TwoTimes { old, today }.check(&fs, *id, user, path, &mut reached);
                }
            }
        }
        reached
    });
}

/// A user has read a file, and found the contents with this checksum.
struct Reading {
    user: User,
    ino: Ino,
    contents: u64,
}

/// A kernel whose users open files just as a restore shows its result, while the old permissions are still cached.
struct RacingKernel {
    fs: Arc<Fs>,
    /// Who tries to open which file.
    attempts: Mutex<Vec<(User, Ino)>>,
    readings: Mutex<Vec<Reading>>,
}

impl Kernel for RacingKernel {
    fn fetch_stores(&self) -> Result<(), SnapshotError> {
        Ok(())
    }

    fn across_restore(&self, restore: &mut RestoreRun) {
        restore(&|_| {
            for (user, ino) in self.attempts.lock().drain(..) {
                if is_admitted(&self.fs, user, ino) {
                    self.readings.lock().push(Reading { user, ino, contents: describe(&self.fs, ino).contents });
                }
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

fn restore_among_readers(pool: &Pool, kernel: &RacingKernel, rng: &mut Rng, reached: &mut Reached) {
    let (fs, snapshot) = (pool.fs(), pool.snapshots().take(None).unwrap());
    let old = walk_with_root(&fs, Ino::ROOT);
    change_files(&fs, rng, 25);
    let before = walk_with_root(&fs, Ino::ROOT);
    let files: Vec<_> = before.iter().filter(|(_, found)| found.node.kind == Kind::File).collect();
    let mut handles = Vec::new();
    for (path, found) in &files {
        fs.lookup(found.dir, name_in(path)).unwrap().expect("it was just listed");
        let readers = USERS.into_iter().filter(|user| user.has_by_path(Read, &before, path));
        let readers = readers.map(|user| (user, found.ino));
        if rng.bool() { handles.extend(readers) } else { kernel.attempts.lock().extend(readers) }
    }
    handles.iter().for_each(|&(_, ino)| fs.note_opened(ino));
    let is_in_folder =
        |path: &&Path| folders_above(path).all(|it| before.get(it).is_none_or(|it| it.inode.is_directory()));
    let path = rng.choice(old.keys()).filter(|path| !path.is_empty() && rng.bool()).filter(is_in_folder);
    let path = path.map_or(&b"/"[..], |path| path);
    pool.snapshots().restore(&snapshot.name, &pool_path(path)).unwrap();

    let after = walk_with_root(&fs, Ino::ROOT);
    let read = |&(user, ino): &(User, Ino)| Reading { user, ino, contents: describe(&fs, ino).contents };
    let through_handles = handles.iter().map(|handle| ("an open file", read(handle)));
    let in_the_race = std::mem::take(&mut *kernel.readings.lock()).into_iter().map(|it| ("a file being opened", it));
    for (how, Reading { user, ino, contents }) in through_handles.chain(in_the_race) {
        let may_read = |tree: &Tree| {
            names_of(tree, ino).any(|name| tree[name].node.contents == contents && user.has_by_path(Read, tree, name))
        };
        assert!(
            may_read(&before) || may_read(&after),
            "the restore of {} shows {user:?} forbidden bytes in {how}, {ino:?}\nbefore:\n{}after:\n{}",
            escape(path),
            outline(&before),
            outline(&after)
        );
        reached.extend((!may_read(&before)).then_some(how));
    }
    handles.iter().for_each(|&(_, ino)| fs.note_closed(ino));
    files.iter().for_each(|(_, found)| fs.forget(found.ino, 1));
}

#[test]
fn a_restore_shows_nobody_bytes_that_both_states_deny_them() {
    check_seeds("PLYFS_ACCESS", 24, &["an open file", "a file being opened"], |seed| {
        let (mut rng, mut reached) = (Rng::with_seed(seed), Reached::new());
        let pool = new_pool(seed, &mut rng);
        let kernel = Arc::new(RacingKernel { fs: pool.fs(), attempts: Mutex::default(), readings: Mutex::default() });
        pool.snapshots().attach(kernel.clone());
        (0..12).for_each(|_| restore_among_readers(&pool, &kernel, &mut rng, &mut reached));
        reached
    });
}
